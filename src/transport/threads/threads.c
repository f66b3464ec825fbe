/* Ranks that are threads of one process. Nothing is buffered: once both ends of a message are posted, the
 * first to poll or wait copies it from one workspace to the other. */
#include "core/arena.h"
#include "core/clock.h"
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

typedef struct hub hub;

typedef struct rank {
  dcp_transport table;
  hub *hub;
  pthread_cond_t woken;
  bool gone;
  /* The group in flight. */
  char *base;
  const dcp_message *messages;
  int64_t count, open, copying;
  uint64_t label;
  bool *claimed; /* [2 * ranks] by message */
  /* While it is in an allgather. */
  const void *mine;
  void *all;
  int64_t bytes;
} rank;

struct hub {
  dcp_arena arena;
  pthread_mutex_t lock; /* of everything here */
  rank *ranks;
  int32_t count, alive, gathered;
  bool failed;
  dcp_error reason;
};

static void wake_all(hub *h) {
  for (int32_t r = 0; r < h->count; r++) pthread_cond_signal(&h->ranks[r].woken);
}

/* The first reason stands. */
static void fail(hub *h, const char *reason) {
  if (!h->failed) dcp_explain(&h->reason, "%s", reason);
  h->failed = true;
  wake_all(h);
}

/* Drops the group, once no copy uses its memory. */
static void withdraw(rank *self) {
  self->count = 0;
  while (self->copying > 0) pthread_cond_wait(&self->woken, &self->hub->lock);
  self->open = 0;
  self->all = NULL;
}

static dcp_status leave(rank *self, dcp_status status, dcp_error *error) {
  hub *h = self->hub;
  if (h->failed) {
    withdraw(self);
    status = DCP_FAIL(error, status == DCP_OK ? DCP_ERR_PEER : status, "%s", h->reason.message);
  }
  pthread_mutex_unlock(&h->lock);
  return status;
}

static void fail_between(rank *self, int32_t peer, const char *what) {
  dcp_error why;
  dcp_explain(&why, "rank %d, waiting for rank %d: %s", self->table.rank, peer, what);
  fail(self->hub, why.message);
}

static void carry(rank *self, int64_t index) {
  const dcp_message *mine = &self->messages[index];
  rank *peer = &self->hub->ranks[mine->peer];
  if (peer->gone) fail_between(self, mine->peer, "it has left");
  for (int64_t i = 0; i < peer->count; i++) {
    const dcp_message *theirs = &peer->messages[i];
    if (theirs->peer != self->table.rank || theirs->is_send == mine->is_send || peer->claimed[i]) continue;
    if (theirs->bytes != mine->bytes || peer->label != self->label) {
      fail_between(self, mine->peer, "it is in another plan or pass");
      return;
    }
    self->claimed[index] = peer->claimed[i] = true;
    peer->copying++;
    char *const here = self->base + mine->offset, *const there = peer->base + theirs->offset;
    pthread_mutex_unlock(&self->hub->lock);
    memcpy(mine->is_send ? there : here, mine->is_send ? here : there, (size_t)mine->bytes);
    pthread_mutex_lock(&self->hub->lock);
    peer->copying--;
    peer->open--;
    self->open--;
    pthread_cond_signal(&peer->woken);
    return;
  }
}

/* True if it copied anything; the lock was then let go meanwhile. */
static bool pump(rank *self) {
  const int64_t before = self->open;
  for (int64_t i = 0; i < self->count && !self->hub->failed; i++)
    if (!self->claimed[i]) carry(self, i);
  return self->open != before;
}

/* False once the deadline has passed. */
static bool doze(rank *self, double deadline) {
  const struct timespec until = dcp_timespec(deadline);
  if (dcp_now() >= deadline) return false;
  pthread_cond_timedwait(&self->woken, &self->hub->lock, &until);
  return true;
}

static dcp_status time_out(rank *self, int32_t peer, double timeout) {
  dcp_error what;
  dcp_explain(&what, "no answer in %g s", timeout);
  fail_between(self, peer, what.message);
  return DCP_ERR_TIMEOUT;
}

static dcp_status reserve(void *context, int64_t messages, int64_t bytes, dcp_error *error) {
  (void)bytes;
  const rank *self = context;
  return messages <= 2 * (int64_t)self->hub->count
             ? DCP_OK
             : DCP_FAIL(error, DCP_ERR_ARGUMENT, "a group has more than two messages per peer");
}

static dcp_status launch(void *context, void *stream, void *base, const dcp_message *messages, int64_t count,
                         uint64_t label, dcp_error *error) {
  rank *self = context;
  (void)stream;
  DCP_TRY(reserve(self, count, 0, error));
  pthread_mutex_lock(&self->hub->lock);
  self->base = base;
  self->messages = messages;
  self->count = self->open = count;
  self->label = label;
  memset(self->claimed, 0, (size_t)count);
  for (int64_t i = 0; i < count; i++) pthread_cond_signal(&self->hub->ranks[messages[i].peer].woken);
  return leave(self, DCP_OK, error);
}

static dcp_status progress(void *context, int32_t *done, dcp_error *error) {
  rank *self = context;
  pthread_mutex_lock(&self->hub->lock);
  pump(self);
  *done = self->open == 0;
  return leave(self, DCP_OK, error);
}

static dcp_status wait_for_group(void *context, void *stream, double timeout, dcp_error *error) {
  rank *self = context;
  const double deadline = dcp_now() + timeout;
  dcp_status status = DCP_OK;
  (void)stream;
  pthread_mutex_lock(&self->hub->lock);
  while (self->open > 0 && !self->hub->failed) {
    if (pump(self) || self->hub->failed || doze(self, deadline)) continue;
    int64_t late = 0;
    while (late + 1 < self->count && self->claimed[late]) late++;
    status = time_out(self, self->messages[late].peer, timeout);
  }
  self->count = 0;
  return leave(self, status, error);
}

/* The last to arrive copies for all. */
static void share_out(hub *h) {
  for (const rank *from = h->ranks; from < h->ranks + h->count; from++)
    if (from->bytes != h->ranks->bytes) fail(h, "the ranks gather different sizes");
  for (rank *to = h->ranks; to < h->ranks + h->count && !h->failed; to++) {
    for (int32_t r = 0; r < h->count; r++)
      memcpy((char *)to->all + r * to->bytes, h->ranks[r].mine, (size_t)to->bytes);
    to->all = NULL;
  }
  h->gathered = 0;
  wake_all(h);
}

static dcp_status allgather(void *context, const void *mine, void *all, int64_t bytes, double timeout,
                            dcp_error *error) {
  rank *self = context;
  hub *h = self->hub;
  const double deadline = dcp_now() + timeout;
  dcp_status status = DCP_OK;
  pthread_mutex_lock(&h->lock);
  self->mine = mine;
  self->all = all;
  self->bytes = bytes;
  if (!h->failed && ++h->gathered == h->count) share_out(h);
  while (self->all && !h->failed) {
    int32_t late = 0;
    while (h->alive < h->count ? !h->ranks[late].gone : h->ranks[late].all != NULL) late++;
    if (h->ranks[late].gone)
      fail_between(self, late, "it has left");
    else if (!doze(self, deadline))
      status = time_out(self, late, timeout);
  }
  return leave(self, status, error);
}

static void abort_all(void *context, const char *reason) {
  rank *self = context;
  pthread_mutex_lock(&self->hub->lock);
  fail(self->hub, reason);
  leave(self, DCP_OK, NULL);
}

static void destroy(void *context) {
  rank *self = context;
  hub *h = self->hub;
  pthread_mutex_lock(&h->lock);
  withdraw(self);
  self->gone = true;
  const bool last = --h->alive == 0;
  wake_all(h);
  pthread_mutex_unlock(&h->lock);
  if (!last) return;
  for (int32_t r = 0; r < h->count; r++) pthread_cond_destroy(&h->ranks[r].woken);
  pthread_mutex_destroy(&h->lock);
  dcp_arena_clear(&h->arena);
  free(h);
}

dcp_status dcp_transport_threads_create(int32_t ranks, dcp_transport **transports, dcp_error *error) {
  if (!transports) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the transports is NULL");
  if (ranks < 1 || ranks > DCP_MAX_THREADS)
    return DCP_FAIL(error, DCP_ERR_LIMIT, "one process can run from 1 to %d devices, not %d", DCP_MAX_THREADS,
                    ranks);
  hub *h = calloc(1, sizeof *h);
  bool *claimed;
  if (!h || DCP_NEW(&h->arena, h->ranks, ranks) || DCP_NEW(&h->arena, claimed, 2 * (int64_t)ranks * ranks)) {
    if (h) dcp_arena_clear(&h->arena);
    free(h);
    return dcp_finish(DCP_ERR_MEMORY, error);
  }
  h->count = h->alive = ranks;
  pthread_condattr_t monotonic;
  pthread_condattr_init(&monotonic);
  pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
  pthread_mutex_init(&h->lock, NULL);
  for (int32_t r = 0; r < ranks; r++) {
    rank *self = &h->ranks[r];
    self->table =
        (dcp_transport){sizeof self->table, self,     "threads", r,         ranks,  NULL, reserve, launch,
                        wait_for_group,     progress, allgather, abort_all, destroy};
    self->hub = h;
    self->claimed = claimed + 2 * (int64_t)ranks * r;
    pthread_cond_init(&self->woken, &monotonic);
    transports[r] = &self->table;
  }
  pthread_condattr_destroy(&monotonic);
  return DCP_OK;
}
