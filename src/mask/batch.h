/* A batch: its sequences, and their masks as disjoint tight slices. */
#ifndef DCP_MASK_BATCH_H
#define DCP_MASK_BATCH_H

#include "mask/slice.h"

typedef struct dcp_sequence {
  int64_t length, pairs;
  int64_t first_slice, slices;
} dcp_sequence;

struct dcp_batch {
  dcp_arena arena;
  DCP_LIST(dcp_sequence) sequences;
  dcp_slices slices; /* each sequence's are sorted by q0 */
  /* For slice i > 0 of a sequence, the largest q1 of slices [i, i + lowest bit of i). A search skips
   * such a group in one step when all of it ends before the rows it wants. */
  DCP_LIST(int64_t) reach;
  int64_t tokens, pairs;
};

/* Checks that one more sequence of this length fits the limits. */
dcp_status dcp_batch_admit(const dcp_batch *batch, int64_t length, dcp_error *error);

/* Appends an admitted sequence. The slices lie inside it, are disjoint, and may be loose or empty. */
dcp_status dcp_batch_append(dcp_batch *batch, int64_t length, const dcp_slice *slices, int64_t count,
                            dcp_error *error);

dcp_status dcp_batch_clone(const dcp_batch *batch, dcp_batch **clone);

/* Rewrites tight slices as disjoint ones with the same union. Grows `slices` in `arena`. */
dcp_status dcp_slices_make_disjoint(dcp_arena *arena, dcp_slices *slices, dcp_error *error);

/* Walks the parts of a sequence's mask that lie in a window. */
typedef struct dcp_mask_walk {
  const dcp_slice *slices;
  const int64_t *reach;
  int64_t next, count;
  dcp_slice window;
} dcp_mask_walk;

static inline dcp_mask_walk dcp_mask_begin(const dcp_batch *batch, int64_t sequence, dcp_slice window) {
  const dcp_sequence *s = &batch->sequences.items[sequence];
  if (s->slices == 0) return (dcp_mask_walk){0};
  return (dcp_mask_walk){batch->slices.items + s->first_slice, batch->reach.items + s->first_slice, 0,
                         s->slices, window};
}

static inline bool dcp_mask_next(dcp_mask_walk *walk, dcp_slice *part) {
  while (walk->next < walk->count && walk->slices[walk->next].q0 < walk->window.q1) {
    const int64_t i = walk->next;
    const bool skip = i > 0 && walk->reach[i] <= walk->window.q0;
    walk->next += skip ? i & -i : 1;
    if (!skip && dcp_slice_meet(&walk->slices[i], &walk->window, part)) return true;
  }
  return false;
}

#endif
