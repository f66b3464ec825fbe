/* What every strategy decides: who holds each token, and who computes each tile. */
#ifndef DCP_PLANNER_PLACEMENT_H
#define DCP_PLANNER_PLACEMENT_H

#include "planner/problem.h"

/* Zero is empty. Fill `spans` and `tiles`, in any order. Clear `arena` afterwards. */
typedef struct dcp_placement {
  dcp_arena arena;
  dcp_spans spans;
  dcp_placed_tiles tiles;
  DCP_LIST(dcp_mesh) meshes; /* of a static scheme: one for all sequences, or one for each */
  double min_overhead;       /* seconds that its traffic is known to add to the compute */
} dcp_placement;

static inline dcp_status dcp_place_tokens(dcp_placement *p, int64_t sequence, int64_t start, int64_t end,
                                          int32_t device) {
  const dcp_span span = {.start = start, .end = end, .sequence = (int32_t)sequence, .device = device};
  return start < end ? DCP_PUSH(&p->arena, p->spans, span) : DCP_OK;
}

static inline dcp_status dcp_place_tile(dcp_placement *p, dcp_placed_tile tile) {
  return tile.q0 < tile.q1 && tile.k0 < tile.k1 ? DCP_PUSH(&p->arena, p->tiles, tile) : DCP_OK;
}

/* Gives a device some tokens, and all the work of their queries. */
static inline dcp_status dcp_place_rows(const dcp_problem *problem, dcp_placement *p, int64_t sequence,
                                        int64_t start, int64_t end, int32_t device) {
  DCP_TRY(dcp_place_tokens(p, sequence, start, end, device));
  return dcp_place_tile(p, (dcp_placed_tile){start, end, 0, problem->batch->sequences.items[sequence].length,
                                             (int32_t)sequence, device, 0, problem->op.heads});
}

#endif
