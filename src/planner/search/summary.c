#include "planner/search/summary.h"

#include "core/sort.h"
#include "planner/tuning.h"
#include <assert.h>

static uint64_t column_order(const void *item) {
  const dcp_slice *s = item;
  return (uint64_t)s->k0 << 32 | (uint64_t)s->q0;
}

/* Takes the rows of the slice whose keys outweigh its queries most, if they do so by a margin. */
static void choose_wide(const dcp_problem *p, const dcp_slice *slices, int64_t count, dcp_summary *out) {
  const double query_cost = DCP_WIDE_MARGIN * dcp_round_trip_bytes(p, DCP_QUERIES) * p->op.heads /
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

static dcp_status keep(dcp_arena *arena, const dcp_slice *slices, int64_t count, int side, dcp_summary *out) {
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
      if (count == DCP_EXACT_SLICES) return -1;
      dcp_slice_columns(&whole, whole.k0, k, &slices[count++]);
      dcp_slice_columns(&whole, k, whole.k1, &slices[i]);
    }
  }
  return count;
}

/* `*fits` is false, and nothing is kept, if the summary would have too many slices. */
static dcp_status summarise_exactly(dcp_arena *arena, const dcp_slice *slices, int64_t count,
                                    dcp_summary *out, bool *fits) {
  dcp_slice ordinary[DCP_EXACT_SLICES], wide[DCP_EXACT_SLICES], part;
  int64_t ordinaries = 0, wides = 0;
  *fits = false;
  for (const dcp_slice *s = slices; s < slices + count; s++) {
    if (ordinaries + 2 > DCP_EXACT_SLICES || wides == DCP_EXACT_SLICES) return DCP_OK;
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

static dcp_status tabulate_work(const dcp_problem *p, dcp_arena *arena, const dcp_slice *slices,
                                int64_t count, int64_t length, dcp_summary *out) {
  const int64_t step = dcp_ceil_div(length, dcp_min(DCP_WORK_STEPS, count));
  double *work;
  dcp_slice part;
  DCP_TRY(DCP_NEW(arena, work, length / step + 3));
  for (const dcp_slice *s = slices; s < slices + count; s++) {
    const int64_t first = (uint32_t)s->q0 / (uint32_t)step;
    if (s->q1 <= (first + 1) * step) {
      work[first + 1] += dcp_slice_work(p, s);
      continue;
    }
    const double per_pair = dcp_slice_work(p, s) / (double)dcp_slice_pairs(s);
    for (int64_t i = first; dcp_slice_rows(s, i * step, (i + 1) * step, &part); i++)
      work[i + 1] += per_pair * (double)dcp_slice_pairs(&part);
  }
  /* The last step may be short: stretch it, so that its rows keep their density. */
  if (length % step) work[length / step + 1] *= (double)step / (double)(length % step);
  for (int64_t i = 0; i < length / step + 2; i++) work[i + 1] += work[i];
  *out = (dcp_summary){.work_before = work, .step = step};
  return DCP_OK;
}

/* Grows `hull`, which may be empty, until it holds `s` too. */
static void enclose(dcp_slice *hull, const dcp_slice *s) {
  *hull = hull->q0 == hull->q1 ? *s : (dcp_slice){dcp_min(hull->q0, s->q0), dcp_max(hull->q1, s->q1),
                                                  dcp_min(hull->k0, s->k0), dcp_max(hull->k1, s->k1),
                                                  dcp_min(hull->lo, s->lo), dcp_max(hull->hi, s->hi)};
}

/* Lays a grid over the mask, and encloses the pairs of each run of used cells in a column. A hull has a band
 * too, so a thin diagonal stays thin. */
static dcp_status enclose_pairs(dcp_arena *arena, const dcp_slice *slices, int64_t count, int64_t length,
                                dcp_summary *out) {
  const uint32_t side = (uint32_t)dcp_ceil_div(length, DCP_GRID_CELLS);
  dcp_slice cells[DCP_GRID_CELLS][DCP_GRID_CELLS] = {0}; /* by keys, then queries */
  dcp_slice hulls[DCP_GRID_CELLS * DCP_GRID_CELLS], rows, part;
  for (const dcp_slice *s = slices; s < slices + count; s++)
    for (int64_t q = (uint32_t)s->q0 / side; q * side < s->q1; q++) {
      dcp_slice_rows(s, q * side, (q + 1) * side, &rows);
      for (int64_t k = (uint32_t)rows.k0 / side; k * side < rows.k1; k++) {
        dcp_slice_columns(&rows, k * side, (k + 1) * side, &part);
        enclose(&cells[k][q], &part);
      }
    }
  int64_t kept = 0;
  for (int k = 0; k < DCP_GRID_CELLS; k++)
    for (int q = 0; q < DCP_GRID_CELLS; q++) {
      if (cells[k][q].q1 == 0) continue;
      if (q == 0 || cells[k][q - 1].q1 == 0) hulls[kept++] = cells[k][q];
      enclose(&hulls[kept - 1], &cells[k][q]);
    }
  assert(kept > 0);
  return keep(arena, hulls, kept, DCP_KEYS, out);
}

dcp_status dcp_summaries_add(dcp_summaries *all, dcp_arena *arena, const dcp_batch *batch, double layers) {
  DCP_TRY(DCP_NEW(arena, all->of[all->masks], batch->sequences.count));
  all->layers[all->masks] = layers;
  all->pairs[all->masks] = (double)batch->pairs;
  for (int64_t i = 0; i < batch->sequences.count; i++) {
    dcp_summary *summary = &all->of[all->masks][i];
    int64_t count;
    const dcp_slice *slices = dcp_batch_slices(batch, i, &count);
    bool fits = false;
    if (count <= DCP_EXACT_SLICES) choose_wide(all->problem, slices, count, summary);
    if (count <= 1 && summary->wide_end == 0) {
      *summary = (dcp_summary){.slices[DCP_KEYS] = slices, .count[DCP_KEYS] = count};
      continue;
    }
    if (count <= DCP_EXACT_SLICES) DCP_TRY(summarise_exactly(arena, slices, count, summary, &fits));
    if (fits) continue;
    DCP_TRY(tabulate_work(all->problem, arena, slices, count, batch->sequences.items[i].length, summary));
    DCP_TRY(enclose_pairs(arena, slices, count, batch->sequences.items[i].length, summary));
  }
  all->masks++;
  return DCP_OK;
}

static double work_before(const dcp_summary *s, int64_t row) {
  const double *before = s->work_before + row / s->step;
  return before[0] + (before[1] - before[0]) * (double)(row % s->step) / (double)s->step;
}

double dcp_summary_work(const dcp_problem *p, const dcp_summary *s, int side, int64_t start, int64_t end) {
  if (side == DCP_KEYS && s->work_before) return work_before(s, end) - work_before(s, start);
  double work = 0;
  dcp_slice part;
  for (int64_t i = 0; i < s->count[side]; i++)
    if (dcp_slice_rows(&s->slices[side][i], start, end, &part)) work += dcp_slice_work(p, &part);
  return work;
}

double dcp_summaries_work(const dcp_summaries *all, int64_t sequence, int side, int64_t start, int64_t end) {
  double work = 0;
  for (int32_t m = 0; m < all->masks; m++)
    work += all->layers[m] * dcp_summary_work(all->problem, &all->of[m][sequence], side, start, end);
  return work;
}
