/* Launches, and their limits. */
#include "machine.h"
#include <string.h>

enum { MOST_KERNELS = 32 };

/* The shared memory that each kernel may take, on each GPU. */
static struct allowance {
  const void *function;
  int bytes;
} allowances[MOST_GPUS][MOST_KERNELS];

static struct allowance *allowance_of(const void *function) {
  struct allowance *a = allowances[current_gpu()];
  while (a->function && a->function != function)
    if (++a == allowances[current_gpu()] + MOST_KERNELS) misuse("there are too many kernels");
  if (!a->function) *a = (struct allowance){function, DEFAULT_SHARED_BYTES};
  return a;
}

cudaError_t cudaFuncSetAttribute(const void *function, enum cudaFuncAttribute attribute, int value) {
  const cudaError_t code = begin_call();
  if (attribute != cudaFuncAttributeMaxDynamicSharedMemorySize || value > MOST_SHARED_BYTES)
    misuse("a kernel asks for %d bytes of shared memory, and there are %d", value, MOST_SHARED_BYTES);
  if (code == cudaSuccess) allowance_of(function)->bytes = value;
  return end_call(code);
}

cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessor(int *blocks, const void *function, int threads,
                                                          size_t shared_bytes) {
  const cudaError_t code = begin_call();
  *blocks = threads == DCP_CUDA_THREADS && shared_bytes <= (size_t)allowance_of(function)->bytes ? 2 : 0;
  return end_call(code);
}

typedef struct launched {
  task task;
  kernel_launch launch;
} launched;

static void run_launch(task *self, int gpu, dcp_random *random) {
  char why[sizeof the.failure];
  if (the.failed) return;
  pthread_mutex_unlock(&the.lock);
  const bool good = run_kernel(&((launched *)self)->launch, gpu, random, why);
  pthread_mutex_lock(&the.lock);
  if (!good && !the.failed) memcpy(the.failure, why, sizeof why);
  the.failed |= !good;
}

cudaError_t cudaLaunchKernel(const void *function, dim3 blocks, dim3 threads, void **arguments,
                             size_t shared_bytes, cudaStream_t stream) {
  _Static_assert(sizeof(dcp_cuda_launch) <= 4096, "a kernel's arguments are limited");
  const cudaError_t code = begin_call();
  if (blocks.x < 1 || blocks.x > INT32_MAX || blocks.y != 1 || blocks.z != 1 ||
      threads.x != DCP_CUDA_THREADS || threads.y != 1 || threads.z != 1)
    misuse("a launch has %u blocks of %u threads", blocks.x, threads.x);
  if (shared_bytes > (size_t)allowance_of(function)->bytes)
    misuse("a launch takes %zu bytes of shared memory without leave", shared_bytes);
  if (code != cudaSuccess) return end_call(code);
  launched *l = zeroed(sizeof *l);
  *l = (launched){{NULL, run_launch},
                  {NULL, *(const dcp_cuda_launch *)arguments[0], blocks.x, (uint32_t)shared_bytes}};
  memcpy(&l->launch.function, &function, sizeof function);
  queue_task(stream, &l->task);
  the.launches++;
  return end_call(cudaSuccess);
}
