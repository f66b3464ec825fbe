#include "plan/verify/coverage.h"

enum { POSITION_BITS = 27, HEAD_BITS = 10, FEW_POINTS = 1 << 18 };
_Static_assert(DCP_MAX_TOKENS + 2 < (1 << POSITION_BITS) && DCP_MAX_HEADS <= (1 << HEAD_BITS),
               "keys must fit");

/* Sums equal points and drops those that cancel. */
static dcp_status settle(dcp_coverage *c) {
  dcp_keyed *p = c->points.items;
  DCP_TRY(dcp_sort(p, c->points.count));
  int64_t kept = 0;
  for (int64_t i = 0; i < c->points.count; i++) {
    if (kept > 0 && p[kept - 1].key == p[i].key)
      p[kept - 1].index += p[i].index;
    else
      p[kept++] = p[i];
    if (p[kept - 1].index == 0) kept--;
  }
  c->settled = c->points.count = kept;
  return DCP_OK;
}

static void add_point(dcp_coverage *c, int64_t q, int64_t k, int32_t head, int64_t weight) {
  const uint64_t key = ((uint64_t)q << POSITION_BITS | (uint64_t)k) << HEAD_BITS | (uint64_t)head;
  c->points.items[c->points.count++] = (dcp_keyed){key, weight};
}

/* One edge of a slice: in rows [q0, q1), from key `k` on, which moves by `slope` (0 or 1) per row. The
 * difference along the edge leaves its two ends, and the one along the other slope doubles each. */
static void add_edge(dcp_coverage *c, int64_t q0, int64_t q1, int64_t k, int slope, int32_t head,
                     int64_t weight) {
  if (q0 >= q1) return;
  const int64_t last = k + slope * (q1 - q0);
  add_point(c, q0, k, head, weight);
  add_point(c, q0 + 1, k + 1 - slope, head, -weight);
  add_point(c, q1, last, head, -weight);
  add_point(c, q1 + 1, last + 1 - slope, head, weight);
}

static void add_from_head(dcp_coverage *c, const dcp_slice *s, int32_t head, int64_t weight) {
  /* Row q holds keys [max(k0, q + lo), min(k1, q + hi + 1)). */
  const int64_t left = dcp_clamp(s->k0 - s->lo + 1, s->q0, s->q1);
  const int64_t right = dcp_clamp(s->k1 - s->hi - 1, s->q0, s->q1);
  add_edge(c, s->q0, left, s->k0, 0, head, weight);
  add_edge(c, left, s->q1, left + s->lo, 1, head, weight);
  add_edge(c, s->q0, right, s->q0 + s->hi + 1, 1, head, -weight);
  add_edge(c, right, s->q1, s->k1, 0, head, -weight);
}

dcp_status dcp_coverage_add(dcp_coverage *c, const dcp_slice *slice, int32_t h0, int32_t h1, int64_t weight) {
  if (c->points.count > 2 * c->settled + FEW_POINTS) DCP_TRY(settle(c));
  DCP_TRY(DCP_RESERVE(c->arena, c->points, c->points.count + 32));
  add_from_head(c, slice, h0, weight);
  if (h1 < c->heads) add_from_head(c, slice, h1, -weight);
  return DCP_OK;
}

dcp_status dcp_coverage_check(dcp_coverage *c, dcp_coverage_gap *gap) {
  DCP_TRY(settle(c));
  const dcp_keyed first = c->points.count ? c->points.items[0] : (dcp_keyed){0};
  *gap = (dcp_coverage_gap){.q = (int64_t)(first.key >> (POSITION_BITS + HEAD_BITS)),
                            .k = (int64_t)(first.key >> HEAD_BITS & ((1U << POSITION_BITS) - 1)),
                            .head = (int64_t)(first.key & ((1U << HEAD_BITS) - 1)),
                            .weight = first.index};
  return DCP_OK;
}
