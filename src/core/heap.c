#include "core/heap.h"

dcp_status dcp_heap_init(dcp_heap *heap, dcp_arena *arena, int64_t ids) {
  heap->count = 0;
  DCP_TRY(DCP_NEW(arena, heap->entries, ids + 1));
  return DCP_NEW(arena, heap->place, ids);
}

static void put(dcp_heap *heap, int32_t at, dcp_heap_entry entry) {
  heap->entries[at] = entry;
  heap->place[entry.id] = at;
}

/* Moves the hole at `at` to where `entry` belongs. */
static void settle(dcp_heap *heap, int32_t at, dcp_heap_entry entry) {
  const dcp_heap_entry *entries = heap->entries;
  for (; at > 1 && entries[at / 2].priority < entry.priority; at /= 2) put(heap, at, entries[at / 2]);
  for (int32_t child = 2 * at; child <= heap->count; at = child, child *= 2) {
    child += child < heap->count && entries[child + 1].priority > entries[child].priority;
    if (entries[child].priority <= entry.priority) break;
    put(heap, at, entries[child]);
  }
  put(heap, at, entry);
}

void dcp_heap_set(dcp_heap *heap, int32_t id, double priority) {
  settle(heap, heap->place[id] ? heap->place[id] : ++heap->count, (dcp_heap_entry){priority, id});
}

int32_t dcp_heap_pop(dcp_heap *heap) {
  const int32_t top = heap->entries[1].id;
  if (--heap->count > 0) settle(heap, 1, heap->entries[heap->count + 1]);
  heap->place[top] = 0;
  return top;
}

void dcp_heap_clear(dcp_heap *heap) {
  for (; heap->count > 0; heap->count--) heap->place[heap->entries[heap->count].id] = 0;
}
