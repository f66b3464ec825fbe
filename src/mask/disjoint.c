/* Turns overlapping slices into disjoint ones, by a sweep down the rows. */
#include "core/sort.h"
#include "mask/batch.h"

/* A few tenths of a second. A block-sparse mask with a thousand blocks in each row needs less. */
static const int64_t MAX_COMPARISONS = INT64_C(1) << 27;

typedef struct sweep {
  dcp_arena *arena;
  dcp_slices done, open; /* disjoint slices: all so far, and those that reach the current row */
  dcp_slices pieces, rest;
  int64_t comparisons;
} sweep;

/* Appends a \ b, for b inside a. Each of b's six bounds in turn cuts one piece off. */
static dcp_status subtract(sweep *w, dcp_slice a, const dcp_slice *b) {
  dcp_slice off[6];
  off[0] = a, off[0].q1 = a.q0 = b->q0;
  off[1] = a, off[1].q0 = a.q1 = b->q1;
  off[2] = a, off[2].k1 = a.k0 = b->k0;
  off[3] = a, off[3].k0 = a.k1 = b->k1;
  off[4] = a, off[4].hi = b->lo - 1;
  off[5] = a, off[5].lo = b->hi + 1;
  for (int i = 0; i < 6; i++)
    if (dcp_slice_tighten(&off[i])) DCP_TRY(DCP_PUSH(w->arena, w->rest, off[i]));
  return DCP_OK;
}

static dcp_status remove_from_pieces(sweep *w, const dcp_slice *taken) {
  w->rest.count = 0;
  DCP_EACH (piece, w->pieces) {
    dcp_slice both;
    DCP_TRY(dcp_slice_meet(piece, taken, &both) ? subtract(w, *piece, &both)
                                                : DCP_PUSH(w->arena, w->rest, *piece));
  }
  w->comparisons += 4 * w->pieces.count;
  const dcp_slices swap = w->pieces;
  w->pieces = w->rest;
  w->rest = swap;
  return DCP_OK;
}

static dcp_status insert(sweep *w, const dcp_slice *s) {
  w->pieces.count = 0;
  DCP_TRY(DCP_PUSH(w->arena, w->pieces, *s));
  for (int64_t i = 0; i < w->open.count && w->comparisons++ <= MAX_COMPARISONS; i++) {
    dcp_slice *other = &w->open.items[i];
    if (other->q1 <= s->q0) {
      *other = w->open.items[--w->open.count];
      i--;
    } else if (other->k0 < s->k1 && s->k0 < other->k1) {
      DCP_TRY(remove_from_pieces(w, other));
    }
  }
  DCP_EACH (piece, w->pieces) {
    DCP_TRY(DCP_PUSH(w->arena, w->done, *piece));
    DCP_TRY(DCP_PUSH(w->arena, w->open, *piece));
  }
  return DCP_OK;
}

static uint64_t first_row(const void *item) { return (uint64_t)((const dcp_slice *)item)->q0; }

dcp_status dcp_slices_make_disjoint(dcp_arena *arena, dcp_slices *slices, dcp_error *error) {
  if (slices->count < 2) return DCP_OK;
  DCP_TRY(dcp_sort_by(slices->items, slices->count, sizeof *slices->items, first_row));
  sweep w = {.arena = arena};
  DCP_EACH (s, *slices) {
    DCP_TRY(insert(&w, s));
    if (w.comparisons > MAX_COMPARISONS || w.done.count > DCP_MAX_SLICES)
      return DCP_FAIL(error, DCP_ERR_LIMIT,
                      "too many of its %" PRId64 " slices share rows (the limit is %" PRId64
                      " pairs that do); merge neighbours, or give a block-sparse bitmap",
                      slices->count, MAX_COMPARISONS);
  }
  *slices = w.done;
  return DCP_OK;
}
