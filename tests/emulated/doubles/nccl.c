/* NCCL between the threads of one process, in its mode that does not block.
 *
 * A call is taken in only after its state has been polled a few times, and nothing else may be asked until
 * then. A group holds up its stream until each of its messages has met the peer's, in order; nothing is
 * buffered, and sizes must agree. */
#include "machine.h"
#include <nccl.h>
#include <stdlib.h>
#include <string.h>

enum { POLLS = 2, MOST_MESSAGES = 2 * MOST_GPUS };

typedef struct message {
  void *address;
  size_t bytes;
  int peer;
  bool is_send, met;
} message;

typedef struct group {
  task task;
  ncclComm_t comm;
  cudaStream_t stream;
  message messages[MOST_MESSAGES];
  int count;
  bool stuck;
} group;

struct emulated_communicator {
  int64_t id;
  int rank, ranks, gpu, polls_left, groups_queued;
  ncclResult_t error;
  bool finalized, aborted, gone;
  group *taking_in, *active;
  ncclComm_t next;
};

static ncclComm_t communicators; /* those that are gone too, since their peers count them */
static int64_t ids;
static _Thread_local group *open_group;

const char *ncclGetErrorString(ncclResult_t code) {
  return code == ncclInvalidUsage  ? "a send and its receive differ in size"
         : code == ncclRemoteError ? "the link is broken"
                                   : "a planted failure";
}

static ncclResult_t begin(void) { return begin_call() == cudaErrorUnknown ? ncclSystemError : ncclSuccess; }

static ncclResult_t end(ncclResult_t code) {
  pthread_cond_broadcast(&the.changed);
  pthread_mutex_unlock(&the.lock);
  return code;
}

static ncclComm_t member(ncclComm_t comm, int rank) {
  ncclComm_t other = communicators;
  while (other && (other->id != comm->id || other->rank != rank)) other = other->next;
  return other;
}

static void require_settled(ncclComm_t comm) {
  if (!comm || comm->gone || comm->finalized || comm->polls_left > 0)
    misuse("a communicator is used that is closed, or still busy with an earlier call");
}

ncclResult_t ncclGetUniqueId(ncclUniqueId *id) {
  const ncclResult_t code = begin();
  ids++;
  memcpy(memset(id, 0, sizeof *id), &ids, sizeof ids);
  return end(code);
}

ncclResult_t ncclCommInitRankConfig(ncclComm_t *comm, int ranks, ncclUniqueId id, int rank,
                                    ncclConfig_t *config) {
  struct emulated_communicator made = {
      .rank = rank, .ranks = ranks, .gpu = current_gpu(), .polls_left = POLLS};
  memcpy(&made.id, &id, sizeof made.id);
  if (begin() != ncclSuccess) return end(ncclSystemError);
  if (config->blocking || made.id < 1)
    misuse("a communicator blocks, and so cannot be aborted, or has no id");
  if (made.id > ids) return end(ncclSystemError); /* it is from another process */
  for (int r = 0; r < ranks; r++)
    if (member(&made, r) && (r == rank || member(&made, r)->gpu == made.gpu))
      misuse("two ranks share a number or a GPU");
  made.next = communicators;
  *comm = communicators = memcpy(zeroed(sizeof made), &made, sizeof made);
  the.live_objects++;
  return end(ncclInProgress);
}

/* Meets the first open message of the peer's running group that goes the other way. */
static void meet(ncclComm_t comm, message *mine) {
  ncclComm_t peer = member(comm, mine->peer);
  for (int i = 0; peer->active && !peer->active->stuck && !peer->aborted && i < peer->active->count; i++) {
    message *theirs = &peer->active->messages[i];
    if (theirs->met || theirs->peer != comm->rank || theirs->is_send == mine->is_send) continue;
    void *here = reach_memory(comm->gpu, mine->address, mine->bytes);
    void *there = reach_memory(peer->gpu, theirs->address, theirs->bytes);
    if (mine->bytes != theirs->bytes) {
      comm->error = peer->error = ncclInvalidUsage;
      comm->active->stuck = true;
      return;
    }
    if (!here || !there) misuse("a message lies outside its GPU's memory");
    memcpy(mine->is_send ? there : here, mine->is_send ? here : there, mine->bytes);
    mine->met = theirs->met = true;
    pthread_cond_broadcast(&the.changed);
    return;
  }
}

static bool all_have_met(task *self) {
  group *g = (group *)self;
  bool met = true;
  if (g->comm->aborted || the.failed) return true;
  for (message *m = g->messages; m < g->messages + g->count; m++) {
    if (!m->met && !g->stuck) meet(g->comm, m);
    met &= m->met;
  }
  return met;
}

static void end_group(task *self, int gpu, dcp_random *random) {
  (void)gpu;
  (void)random;
  ((group *)self)->comm->active = NULL;
  ((group *)self)->comm->groups_queued--;
}

typedef struct opening {
  task task;
  group *group;
} opening;

static void start_group(task *self, int gpu, dcp_random *random) {
  group *g = ((opening *)self)->group;
  const int64_t number = gpu == FAULTY_GPU ? ++the.groups : -1;
  (void)random;
  g->comm->active = g;
  g->stuck = number == the.faults.broken_link || number == the.faults.dead_link;
  if (number == the.faults.broken_link) g->comm->error = ncclRemoteError;
}

static void queue_group(group *g) {
  opening *o = zeroed(sizeof *o);
  *o = (opening){{NULL, start_group}, g};
  g->task = (task){all_have_met, end_group};
  g->comm->groups_queued++;
  queue_task(g->stream, &o->task);
  queue_task(g->stream, &g->task);
}

ncclResult_t ncclCommGetAsyncError(ncclComm_t comm, ncclResult_t *state) {
  pthread_mutex_lock(&the.lock);
  if (!comm || comm->gone) misuse("a communicator is polled that is closed");
  bool complete = true;
  for (int r = 0; r < comm->ranks; r++) complete &= member(comm, r) != NULL;
  if (complete && comm->polls_left > 0 && --comm->polls_left == 0 && comm->taking_in) {
    queue_group(comm->taking_in);
    comm->taking_in = NULL;
  }
  *state = comm->error != ncclSuccess ? comm->error : comm->polls_left > 0 ? ncclInProgress : ncclSuccess;
  pthread_mutex_unlock(&the.lock);
  return ncclSuccess;
}

ncclResult_t ncclGroupStart(void) {
  if (begin() != ncclSuccess) return end(ncclSystemError);
  if (open_group) misuse("a group was never ended");
  open_group = zeroed(sizeof *open_group);
  return end(ncclSuccess);
}

static ncclResult_t post(message m, ncclComm_t comm, cudaStream_t stream) {
  if (begin() != ncclSuccess) return end(ncclSystemError);
  group *g = open_group;
  require_settled(comm);
  if (!g || g->count == MOST_MESSAGES || (g->count > 0 && (g->comm != comm || g->stream != stream)))
    misuse("a message is in no group, or the group has several communicators or streams");
  if (m.peer < 0 || m.peer >= comm->ranks || comm->gpu != current_gpu())
    misuse("a message has no such peer, or GPU");
  g->comm = comm;
  g->stream = stream;
  g->messages[g->count++] = m;
  return end(ncclSuccess);
}

ncclResult_t ncclSend(const void *from, size_t count, ncclDataType_t type, int peer, ncclComm_t comm,
                      cudaStream_t stream) {
  (void)type;
  return post((message){(void *)from, count, peer, true}, comm, stream);
}

ncclResult_t ncclRecv(void *to, size_t count, ncclDataType_t type, int peer, ncclComm_t comm,
                      cudaStream_t stream) {
  (void)type;
  return post((message){to, count, peer, false}, comm, stream);
}

static void swap_sends(group *g) {
  for (message *m = g->messages, *first = NULL; m < g->messages + g->count; m++) {
    if (m->is_send && first) {
      const message old = *first;
      *first = (message){m->address, m->bytes, old.peer, true};
      *m = (message){old.address, old.bytes, m->peer, true};
      return;
    }
    if (m->is_send) first = m;
  }
}

ncclResult_t ncclGroupEnd(void) {
  const ncclResult_t code = begin();
  group *g = open_group;
  if (!g) misuse("a group was never started");
  open_group = NULL;
  if (code != ncclSuccess || g->count == 0) {
    free(g);
    return end(code);
  }
  if (the.faults.swapped_sends) swap_sends(g);
  g->comm->taking_in = g;
  g->comm->polls_left = POLLS;
  return end(ncclInProgress);
}

ncclResult_t ncclCommFinalize(ncclComm_t comm) {
  if (begin() != ncclSuccess) return end(ncclSystemError);
  require_settled(comm);
  if (comm->groups_queued > 0)
    misuse("a communicator is finalized, with no deadline, while groups may still hang");
  comm->finalized = true;
  comm->polls_left = POLLS;
  return end(ncclInProgress);
}

static ncclResult_t close_communicator(ncclComm_t comm, bool aborts) {
  pthread_mutex_lock(&the.lock);
  if (!comm || comm->gone || (!aborts && (!comm->finalized || comm->polls_left > 0)))
    misuse("a communicator is closed twice, or destroyed before it is finalized");
  free(comm->taking_in);
  comm->taking_in = NULL;
  comm->gone = true;
  comm->aborted = aborts;
  the.live_objects--;
  return end(ncclSuccess);
}

ncclResult_t ncclCommDestroy(ncclComm_t comm) { return close_communicator(comm, false); }
ncclResult_t ncclCommAbort(ncclComm_t comm) { return close_communicator(comm, true); }
