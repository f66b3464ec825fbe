#include "core/pool.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

typedef struct worker {
  dcp_pool *pool;
  pthread_t handle;
  int32_t thread;
} worker;

struct dcp_pool {
  pid_t process; /* a forked child has the pool, and none of its threads */
  pthread_mutex_t lock;
  pthread_cond_t started, ended;
  uint64_t generation;
  int32_t helpers, busy;
  bool closing;
  dcp_task task;
  void *job;
  int64_t count;
  atomic_int_fast64_t next;
  worker workers[];
};

static void take_tasks(dcp_pool *pool, int32_t thread) {
  for (int64_t i; (i = atomic_fetch_add(&pool->next, 1)) < pool->count;) pool->task(pool->job, i, thread);
}

static void *serve(void *argument) {
  const worker *self = argument;
  dcp_pool *pool = self->pool;
  pthread_mutex_lock(&pool->lock);
  for (uint64_t seen = 0;; seen++) {
    while (pool->generation == seen && !pool->closing) pthread_cond_wait(&pool->started, &pool->lock);
    if (pool->closing) break;
    pthread_mutex_unlock(&pool->lock);
    take_tasks(pool, self->thread);
    pthread_mutex_lock(&pool->lock);
    if (--pool->busy == 0) pthread_cond_signal(&pool->ended);
  }
  pthread_mutex_unlock(&pool->lock);
  return NULL;
}

dcp_status dcp_pool_create(int32_t threads, dcp_pool **out, dcp_error *error) {
  if (threads < 1 || threads > DCP_MAX_THREADS)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "threads (%d) must be from 1 to %d", threads, DCP_MAX_THREADS);
  dcp_pool *pool = calloc(1, sizeof *pool + (size_t)(threads - 1) * sizeof(worker));
  if (!pool) return DCP_ERR_MEMORY;
  pool->process = getpid();
  pthread_mutex_init(&pool->lock, NULL);
  pthread_cond_init(&pool->started, NULL);
  pthread_cond_init(&pool->ended, NULL);
  for (; pool->helpers < threads - 1; pool->helpers++) {
    worker *w = &pool->workers[pool->helpers];
    *w = (worker){.pool = pool, .thread = pool->helpers + 1};
    if (pthread_create(&w->handle, NULL, serve, w) != 0) {
      dcp_pool_destroy(pool);
      return DCP_FAIL(error, DCP_ERR_SYSTEM, "the system refused to start %d threads", threads);
    }
  }
  *out = pool;
  return DCP_OK;
}

void dcp_pool_destroy(dcp_pool *pool) {
  if (!pool || pool->process != getpid()) {
    free(pool);
    return;
  }
  pthread_mutex_lock(&pool->lock);
  pool->closing = true;
  pthread_cond_broadcast(&pool->started);
  pthread_mutex_unlock(&pool->lock);
  for (int32_t i = 0; i < pool->helpers; i++) pthread_join(pool->workers[i].handle, NULL);
  pthread_cond_destroy(&pool->ended);
  pthread_cond_destroy(&pool->started);
  pthread_mutex_destroy(&pool->lock);
  free(pool);
}

void dcp_pool_run(dcp_pool *pool, int64_t count, dcp_task task, void *job) {
  if (!pool || pool->helpers == 0 || count <= 1 || pool->process != getpid()) {
    for (int64_t i = 0; i < count; i++) task(job, i, 0);
    return;
  }
  pthread_mutex_lock(&pool->lock);
  pool->task = task;
  pool->job = job;
  pool->count = count;
  atomic_store(&pool->next, 0);
  pool->busy = pool->helpers;
  pool->generation++;
  pthread_cond_broadcast(&pool->started);
  pthread_mutex_unlock(&pool->lock);
  take_tasks(pool, 0);
  pthread_mutex_lock(&pool->lock);
  while (pool->busy > 0) pthread_cond_wait(&pool->ended, &pool->lock);
  pthread_mutex_unlock(&pool->lock);
}
