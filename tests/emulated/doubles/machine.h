/* What the doubles share. One lock guards all of it, and is let go while a kernel runs. */
#ifndef DCP_EMULATED_MACHINE_H
#define DCP_EMULATED_MACHINE_H

#include "backend/cuda/kernels.h"
#include "core/random.h"
#include "core/status.h"
#include <cuda_runtime_api.h>
#include <emulated.h>
#include <pthread.h>

/* Shared memory is limited as on sm_86, which has the least of the supported GPUs. */
enum { MOST_GPUS = 64, DEFAULT_SHARED_BYTES = 48 << 10, MOST_SHARED_BYTES = 99 << 10, FAULTY_GPU = 1 };

/* Something that a stream is to do. It is the start of a larger struct, from calloc. */
typedef struct task task;
struct task {
  bool (*is_ready)(task *self); /* may be NULL */
  void (*run)(task *self, int gpu, dcp_random *random);
  task *next;
};

typedef struct machine {
  pthread_mutex_t lock;
  pthread_cond_t changed;
  emulated_faults faults;
  int64_t calls, groups, launches, live_objects;
  bool failed;
  char failure[512];
} machine;

extern machine the;

/* machine.c */
_Noreturn void misuse(const char *format, ...) __attribute__((format(printf, 1, 2)));
void *zeroed(size_t bytes);
int gpu_count(void);
uint64_t first_seed(void);
int current_gpu(void);
void count_blocking_call(void);
/* Takes the lock. What it returns is not cudaSuccess after a failure, or if this is the call that is to fail.
 */
cudaError_t begin_call(void);
/* Lets go of the lock. */
cudaError_t end_call(cudaError_t code);
/* Without the lock. True if the site is the one that is missing. */
bool reach_site(emulated_site site);

/* streams.c, with the lock. The stream must be one of the current GPU. */
void queue_task(cudaStream_t stream, task *t);
void await_gpu(int gpu);

/* memory.c. NULL unless the bytes lie in one live allocation of that GPU. */
void *reach_memory(int gpu, const void *address, size_t bytes);

/* blocks.c, without the lock. False if the kernel broke a rule, which `why` then names. */
typedef struct kernel_launch {
  void (*function)(dcp_cuda_launch);
  dcp_cuda_launch argument;
  uint32_t blocks, shared_bytes;
} kernel_launch;
bool run_kernel(const kernel_launch *launch, int gpu, dcp_random *random, char why[512]);

#endif
