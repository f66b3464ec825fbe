/* The geometry of one slice. Everything is in closed form, so nothing costs time per token. */
#ifndef DCP_MASK_SLICE_H
#define DCP_MASK_SLICE_H

#include "core/arena.h"

typedef DCP_LIST(dcp_slice) dcp_slices;

/* A bound that no position or diagonal reaches, and on which sums cannot overflow. */
#define DCP_FAR (4 * DCP_MAX_TOKENS)

static inline dcp_slice dcp_box(int64_t q0, int64_t q1, int64_t k0, int64_t k1) {
  return (dcp_slice){q0, q1, k0, k1, -DCP_FAR, DCP_FAR};
}

static inline dcp_slice dcp_causal_box(int64_t q0, int64_t q1, int64_t k0, int64_t k1) {
  return (dcp_slice){q0, q1, k0, k1, -DCP_FAR, 0};
}

/* Moves each bound in until it touches a pair. False if the slice has none. */
static inline bool dcp_slice_tighten(dcp_slice *s) {
  if (s->q0 >= s->q1 || s->k0 >= s->k1 || s->lo > s->hi) return false;
  s->q0 = dcp_max(s->q0, s->k0 - s->hi);
  s->q1 = dcp_min(s->q1, s->k1 - s->lo);
  if (s->q0 >= s->q1) return false;
  s->k0 = dcp_max(s->k0, s->q0 + s->lo);
  s->k1 = dcp_min(s->k1, s->q1 + s->hi);
  s->lo = dcp_max(s->lo, s->k0 - (s->q1 - 1));
  s->hi = dcp_min(s->hi, (s->k1 - 1) - s->q0);
  return true;
}

/* The tight slice of the pairs in both. False if there are none. */
static inline bool dcp_slice_meet(const dcp_slice *a, const dcp_slice *b, dcp_slice *both) {
  *both = (dcp_slice){dcp_max(a->q0, b->q0), dcp_min(a->q1, b->q1), dcp_max(a->k0, b->k0),
                      dcp_min(a->k1, b->k1), dcp_max(a->lo, b->lo), dcp_min(a->hi, b->hi)};
  return dcp_slice_tighten(both);
}

static inline bool dcp_slice_rows(const dcp_slice *s, int64_t q0, int64_t q1, dcp_slice *part) {
  const dcp_slice rows = dcp_box(q0, q1, 0, DCP_FAR);
  return dcp_slice_meet(s, &rows, part);
}

static inline bool dcp_slice_columns(const dcp_slice *s, int64_t k0, int64_t k1, dcp_slice *part) {
  const dcp_slice columns = dcp_box(0, DCP_FAR, k0, k1);
  return dcp_slice_meet(s, &columns, part);
}

/* 1 + 2 + ... + n. */
static inline int64_t dcp_triangle(int64_t n) { return n > 0 ? (int64_t)((uint64_t)(n * (n + 1)) / 2) : 0; }

/* Of a tight slice: its rectangle, less the two corners that the band cuts off. */
static inline int64_t dcp_slice_pairs(const dcp_slice *s) {
  return (s->q1 - s->q0) * (s->k1 - s->k0) - dcp_triangle(s->k1 - 1 - s->q0 - s->hi) -
         dcp_triangle(s->lo - (s->k0 - (s->q1 - 1)));
}

static inline dcp_slice dcp_tile_slice(const dcp_tile *t) {
  return (dcp_slice){t->q0, t->q1, t->k0, t->k1, t->lo, t->hi};
}

/* The same pairs, with queries and keys renumbered by adding `dq` and `dk`. */
static inline dcp_slice dcp_slice_shift(const dcp_slice *s, int64_t dq, int64_t dk) {
  return (dcp_slice){s->q0 + dq, s->q1 + dq, s->k0 + dk, s->k1 + dk, s->lo + dk - dq, s->hi + dk - dq};
}

/* The rows of a tight slice that both of its diagonals cut. */
static inline int64_t dcp_slice_band_rows(const dcp_slice *s) {
  return dcp_max(dcp_min(s->q1, s->k1 - 1 - s->hi) - dcp_max(s->q0, s->k0 + 1 - s->lo), 0);
}

#endif
