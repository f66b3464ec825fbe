/* Messages over NCCL, on a stream of their own that events order against the caller's.
 *
 * The host only queues, so it cannot notice a transfer that never ends. A watchdog thread does, and aborts
 * the communicator, which lets the streams run on. That is safe only if the communicator does not block and
 * no thread is inside NCCL: hence the lock around every call. */
#include "backend/cuda/current.h"
#include "core/clock.h"
#include "core/status.h"
#include "plugins/plugins.h"
#include <cuda_runtime_api.h>
#include <nccl.h>
#include <pthread.h>
#include <stdlib.h>

/* NCCL connects two ranks at their first message, and the host must then wait for the peer. Up to this many
 * ranks, all do so at the start. Beyond it, buffers for all pairs would take too much memory. */
enum { MAX_EAGER_RANKS = 64, MARKS = 32 };
static const double WATCH_SECONDS = 0.02;

typedef struct endpoint {
  dcp_transport table, host;
  int gpu;
  cudaStream_t stream;
  cudaEvent_t ready; /* the caller's stream has packed the group */
  pthread_t watchdog;
  bool watched;

  pthread_mutex_t lock; /* of what follows, and of NCCL */
  ncclComm_t comm;
  cudaEvent_t marks[MARKS]; /* a ring: [ended, begun) follow groups that may still run */
  int64_t begun, ended;
  double timeout, moved_at;
  bool closing;
  dcp_status failure;
  dcp_error reason;
} endpoint;

/* ---- With the lock held ---- */

/* The first reason stands. */
static dcp_status fail(endpoint *e, dcp_status status, const char *what, const char *why) {
  if (e->failure != DCP_OK) return e->failure;
  e->failure = status;
  if (why)
    dcp_explain(&e->reason, "%s failed on rank %d: %s", what, e->table.rank, why);
  else
    dcp_explain(&e->reason, "%s", what);
  if (e->comm) ncclCommAbort(e->comm);
  e->comm = NULL;
  return status;
}

static dcp_status check_cuda(endpoint *e, cudaError_t code) {
  return code == cudaSuccess ? DCP_OK : fail(e, DCP_ERR_SYSTEM, "CUDA", cudaGetErrorString(code));
}

static dcp_status check_nccl(endpoint *e, ncclResult_t code) {
  if (code == ncclSuccess || code == ncclInProgress) return DCP_OK;
  return fail(e, DCP_ERR_PEER, "NCCL", ncclGetErrorString(code));
}

#define CUDA(call) DCP_TRY(check_cuda(e, call))
#define NCCL(call) DCP_TRY(check_nccl(e, call))

static dcp_status time_out(endpoint *e) {
  dcp_error what;
  dcp_explain(&what, "rank %d, waiting for NCCL: no answer in %g s", e->table.rank, e->timeout);
  return fail(e, DCP_ERR_TIMEOUT, what.message, NULL);
}

/* Whether another rank has given up. Only for the thread that calls DCP. */
static dcp_status hear_hosts(endpoint *e) {
  dcp_error why;
  int32_t done;
  if (e->failure != DCP_OK || !e->host.progress) return e->failure;
  const dcp_status status = e->host.progress(e->host.self, &done, &why);
  return status == DCP_OK ? DCP_OK : fail(e, status, why.message, NULL);
}

/* Until NCCL has taken in the latest call. That does not wait for the GPU. */
static dcp_status settle(endpoint *e) {
  for (const double start = dcp_now();;) {
    ncclResult_t state;
    NCCL(ncclCommGetAsyncError(e->comm, &state));
    if (state != ncclInProgress) return check_nccl(e, state);
    const double waited = dcp_now() - start;
    if (waited > e->timeout) return time_out(e);
    if (waited < 1e-3) continue;
    DCP_TRY(hear_hosts(e));
    dcp_nap(1e-4);
  }
}

static dcp_status inspect(endpoint *e) {
  ncclResult_t state;
  DCP_TRY(e->failure);
  NCCL(ncclCommGetAsyncError(e->comm, &state));
  NCCL(state);
  for (; e->ended < e->begun; e->ended++, e->moved_at = dcp_now()) {
    const cudaError_t code = cudaEventQuery(e->marks[e->ended % MARKS]);
    if (code == cudaErrorNotReady) return dcp_now() - e->moved_at > e->timeout ? time_out(e) : DCP_OK;
    CUDA(code);
  }
  return DCP_OK;
}

static cudaEvent_t latest_mark(const endpoint *e) { return e->marks[(e->begun + MARKS - 1) % MARKS]; }

static dcp_status post_group(endpoint *e, char *base, const dcp_message *messages, int64_t count) {
  NCCL(ncclGroupStart());
  ncclResult_t posted = ncclSuccess;
  for (const dcp_message *m = messages; m < messages + count; m++) {
    const ncclResult_t code =
        m->is_send ? ncclSend(base + m->offset, (size_t)m->bytes, ncclInt8, m->peer, e->comm, e->stream)
                   : ncclRecv(base + m->offset, (size_t)m->bytes, ncclInt8, m->peer, e->comm, e->stream);
    if (code != ncclSuccess && code != ncclInProgress) posted = code;
  }
  const ncclResult_t ended = ncclGroupEnd(); /* also after a failure, or the thread would stay in the group */
  NCCL(posted);
  NCCL(ended);
  DCP_TRY(settle(e));
  if (e->begun == e->ended) e->moved_at = dcp_now();
  /* If the host is that far ahead, the newest mark moves on and stands for both groups. */
  if (e->begun - e->ended < MARKS) e->begun++;
  return check_cuda(e, cudaEventRecord(latest_mark(e), e->stream));
}

static dcp_status queue_group(endpoint *e, void *stream, void *base, const dcp_message *messages,
                              int64_t count) {
  struct cudaPointerAttributes memory;
  DCP_TRY(hear_hosts(e));
  CUDA(cudaSetDevice(e->gpu));
  CUDA(cudaPointerGetAttributes(&memory, base));
  if (memory.type == cudaMemoryTypeUnregistered ||
      (memory.type == cudaMemoryTypeDevice && memory.device != e->gpu))
    return fail(e, DCP_ERR_ARGUMENT, "the nccl transport needs the cuda back end, on the same GPU", NULL);
  CUDA(cudaEventRecord(e->ready, stream));
  CUDA(cudaStreamWaitEvent(e->stream, e->ready, 0));
  return post_group(e, base, messages, count);
}

/* ---- The table ---- */

static endpoint *enter(void *self) {
  pthread_mutex_lock(&((endpoint *)self)->lock);
  return self;
}

static dcp_status leave(endpoint *e, dcp_error *error) {
  const dcp_status status = e->failure;
  if (status != DCP_OK) dcp_explain(error, "%s", e->reason.message);
  pthread_mutex_unlock(&e->lock);
  return status;
}

static dcp_status reserve(void *self, int64_t messages, int64_t bytes, dcp_error *error) {
  (void)messages;
  (void)bytes;
  return leave(enter(self), error);
}

static dcp_status launch(void *self, void *stream, void *base, const dcp_message *messages, int64_t count,
                         uint64_t label, dcp_error *error) {
  (void)label;
  queue_group(enter(self), stream, base, messages, count);
  return leave(self, error);
}

static dcp_status wait_for_group(void *self, void *stream, double timeout, dcp_error *error) {
  endpoint *e = enter(self);
  e->timeout = timeout;
  if (e->failure == DCP_OK && check_cuda(e, cudaSetDevice(e->gpu)) == DCP_OK)
    check_cuda(e, cudaStreamWaitEvent(stream, latest_mark(e), 0));
  return leave(e, error);
}

static dcp_status progress(void *self, int32_t *done, dcp_error *error) {
  endpoint *e = enter(self);
  if (hear_hosts(e) == DCP_OK) inspect(e);
  *done = e->ended == e->begun;
  return leave(e, error);
}

static dcp_status allgather(void *self, const void *mine, void *all, int64_t bytes, double timeout,
                            dcp_error *error) {
  const endpoint *e = self;
  DCP_TRY(leave(enter(self), error));
  return e->host.allgather(e->host.self, mine, all, bytes, timeout, error);
}

static void abort_all(void *self, const char *reason) {
  endpoint *e = enter(self);
  fail(e, DCP_ERR_PEER, reason, NULL);
  leave(e, NULL);
  e->host.abort(e->host.self, reason);
}

static void *watch(void *self) {
  cudaSetDevice(((const endpoint *)self)->gpu);
  for (bool over = false; !over;) {
    dcp_nap(WATCH_SECONDS);
    endpoint *e = enter(self);
    over = inspect(e) != DCP_OK || e->closing;
    leave(e, NULL);
  }
  return NULL;
}

/* Until the groups in flight have ended, or failed. */
static void drain(endpoint *e) {
  for (int32_t done = 0; progress(e, &done, NULL) == DCP_OK && !done;) dcp_nap(1e-4);
}

static void destroy(void *self) {
  endpoint *e = self;
  const dcp_cuda_current before = dcp_cuda_switch_to(e->gpu);
  drain(e);
  enter(e)->closing = true;
  leave(e, NULL);
  if (e->watched) pthread_join(e->watchdog, NULL);
  /* A send that has ended may still lie in NCCL's buffers. If this fails, it has aborted the communicator. */
  if (e->comm && check_nccl(e, ncclCommFinalize(e->comm)) == DCP_OK && settle(e) == DCP_OK)
    ncclCommDestroy(e->comm);
  for (int i = 0; i < MARKS; i++)
    if (e->marks[i]) cudaEventDestroy(e->marks[i]);
  if (e->ready) cudaEventDestroy(e->ready);
  if (e->stream) cudaStreamDestroy(e->stream);
  dcp_cuda_switch_back(before);
  pthread_mutex_destroy(&e->lock);
  free(e);
}

/* ---- Starting ---- */

static dcp_status make_stream(endpoint *e) {
  int least, greatest;
  CUDA(cudaSetDevice(e->gpu));
  /* A transfer is a kernel too, and must not queue behind the blocks of the attention that is to hide it. */
  CUDA(cudaDeviceGetStreamPriorityRange(&least, &greatest));
  CUDA(cudaStreamCreateWithPriority(&e->stream, cudaStreamNonBlocking, greatest));
  CUDA(cudaEventCreateWithFlags(&e->ready, cudaEventDisableTiming));
  for (int i = 0; i < MARKS; i++) CUDA(cudaEventCreateWithFlags(&e->marks[i], cudaEventDisableTiming));
  return DCP_OK;
}

static dcp_status join(endpoint *e) {
  ncclUniqueId mine = {{0}}, *all = calloc((size_t)e->table.ranks, sizeof *all);
  dcp_error why = {"out of memory"};
  if (e->table.rank == 0) check_nccl(e, ncclGetUniqueId(&mine));
  dcp_status status = all ? e->failure : DCP_ERR_MEMORY;
  if (status == DCP_OK) status = e->host.allgather(e->host.self, &mine, all, sizeof mine, e->timeout, &why);
  if (status == DCP_OK) mine = all[0];
  free(all);
  if (status != DCP_OK) return fail(e, status, why.message, NULL);
  ncclConfig_t config = NCCL_CONFIG_INITIALIZER;
  config.blocking = 0;
  NCCL(ncclCommInitRankConfig(&e->comm, e->table.ranks, mine, e->table.rank, &config));
  return settle(e);
}

/* Exchanges a byte with every other rank. */
static void connect_all(endpoint *e) {
  const int32_t ranks = e->table.ranks;
  dcp_message messages[2 * MAX_EAGER_RANKS];
  void *memory = NULL;
  int64_t count = 0;
  if (ranks == 1 || ranks > MAX_EAGER_RANKS) return;
  for (int32_t i = 0; i < 2 * ranks; i++)
    if (i / 2 != e->table.rank) messages[count++] = (dcp_message){16 * (int64_t)i, 1, i / 2, i % 2};
  if (check_cuda(e, cudaMallocAsync(&memory, 32 * (size_t)ranks, e->stream)) != DCP_OK) return;
  post_group(e, memory, messages, count);
  check_cuda(e, cudaFreeAsync(memory, e->stream));
}

dcp_status dcp_nccl_open(const dcp_transport *host, int32_t gpu, double timeout, dcp_transport **transport,
                         dcp_error *error) {
  endpoint *e = calloc(1, sizeof *e);
  if (!e) return dcp_finish(DCP_ERR_MEMORY, error);
  e->table = (dcp_transport){sizeof e->table, e,      "nccl",         host->rank, host->ranks, host->nodes,
                             reserve,         launch, wait_for_group, progress,   allgather,   abort_all,
                             destroy,         1};
  e->host = *host;
  e->gpu = gpu;
  e->timeout = timeout;
  pthread_mutex_init(&e->lock, NULL);
  enter(e);
  if (make_stream(e) == DCP_OK && join(e) == DCP_OK) connect_all(e);
  e->watched = e->failure == DCP_OK && pthread_create(&e->watchdog, NULL, watch, e) == 0;
  if (!e->watched) fail(e, DCP_ERR_SYSTEM, "cannot start a thread to watch NCCL", NULL);
  leave(e, NULL);
  drain(e);
  const dcp_status status = leave(enter(e), error);
  if (status == DCP_OK)
    *transport = &e->table;
  else
    destroy(e);
  return status;
}
