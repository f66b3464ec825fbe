/* Device memory. Its addresses are ones that no process can have, so the host faults if it reads them. They
 * hold the number of the allocation, by which every access is checked. New memory holds NaN. */
#include "machine.h"
#include <stdlib.h>
#include <string.h>

enum { OFFSET_BITS = 34, SLOTS = 1 << 14 };
static const uint64_t MARK = UINT64_C(0xdc) << 48, MOST_BYTES = UINT64_C(1) << 32;

typedef struct allocation {
  char *bytes;
  size_t size;
  int gpu;
} allocation;

static allocation slots[SLOTS];
static uint64_t next_slot;

static allocation *slot_of(const void *address) {
  const uint64_t slot = ((uintptr_t)address - MARK) >> OFFSET_BITS;
  return slot < SLOTS && slots[slot].bytes ? &slots[slot] : NULL;
}

static uint64_t offset_of(const void *address) { return (uintptr_t)address % (UINT64_C(1) << OFFSET_BITS); }

void *reach_memory(int gpu, const void *address, size_t bytes) {
  const allocation *a = slot_of(address);
  return a && a->gpu == gpu && offset_of(address) + bytes <= a->size ? a->bytes + offset_of(address) : NULL;
}

cudaError_t cudaMalloc(void **memory, size_t bytes) {
  const cudaError_t code = begin_call();
  count_blocking_call();
  if (code != cudaSuccess) return end_call(code);
  for (int tries = 0; slots[next_slot % SLOTS].bytes; next_slot++)
    if (++tries > SLOTS) return end_call(cudaErrorMemoryAllocation);
  char *real = bytes <= MOST_BYTES ? malloc(bytes) : NULL;
  if (!real) return end_call(cudaErrorMemoryAllocation);
  slots[next_slot % SLOTS] = (allocation){memset(real, 0xff, bytes), bytes, current_gpu()};
  const uint64_t address = MARK + (next_slot++ % SLOTS << OFFSET_BITS);
  memcpy(memory, &address, sizeof address);
  the.live_objects++;
  return end_call(cudaSuccess);
}

cudaError_t cudaMallocAsync(void **memory, size_t bytes, cudaStream_t stream) {
  (void)stream;
  return cudaMalloc(memory, bytes);
}

static void dispose(const void *memory) {
  allocation *a = slot_of(memory);
  if (!a || offset_of(memory) != 0) misuse("freeing what is not an allocation");
  free(a->bytes);
  a->bytes = NULL;
  the.live_objects--;
}

cudaError_t cudaFree(void *memory) {
  pthread_mutex_lock(&the.lock);
  count_blocking_call();
  await_gpu(current_gpu());
  if (memory) dispose(memory);
  return end_call(cudaSuccess);
}

typedef struct errand {
  task task;
  void *device, *host;
  size_t bytes;
  char staged[]; /* what an upload read at its call */
} errand;

static void run_disposal(task *self, int gpu, dcp_random *random) {
  (void)gpu;
  (void)random;
  dispose(((errand *)self)->device);
}

cudaError_t cudaFreeAsync(void *memory, cudaStream_t stream) {
  pthread_mutex_lock(&the.lock);
  count_blocking_call();
  errand *e = zeroed(sizeof *e);
  *e = (errand){{NULL, run_disposal}, memory};
  queue_task(stream, &e->task);
  return end_call(cudaSuccess);
}

static void run_copy(task *self, int gpu, dcp_random *random) {
  errand *e = (errand *)self;
  void *real = reach_memory(gpu, e->device, e->bytes);
  (void)random;
  if (the.failed) return;
  if (!real) misuse("a copy of %zu bytes lies outside its GPU's memory", e->bytes);
  memcpy(e->host ? e->host : real, e->host ? real : e->staged, e->bytes);
}

cudaError_t cudaMemcpyAsync(void *to, const void *from, size_t bytes, enum cudaMemcpyKind kind,
                            cudaStream_t stream) {
  const cudaError_t code = begin_call();
  const bool uploads = kind == cudaMemcpyHostToDevice;
  count_blocking_call(); /* with memory that is not pinned */
  if (code != cudaSuccess) return end_call(code);
  errand *e = zeroed(sizeof *e + (uploads ? bytes : 0));
  *e = (errand){{NULL, run_copy}, uploads ? to : (void *)from, uploads ? NULL : to, bytes};
  if (uploads) memcpy(e->staged, from, bytes);
  queue_task(stream, &e->task);
  return end_call(cudaSuccess);
}

cudaError_t cudaPointerGetAttributes(struct cudaPointerAttributes *attributes, const void *pointer) {
  const cudaError_t code = begin_call();
  const allocation *a = slot_of(pointer);
  *attributes =
      (struct cudaPointerAttributes){a ? cudaMemoryTypeDevice : cudaMemoryTypeUnregistered, a ? a->gpu : -2};
  return end_call(code);
}
