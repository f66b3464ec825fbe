#include "planner/search/sketch.h"

#include "core/sort.h"

enum { MOST_SLICES = 48, MOST_WIDE = 8, GRID = 16, KNOTS = 512 };

static uint64_t column_order(const void *item) {
  const dcp_slice *s = item;
  return (uint64_t)s->k0 << 32 | (uint64_t)s->q0;
}

/* Takes the rows of the slice whose keys outweigh its queries most, if they do so twice over. */
static void choose_wide(const dcp_problem *p, const dcp_slice *slices, int64_t count, dcp_sketch *out) {
  const double query_cost = 2 * dcp_round_trip_bytes(p, DCP_QUERIES) * p->op.heads /
                            (dcp_round_trip_bytes(p, DCP_KEYS) * p->op.kv_heads);
  double best = 0;
  for (const dcp_slice *s = slices; s < slices + count; s++) {
    const double gain = (double)(s->k1 - s->k0) - query_cost * (double)(s->q1 - s->q0);
    if (gain <= best) continue;
    best = gain;
    out->wide_start = s->q0;
    out->wide_end = s->q1;
  }
}

static dcp_status keep(dcp_arena *arena, const dcp_slice *slices, int64_t count, int side, dcp_sketch *out) {
  dcp_slice *copy;
  if (count == 0) return DCP_OK;
  DCP_TRY(DCP_NEW(arena, copy, count));
  out->slices[side] = memcpy(copy, slices, (size_t)count * sizeof *copy);
  out->count[side] = count;
  return dcp_sort_by(copy, count, sizeof *copy, column_order);
}

/* Cuts slices wherever the keys of another begin or end. -1 if that makes too many. */
static int64_t cut_into_strips(dcp_slice *slices, int64_t count) {
  const int64_t original = count;
  for (int64_t edge = 0; edge < 2 * original; edge++) {
    const int64_t k = edge % 2 ? slices[edge / 2].k1 : slices[edge / 2].k0;
    for (int64_t i = 0; i < count; i++) {
      const dcp_slice whole = slices[i];
      if (k <= whole.k0 || k >= whole.k1) continue;
      if (count == MOST_SLICES) return -1;
      dcp_slice_columns(&whole, whole.k0, k, &slices[count++]);
      dcp_slice_columns(&whole, k, whole.k1, &slices[i]);
    }
  }
  return count;
}

/* `*fits` is false, and nothing is kept, if the sketch would have too many slices. */
static dcp_status sketch_exactly(dcp_arena *arena, const dcp_slice *slices, int64_t count, dcp_sketch *out,
                                 bool *fits) {
  dcp_slice ordinary[MOST_SLICES], wide[MOST_WIDE], part;
  int64_t ordinaries = 0, wides = 0;
  *fits = false;
  for (const dcp_slice *s = slices; s < slices + count; s++) {
    if (ordinaries + 2 > MOST_SLICES || wides == MOST_WIDE) return DCP_OK;
    ordinaries += dcp_slice_rows(s, 0, out->wide_start, &ordinary[ordinaries]);
    ordinaries += dcp_slice_rows(s, out->wide_end, DCP_FAR, &ordinary[ordinaries]);
    if (dcp_slice_rows(s, out->wide_start, out->wide_end, &part))
      wide[wides++] = (dcp_slice){part.k0, part.k1, part.q0, part.q1, -part.hi, -part.lo};
  }
  ordinaries = cut_into_strips(ordinary, ordinaries);
  *fits = ordinaries >= 0;
  if (!*fits) return DCP_OK;
  DCP_TRY(keep(arena, wide, wides, DCP_QUERIES, out));
  return keep(arena, ordinary, ordinaries, DCP_KEYS, out);
}

static dcp_status sketch_roughly(const dcp_problem *p, dcp_arena *arena, const dcp_slice *slices,
                                 int64_t count, int64_t length, dcp_sketch *out) {
  const int64_t cell = dcp_ceil_div(length, GRID), step = dcp_ceil_div(length, dcp_min(KNOTS, count));
  bool read[GRID][GRID + 1] = {{false}}; /* by keys, then queries */
  double *work;
  DCP_TRY(DCP_NEW(arena, work, length / step + 3));
  dcp_slice part, boxes[GRID * GRID / 2];
  for (const dcp_slice *s = slices; s < slices + count; s++) {
    const double per_pair = dcp_slice_work(p, s) / (double)dcp_slice_pairs(s);
    for (int64_t i = s->q0 / step; dcp_slice_rows(s, i * step, (i + 1) * step, &part); i++)
      work[i + 1] += per_pair * (double)dcp_slice_pairs(&part);
    for (int64_t q = s->q0 / cell; dcp_slice_rows(s, q * cell, (q + 1) * cell, &part); q++)
      for (int64_t k = part.k0 / cell; k * cell < part.k1; k++) read[k][q] = true;
  }
  /* The last step may be short: stretch it, so that its rows keep their density. */
  if (length % step) work[length / step + 1] *= (double)step / (double)(length % step);
  for (int64_t i = 0; i < length / step + 2; i++) work[i + 1] += work[i];
  int64_t kept = 0;
  for (int64_t k = 0; k < GRID; k++)
    for (int64_t q = 0, first = 0; q <= GRID; q++) {
      if (read[k][q]) continue;
      boxes[kept] =
          dcp_box(first * cell, dcp_min(q * cell, length), k * cell, dcp_min((k + 1) * cell, length));
      kept += dcp_slice_tighten(&boxes[kept]);
      first = q + 1;
      if (kept == DCP_COUNT(boxes)) break;
    }
  *out = (dcp_sketch){.work_before = work, .step = step};
  return keep(arena, boxes, kept, DCP_KEYS, out);
}

dcp_status dcp_sketches_add(dcp_sketches *all, dcp_arena *arena, const dcp_batch *batch, double layers) {
  DCP_TRY(DCP_NEW(arena, all->of[all->masks], batch->sequences.count));
  all->layers[all->masks] = layers;
  for (int64_t i = 0; i < batch->sequences.count; i++) {
    dcp_sketch *sketch = &all->of[all->masks][i];
    int64_t count;
    const dcp_slice *slices = dcp_batch_slices(batch, i, &count);
    bool fits = false;
    if (count <= MOST_SLICES) choose_wide(all->problem, slices, count, sketch);
    if (count <= 1 && sketch->wide_end == 0) {
      *sketch = (dcp_sketch){.slices[DCP_KEYS] = slices, .count[DCP_KEYS] = count};
      continue;
    }
    if (count <= MOST_SLICES) DCP_TRY(sketch_exactly(arena, slices, count, sketch, &fits));
    if (!fits)
      DCP_TRY(sketch_roughly(all->problem, arena, slices, count, batch->sequences.items[i].length, sketch));
  }
  all->masks++;
  return DCP_OK;
}

static double work_before(const dcp_sketch *s, int64_t row) {
  const double *knot = s->work_before + row / s->step;
  return knot[0] + (knot[1] - knot[0]) * (double)(row % s->step) / (double)s->step;
}

double dcp_sketch_work(const dcp_problem *p, const dcp_sketch *s, int side, int64_t start, int64_t end) {
  if (side == DCP_KEYS && s->work_before) return work_before(s, end) - work_before(s, start);
  double work = 0;
  dcp_slice part;
  for (int64_t i = 0; i < s->count[side]; i++)
    if (dcp_slice_rows(&s->slices[side][i], start, end, &part)) work += dcp_slice_work(p, &part);
  return work;
}

double dcp_sketches_work(const dcp_sketches *all, int64_t sequence, int side, int64_t start, int64_t end) {
  double work = 0;
  for (int32_t m = 0; m < all->masks; m++)
    work += all->layers[m] * dcp_sketch_work(all->problem, &all->of[m][sequence], side, start, end);
  return work;
}
