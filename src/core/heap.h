/* A priority queue of the numbers 0 to n - 1, with the highest priority first. */
#ifndef DCP_CORE_HEAP_H
#define DCP_CORE_HEAP_H

#include "core/arena.h"

typedef struct dcp_heap_entry {
  double priority;
  int32_t id;
} dcp_heap_entry;

typedef struct dcp_heap {
  dcp_heap_entry *entries; /* from index 1, which is the top */
  int32_t *place;          /* by id; 0 if it is not in the queue */
  int32_t count;
} dcp_heap;

dcp_status dcp_heap_init(dcp_heap *heap, dcp_arena *arena, int64_t ids);
/* Adds `id`, or changes its priority. */
void dcp_heap_set(dcp_heap *heap, int32_t id, double priority);
int32_t dcp_heap_pop(dcp_heap *heap);
void dcp_heap_clear(dcp_heap *heap);

#endif
