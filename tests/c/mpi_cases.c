/* One case on the MPI transport, under mpirun. Each rank prints what became of it, and tests/cli/test_mpi.py
 * judges that.
 *
 * usage: mpi_cases CASE [NUMBER] */
#include "support/ranks.h"
#include <mpi.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const char *chosen;
static long posts_left; /* the send or receive of data that takes this to 0 fails */

static bool is(const char *name) { return strcmp(chosen, name) == 0; }

/* These take the place of MPI's own, by its profiling interface. Alarms have the size of a dcp_error. */
static bool post_fails(int count) { return count != sizeof(dcp_error) && --posts_left == 0; }

DCP_API int MPI_Issend(const void *data, int count, MPI_Datatype type, int peer, int tag, MPI_Comm comm,
                       MPI_Request *request) {
  return post_fails(count) ? MPI_ERR_OTHER : PMPI_Issend(data, count, type, peer, tag, comm, request);
}

DCP_API int MPI_Irecv(void *data, int count, MPI_Datatype type, int peer, int tag, MPI_Comm comm,
                      MPI_Request *request) {
  return post_fails(count) ? MPI_ERR_OTHER : PMPI_Irecv(data, count, type, peer, tag, comm, request);
}

/* Rank 0 lingers in the gather that ends the transport's creation, so that rank 1's alarm overtakes it. */
DCP_API int MPI_Iallgather(const void *mine, int count, MPI_Datatype type, void *all, int each,
                           MPI_Datatype all_type, MPI_Comm comm, MPI_Request *request) {
  static int calls;
  int self, found;
  const int code = PMPI_Iallgather(mine, count, type, all, each, all_type, comm, request);
  MPI_Comm_rank(comm, &self);
  if (is("early_alarm") && self == 0 && calls++ == 0)
    for (const double end = MPI_Wtime() + 0.3; MPI_Wtime() < end;)
      MPI_Iprobe(1, 0, comm, &found, MPI_STATUS_IGNORE); /* lets MPI move messages */
  return code;
}

static dcp_status refuse(void *self, int64_t bytes, void **memory, dcp_error *error) {
  (void)self, (void)bytes, (void)memory;
  return DCP_FAIL(error, DCP_ERR_MEMORY, "out of memory");
}

static bool misbehave(rank *r, dcp_pass pass) {
  if (is("shape")) r->call.v.heads++;
  if ((is("no_memory") || is("early_alarm")) && pass == DCP_FORWARD) {
    dcp_context *context;
    dcp_backend *backend;
    MUST(dcp_backend_cpu_create(1, NULL, &backend, NULL));
    backend->allocate = refuse;
    r->status = dcp_context_create(r->plan, backend, r->transport, NULL, &context, &r->error);
    dcp_backend_destroy(backend);
    return false;
  }
  if (pass == DCP_FORWARD) return true;
  if (is("late_shape")) r->call.dk.dim++;
  if (is("death")) raise(SIGKILL);
  return !is("stall");
}

static void attend(dcp_transport *t, MPI_Comm comm, uint64_t seed) {
  const bool culprit = t->rank == 1, healthy = is("subset");
  scenario s;
  rank r;
  if (healthy) {
    random_scenario(&s, seed, DCP_FP32, 1);
    s.cluster.devices = t->ranks;
    s.cluster.nodes = t->nodes;
    s.options.strategy = seed % 2 ? "auto" : "hypergraph";
  } else {
    begin_scenario(&s, 0, t->ranks);
    s.options.strategy = culprit && is("plans") ? "ring" : "zigzag";
    add_causal(&s, 90);
    draw_inputs(&s);
  }
  dcp_plan *plan = plan_scenario(&s);
  const results got = new_results(&s), expected = dense_results(&s);
  open_rank(&r, &s, plan, t);
  r.timeout = is("stall") || is("death") ? 2 : 60;
  r.interfere = culprit ? misbehave : NULL;
  run_rank(&r);
  close_rank(&r, healthy ? &got : NULL);
  for (int i = 0; healthy && i < RESULTS; i++)
    MPI_Allreduce(MPI_IN_PLACE, got.of[i], (int)value_count(&s, shaped_like(i)), MPI_DOUBLE, MPI_SUM, comm);
  if (healthy)
    snprintf(r.error.message, sizeof r.error.message, "%s",
             error_of(&s, &got, &expected) <= 2e-5 ? "exact" : "wrong");
  printf("rank %d: status %d: %s\n", t->rank, r.status, r.error.message);
  dcp_plan_release(plan);
  end_scenario(&s);
}

/* Untouched pages cost the sender nothing. */
static void send_huge(const dcp_transport *t) {
  const int64_t bytes = (INT64_C(1) << 31) + 12345, step = 1000003;
  char *data = calloc((size_t)bytes, 1);
  bool intact = data != NULL;
  for (int64_t i = bytes - 1; intact && t->rank == 0 && i >= 0; i -= step) data[i] = (char)(1 + i % 113);
  MUST(t->reserve(t->self, 1, bytes, NULL));
  MUST(t->launch(t->self, NULL, data, &(dcp_message){0, bytes, !t->rank, t->rank == 0}, 1, 0, NULL));
  MUST(t->wait(t->self, NULL, 120, NULL));
  for (int64_t i = bytes - 1; intact && i >= 0; i -= step) intact = data[i] == (char)(1 + i % 113);
  printf("rank %d: status 0: %s\n", t->rank, intact ? "exact" : "wrong");
  free(data);
}

int main(int argc, char **argv) {
  int self;
  MPI_Comm comm = MPI_COMM_WORLD;
  dcp_transport *t;
  chosen = argc > 1 ? argv[1] : "";
  MPI_Init(NULL, NULL);
  MPI_Comm_rank(comm, &self);
  /* All but rank 0 of the world, in reverse. */
  if (is("subset")) MPI_Comm_split(MPI_COMM_WORLD, self == 0 ? MPI_UNDEFINED : 0, -self, &comm);
  if (comm != MPI_COMM_NULL) {
    MUST(dcp_transport_mpi_create(&comm, 60, &t, NULL));
    if (is("post") && self == 1 && argc > 2) posts_left = strtol(argv[2], NULL, 10);
    if (is("huge")) send_huge(t);
    for (uint64_t seed = 0; !is("huge") && seed < (is("subset") ? 10 : 1); seed++) attend(t, comm, seed);
    fflush(stdout);
    if (is("death")) _exit(0);
    MPI_Barrier(comm);
    dcp_transport_destroy(t);
  }
  MPI_Finalize();
  return 0;
}
