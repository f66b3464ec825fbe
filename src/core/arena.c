#include "core/arena.h"

#include <stdalign.h>
#include <stdlib.h>

typedef struct dcp_arena_piece {
  alignas(max_align_t) struct dcp_arena_piece *older;
  struct dcp_arena_piece *newer;
} piece;

static bool piece_bytes(int64_t count, size_t item_bytes, size_t *bytes) {
  return count >= 0 && !__builtin_mul_overflow((size_t)count, item_bytes, bytes) &&
         !__builtin_add_overflow(*bytes, sizeof(piece), bytes);
}

/* Makes a piece's neighbours point at it. */
static void *attach(dcp_arena *arena, piece *p) {
  if (p->older) p->older->newer = p;
  *(p->newer ? &p->newer->older : &arena->newest) = p;
  return p + 1;
}

void *dcp_arena_array(dcp_arena *arena, int64_t count, size_t item_bytes) {
  size_t bytes;
  piece *p = piece_bytes(count, item_bytes, &bytes) ? calloc(1, bytes) : NULL;
  if (!p) return NULL;
  p->older = arena->newest;
  return attach(arena, p);
}

void *dcp_arena_grow(dcp_arena *arena, void *items, int64_t *capacity, int64_t wanted, size_t item_bytes) {
  const int64_t count = dcp_max(dcp_max(wanted, 2 * *capacity), 8);
  size_t bytes;
  if (!piece_bytes(count, item_bytes, &bytes)) return items;
  piece *p = realloc(items ? (piece *)items - 1 : NULL, bytes);
  if (!p) return items;
  if (!items) *p = (piece){.older = arena->newest};
  *capacity = count;
  return attach(arena, p);
}

void dcp_arena_clear(dcp_arena *arena) {
  while (arena->newest) {
    piece *p = arena->newest;
    arena->newest = p->older;
    free(p);
  }
}
