/* Streams run late, and in any order that their events allow. A GPU's thread starts only when the host asks
 * whether a stream is done, or after a long while, and then draws among the streams that can go on. */
#include "core/clock.h"
#include "machine.h"
#include <stdlib.h>

static const double LONGEST_DELAY = 0.05;
enum { HIGH_PRIORITY = -1 };

struct emulated_stream {
  int gpu, priority;
  bool destroyed;
  task *first, *last;
  int64_t queued, done;
  cudaStream_t next;
};

/* It has happened once `stream` has done `tasks`. */
struct emulated_event {
  int gpu;
  cudaStream_t stream;
  int64_t tasks, queries;
};

typedef struct gpu_state {
  struct emulated_stream standard; /* the default one, and the head of the list */
  cudaStream_t retired;            /* events may still name them */
  bool has_thread, urged;
  int64_t unfinished;
} gpu_state;

static gpu_state gpus[MOST_GPUS];

static cudaStream_t draw_stream(gpu_state *g, dcp_random *random) {
  cudaStream_t drawn = NULL;
  int64_t ready = 0;
  for (cudaStream_t s = &g->standard; s; s = s->next) {
    while (s->next && s->next->destroyed && !s->next->first) {
      cudaStream_t old = s->next;
      s->next = old->next;
      old->next = g->retired;
      g->retired = old;
    }
    if (s->first && (!s->first->is_ready || s->first->is_ready(s->first)) &&
        dcp_random_below(random, ++ready) == 0)
      drawn = s;
  }
  return drawn;
}

static void *serve(void *state) {
  gpu_state *g = state;
  const int gpu = (int)(g - gpus);
  dcp_random random = {dcp_mix(first_seed()) + (uint64_t)gpu};
  pthread_mutex_lock(&the.lock);
  for (;;) {
    while (!g->unfinished) pthread_cond_wait(&the.changed, &the.lock);
    const struct timespec until = dcp_timespec(dcp_now() + LONGEST_DELAY);
    while (!g->urged && pthread_cond_clockwait(&the.changed, &the.lock, CLOCK_MONOTONIC, &until) == 0)
      continue;
    while (g->unfinished) {
      cudaStream_t s = draw_stream(g, &random);
      if (!s) {
        pthread_cond_wait(&the.changed, &the.lock);
        continue;
      }
      task *t = s->first;
      if (t->run) t->run(t, gpu, &random);
      s->first = t->next;
      s->done++;
      g->unfinished--;
      free(t);
      pthread_cond_broadcast(&the.changed);
    }
    g->urged = false;
  }
  return NULL;
}

static cudaStream_t stream_of(cudaStream_t stream) {
  if (stream && (stream->destroyed || stream->gpu != current_gpu()))
    misuse("a stream is destroyed, or not of the current GPU");
  return stream ? stream : &gpus[current_gpu()].standard;
}

void queue_task(cudaStream_t stream, task *t) {
  cudaStream_t s = stream_of(stream);
  gpu_state *g = &gpus[current_gpu()];
  pthread_t thread;
  if (!g->has_thread && (pthread_create(&thread, NULL, serve, g) != 0 || pthread_detach(thread) != 0))
    misuse("cannot start a thread");
  g->has_thread = true;
  *(s->first ? &s->last->next : &s->first) = t;
  s->last = t;
  s->queued++;
  g->unfinished++;
  pthread_cond_broadcast(&the.changed);
}

static void urge(int gpu) {
  if (gpus[gpu].urged || !gpus[gpu].unfinished) return;
  gpus[gpu].urged = true;
  pthread_cond_broadcast(&the.changed);
}

void await_gpu(int gpu) {
  for (urge(gpu); gpus[gpu].unfinished;) pthread_cond_wait(&the.changed, &the.lock);
}

cudaError_t cudaDeviceGetStreamPriorityRange(int *least, int *greatest) {
  *least = 0;
  *greatest = HIGH_PRIORITY;
  return end_call(begin_call());
}

cudaError_t cudaStreamCreateWithPriority(cudaStream_t *stream, unsigned flags, int priority) {
  const cudaError_t code = begin_call();
  if (flags != cudaStreamNonBlocking) misuse("a stream that waits for the default one is not emulated");
  if (code != cudaSuccess) return end_call(code);
  cudaStream_t head = stream_of(NULL);
  *stream = zeroed(sizeof **stream);
  **stream = (struct emulated_stream){.gpu = current_gpu(), .priority = priority, .next = head->next};
  head->next = *stream;
  the.live_objects++;
  return end_call(cudaSuccess);
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t *stream, unsigned flags) {
  return cudaStreamCreateWithPriority(stream, flags, 0);
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  pthread_mutex_lock(&the.lock);
  if (!stream) misuse("the default stream cannot be destroyed");
  stream_of(stream)->destroyed = true;
  the.live_objects--;
  return end_call(cudaSuccess);
}

/* A failure shows once the work has ended, since a real one would have ended it. */
static cudaError_t state_of(bool done) {
  return !done ? cudaErrorNotReady : the.failed ? cudaErrorLaunchFailure : cudaSuccess;
}

cudaError_t cudaStreamQuery(cudaStream_t stream) {
  pthread_mutex_lock(&the.lock);
  count_blocking_call(); /* the host would ask only in order to wait */
  urge(current_gpu());
  return end_call(state_of(!stream_of(stream)->first));
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  const cudaError_t code = begin_call();
  count_blocking_call();
  for (urge(current_gpu()); stream_of(stream)->first;) pthread_cond_wait(&the.changed, &the.lock);
  return end_call(code == cudaSuccess ? state_of(true) : code);
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t *event, unsigned flags) {
  const cudaError_t code = begin_call();
  if (flags != cudaEventDisableTiming) misuse("an event with timing is not emulated");
  if (code != cudaSuccess) return end_call(code);
  *event = zeroed(sizeof **event);
  (*event)->gpu = current_gpu();
  the.live_objects++;
  return end_call(cudaSuccess);
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  pthread_mutex_lock(&the.lock);
  if (!event) misuse("an event is NULL");
  free(event);
  the.live_objects--;
  return end_call(cudaSuccess);
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  const cudaError_t code = begin_call();
  if (event->gpu != current_gpu()) misuse("an event is recorded on a stream of another GPU");
  if (code == cudaSuccess)
    *event = (struct emulated_event){event->gpu, stream_of(stream), stream_of(stream)->queued};
  return end_call(code);
}

static bool has_happened(const struct emulated_event *event) {
  return !event->stream || event->stream->done >= event->tasks;
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
  pthread_mutex_lock(&the.lock);
  if (++event->queries > 3) urge(event->gpu); /* the host is waiting for it */
  return end_call(state_of(has_happened(event) || the.faults.events_seem_done));
}

typedef struct waiting {
  task task;
  struct emulated_event event; /* as it was at the call: recording it again changes nothing */
} waiting;

static bool wait_is_over(task *self) { return has_happened(&((waiting *)self)->event); }

/* After a failure this still queues, so that memory is freed in order and a test can look for leaks. */
cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned flags) {
  const cudaError_t code = begin_call();
  if (flags != 0 || !event) misuse("a wait has flags, or no event");
  const bool ignored = !stream                             ? the.faults.kernels_do_not_wait
                       : stream->priority == HIGH_PRIORITY ? the.faults.transfers_do_not_wait
                                                           : the.faults.others_do_not_wait;
  if (code == cudaErrorUnknown || ignored) return end_call(code == cudaErrorUnknown ? code : cudaSuccess);
  waiting *w = zeroed(sizeof *w);
  *w = (waiting){{wait_is_over}, *event};
  queue_task(stream, &w->task);
  return end_call(cudaSuccess);
}
