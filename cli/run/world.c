#include "run/world.h"

#include <pthread.h>
#include <sched.h>

static dcp_transport *joined;

/* A rank that quits tells the others, or they would wait for it. */
static void leave_job(void) {
  dcp_error reason;
  if (!joined) return;
  complain(&reason, "rank %d has quit", joined->rank);
  joined->abort(joined->self, reason.message);
}

static bool launched(void) {
  static const char *const SIZES[] = {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE"};
  for (int i = 0; i < COUNT(SIZES); i++) {
    const char *size = getenv(SIZES[i]);
    if (size && strtol(size, NULL, 10) > 1) return true;
  }
  return false;
}

static double timeout_of(const options *o) { return real_or_else(o->timeout, 600); }

void open_world(world *w, const options *o) {
  static const char *const BACKENDS[] = {"cpu", "cuda", NULL}, *const TRANSPORTS[] = {"threads", "mpi",
                                                                                      "nccl", NULL};
  *w = (world){.options = o};
  const int transport =
      o->transport ? choose_name("--transport", o->transport, TRANSPORTS) : o->command != BENCH && launched();
  if ((o->backend && choose_name("--backend", o->backend, BACKENDS) == 1) || transport == 2)
    quit(EXIT_BAD_INPUT,
         "this DCP has no CUDA back end and no NCCL transport; use --backend cpu with threads or mpi");
  if (transport == 0) return;
  dcp_error error;
  require(dcp_transport_mpi_create(NULL, timeout_of(o), &w->job, &error), &error);
  joined = w->job;
  atexit(leave_job);
  if (!leads(w)) stay_quiet();
}

static void dismiss_ranks(world *w) {
  for (int32_t i = 0; w->ranks && i < w->local; i++) {
    dcp_backend_destroy(w->ranks[i].backend);
    if (!w->job) dcp_transport_destroy(w->ranks[i].transport);
  }
  free(w->ranks);
}

void size_world(world *w, int32_t devices) {
  if (w->job && devices != w->job->ranks)
    quit(EXIT_BAD_INPUT, "the plan is for %d devices, and the job has %d ranks", devices, w->job->ranks);
  if (w->ranks && w->ranks->count == devices) return;
  dismiss_ranks(w);
  w->local = w->job ? 1 : devices;
  w->ranks = allocate(w->local, sizeof *w->ranks);
  dcp_transport **ends = allocate(w->local, sizeof(dcp_transport *));
  dcp_error error;
  ends[0] = w->job;
  if (!w->job) require(dcp_transport_threads_create(devices, ends, &error), &error);
  for (int32_t i = 0; i < w->local; i++) {
    w->ranks[i] = (rank){ends[i]->rank, devices, NULL, ends[i], timeout_of(w->options)};
    require(dcp_backend_cpu_create((int32_t)or_else(w->options->threads, 1), w->options->isa,
                                   &w->ranks[i].backend, &error),
            &error);
  }
  free(ends);
}

void close_world(world *w) {
  if (w->job && w->ranks) barrier(w->ranks);
  dismiss_ranks(w);
  joined = NULL;
  dcp_transport_destroy(w->job);
}

typedef struct errand {
  pthread_t thread;
  const rank *rank;
  void (*task)(const rank *r, void *context);
  void *context;
} errand;

static void *run_errand(void *argument) {
  const errand *e = argument;
  e->task(e->rank, e->context);
  return NULL;
}

void on_each_rank(const world *w, void (*task)(const rank *r, void *context), void *context) {
  errand *errands = allocate(w->local, sizeof *errands);
  for (int32_t i = 1; i < w->local; i++) {
    errands[i] = (errand){.rank = &w->ranks[i], .task = task, .context = context};
    const int failure = pthread_create(&errands[i].thread, NULL, run_errand, &errands[i]);
    if (failure) quit(EXIT_FAILED, "cannot start a thread for device %d: %s", i, strerror(failure));
  }
  task(&w->ranks[0], context);
  for (int32_t i = 1; i < w->local; i++) pthread_join(errands[i].thread, NULL);
  free(errands);
}

void *gather(const rank *r, const void *mine, int64_t bytes) {
  dcp_error error;
  void *all = allocate(r->count, (size_t)bytes);
  require(r->transport->allgather(r->transport->self, mine, all, bytes, r->timeout, &error), &error);
  return all;
}

void barrier(const rank *r) { free(gather(r, "", 1)); }

void largest_of_all(const rank *r, double *values, int count) {
  double *all = gather(r, values, count * (int64_t)sizeof *values);
  for (int i = 0; i < count * r->count; i++)
    if (all[i] > values[i % count]) values[i % count] = all[i];
  free(all);
}

void sum_of_all(const rank *r, double *values, int count) {
  double *all = gather(r, values, count * (int64_t)sizeof *values);
  memset(values, 0, (size_t)count * sizeof *values);
  for (int i = 0; i < count * r->count; i++) values[i % count] += all[i];
  free(all);
}

void describe_world(const world *w, char *text, size_t size) {
  const char *forced = w->options->isa ? w->options->isa : getenv("DCP_CPU_ISA");
  const char *isa = forced && *forced ? forced : dcp_cpu_isa_name(0);
  cpu_set_t cores;
  if (w->job)
    snprintf(text, size, "on CPUs (%s), with %d ranks over MPI", isa, w->job->ranks);
  else if (w->local > 1 && sched_getaffinity(0, sizeof cores, &cores) == 0)
    snprintf(text, size,
             "on this CPU (%s), with the devices as threads on %d cores and no network between them", isa,
             CPU_COUNT(&cores));
  else
    snprintf(text, size, "on this CPU (%s)", isa);
}
