/* The CPU back end's state, shared by its instructions. */
#ifndef DCP_BACKEND_CPU_CPU_H
#define DCP_BACKEND_CPU_CPU_H

#include "backend/cpu/kernels.h"
#include "core/pool.h"
#include <stdatomic.h>

typedef struct dcp_cpu {
  dcp_backend table;
  dcp_isa isa;
  dcp_pool *pool;
  int32_t threads;
} dcp_cpu;

/* One chunk of queries, for one KV head: the unit of work of a thread. */
typedef struct dcp_cpu_item {
  int32_t block, row, rows, kv_head;
  int32_t first_tile, tiles;
  /* In backward, the key block and row up to which it has added its gradients. */
  atomic_int_least64_t progress;
} dcp_cpu_item;

typedef struct dcp_cpu_thread {
  float *scratch;
  dcp_slice *slices; /* the current item's, in one key block */
  int64_t *elders;   /* items before the current one that may still run */
  int64_t elder_count, next_elder;
} dcp_cpu_thread;

/* All that a context's passes need. */
typedef struct dcp_cpu_prepared {
  dcp_arena arena;
  const dcp_kernels *kernels;
  dcp_cpu_item *items;
  dcp_cpu_thread *threads;
} dcp_cpu_prepared;

/* Lists the items of an attention instruction, if `items` is not NULL, and returns their number. */
int64_t dcp_cpu_list_items(const dcp_kernels *kernels, const dcp_operator *op, const dcp_program *program,
                           int pass, const dcp_instruction *instruction, dcp_cpu_item *items);

dcp_status dcp_cpu_attention(void *self, void *prepared, const dcp_frame *frame,
                             const dcp_instruction *instruction, dcp_error *error);
dcp_status dcp_cpu_reduce(void *self, void *prepared, const dcp_frame *frame,
                          const dcp_instruction *instruction, dcp_error *error);
dcp_status dcp_cpu_copy(void *self, void *prepared, const dcp_frame *frame,
                        const dcp_instruction *instruction, dcp_error *error);

/* The array at a ref, with `width` values per head. */
static inline dcp_array dcp_resolve(const dcp_frame *frame, const dcp_ref *ref, int64_t width) {
  const dcp_tensor *t = &frame->buffers[ref->buffer];
  const int64_t bytes = dcp_dtype_bytes(ref->dtype);
  if (ref->buffer == DCP_BUFFER_WORKSPACE)
    return (dcp_array){(char *)t->data + ref->offset, ref->pitch, width * bytes, ref->dtype};
  dcp_array array = {t->data, t->token_stride * bytes, t->head_stride * bytes, ref->dtype};
  array.data = dcp_array_at(&array, ref->offset, ref->head);
  return array;
}

#endif
