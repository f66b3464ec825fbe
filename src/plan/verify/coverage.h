/* Decides exactly whether two sums of slices hold the same pairs, in time that does not depend on their area.
 *
 * Taking differences along keys, queries, diagonals and heads turns a slice into a few weighted points, and
 * loses nothing. So the sums are equal if and only if all their points cancel. */
#ifndef DCP_PLAN_VERIFY_COVERAGE_H
#define DCP_PLAN_VERIFY_COVERAGE_H

#include "core/sort.h"
#include "mask/slice.h"

typedef struct dcp_coverage {
  dcp_arena *arena;
  int32_t heads;
  DCP_LIST(dcp_keyed) points; /* the index is the weight */
  int64_t settled;
} dcp_coverage;

/* Adds `weight` to each pair of a tight slice, for heads [h0, h1). Positions are at most DCP_MAX_TOKENS. */
dcp_status dcp_coverage_add(dcp_coverage *c, const dcp_slice *slice, int32_t h0, int32_t h1, int64_t weight);

typedef struct dcp_coverage_gap {
  int64_t q, k, head, weight;
} dcp_coverage_gap;

/* The first pair whose weights do not add up to 0. If there is none, the gap's weight is 0. */
dcp_status dcp_coverage_check(dcp_coverage *c, dcp_coverage_gap *gap);

#endif
