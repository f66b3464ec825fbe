#include "run/world.h"

#include <pthread.h>
#include <sched.h>

static dcp_transport *joined;

/* A rank that quits tells the others, or they would wait for it. */
static void leave_job(void) {
  dcp_error reason;
  if (!joined) return;
  complain(&reason, "rank %d has quit; its own message says why", joined->rank);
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

enum { THREADS, MPI, NCCL };

static int transport_of(const options *o) {
  static const char *const TRANSPORTS[] = {"threads", "mpi", "nccl", NULL};
  return o->transport ? choose_name("--transport", o->transport, TRANSPORTS) : -1;
}

void open_world(world *w, const options *o) {
  static const char *const BACKENDS[] = {"cpu", "cuda", NULL};
  const int transport = transport_of(o);
  dcp_error error;
  *w = (world){.options = o};
  if (o->backend && choose_name("--backend", o->backend, BACKENDS) == 1)
    require(dcp_cuda_gpus(&w->gpus, &error), &error);
  if (transport == NCCL && w->gpus == 0) quit(EXIT_BAD_INPUT, "--transport nccl needs --backend cuda");
  if (o->fused_backward && w->gpus == 0) quit(EXIT_BAD_INPUT, "--fused-backward needs --backend cuda");
  if (transport != MPI && (transport == THREADS || o->command == BENCH || !launched())) return;
  require(dcp_transport_mpi_create(NULL, timeout_of(o), &w->job, &error), &error);
  joined = w->job;
  atexit(leave_job);
  if (!leads(w)) stay_quiet();
}

/* Ranks start and end NCCL side by side. */
static void start_nccl(const rank *r, void *context) {
  const world *w = context;
  dcp_error error;
  require(
      dcp_transport_nccl_create(r->control, r->gpu, r->timeout, &w->ranks[r - w->ranks].transport, &error),
      &error);
}

static void end_nccl(const rank *r, void *context) {
  (void)context;
  dcp_transport_destroy(r->transport);
}

static void dismiss_ranks(world *w) {
  if (w->ranks && w->ranks->transport != w->ranks->control) on_each_rank(w, end_nccl, NULL);
  for (int32_t i = 0; w->ranks && i < w->local; i++) {
    dcp_backend_destroy(w->ranks[i].backend);
    if (!w->job) dcp_transport_destroy(w->ranks[i].control);
  }
  free(w->ranks);
}

/* How many ranks before `end` are on the same machine as rank `index`. */
static int32_t count_neighbours(const world *w, int32_t index, int32_t end) {
  int32_t count = 0;
  for (int32_t r = 0; r < end; r++) count += !w->job || w->job->nodes[r] == w->job->nodes[index];
  return count;
}

/* A launcher may show each rank only its own GPU, so a job that names nccl is taken at its word. */
static bool uses_nccl(const world *w) {
  const rank *r = w->ranks;
  const int transport = transport_of(w->options);
  if (w->gpus == 0 || r->count == 1 || (transport >= 0 && transport != NCCL)) return false;
  double shared = count_neighbours(w, r->index, r->count) > w->gpus;
  if (w->job) largest_of_all(r, &shared, 1);
  if (transport == NCCL && shared != 0 && !w->job)
    quit(EXIT_BAD_INPUT,
         "nccl needs a GPU for each of the %d devices, but there are %d; use --transport threads to share "
         "them",
         r->count, w->gpus);
  return transport == NCCL || shared == 0;
}

void size_world(world *w, int32_t devices) {
  const options *o = w->options;
  if (w->job && devices != w->job->ranks)
    quit(EXIT_BAD_INPUT,
         "the plan is for %d devices, but the job has %d ranks; start one rank for each device", devices,
         w->job->ranks);
  if (w->ranks && w->ranks->count == devices) return;
  dismiss_ranks(w);
  w->local = w->job ? 1 : devices;
  w->ranks = allocate(w->local, sizeof *w->ranks);
  dcp_transport **ends = allocate(w->local, sizeof(dcp_transport *));
  dcp_error error;
  dcp_cuda_options cuda;
  dcp_cuda_options_init(&cuda, sizeof cuda);
  cuda.fused_backward = o->fused_backward;
  ends[0] = w->job;
  if (!w->job) require(dcp_transport_threads_create(devices, ends, &error), &error);
  for (int32_t i = 0; i < w->local; i++) {
    rank *r = &w->ranks[i];
    *r = (rank){ends[i]->rank, devices, 0, NULL, ends[i], ends[i], timeout_of(o)};
    if (w->gpus) r->gpu = count_neighbours(w, r->index, r->index) % w->gpus;
    require(w->gpus ? dcp_backend_cuda_create_with(r->gpu, &cuda, &r->backend, &error)
                    : dcp_backend_cpu_create((int32_t)or_else(o->threads, 1), o->isa, &r->backend, &error),
            &error);
  }
  free(ends);
  if (uses_nccl(w)) on_each_rank(w, start_nccl, w);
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
  if (w->gpus && w->ranks)
    snprintf(text, size, "on GPUs (%s), with %d device%s over %s", w->ranks->backend->name, w->ranks->count,
             w->ranks->count == 1 ? "" : "s", w->ranks->transport->name);
  else if (w->job)
    snprintf(text, size, "on CPUs (%s), with %d ranks over MPI", isa, w->job->ranks);
  else if (w->local > 1 && sched_getaffinity(0, sizeof cores, &cores) == 0)
    snprintf(text, size,
             "on this CPU (%s), with the devices as threads on %d cores and no network between them", isa,
             CPU_COUNT(&cores));
  else
    snprintf(text, size, "on this CPU (%s)", isa);
}
