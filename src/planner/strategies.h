/* The strategies. Each enters its placements in a contest. */
#ifndef DCP_PLANNER_STRATEGIES_H
#define DCP_PLANNER_STRATEGIES_H

#include "planner/contest.h"

typedef enum dcp_strategy {
  DCP_AUTO,
  DCP_HYPERGRAPH,
  DCP_RING,
  DCP_ZIGZAG,
  DCP_ULYSSES,
  DCP_USP,
  DCP_ALLGATHER,
  DCP_HYBRID,
  DCP_PACKED,
  DCP_DOCUMENT,
  DCP_STRATEGIES
} dcp_strategy;

/* The one that the options name. */
dcp_status dcp_find_strategy(const dcp_problem *problem, dcp_strategy *strategy, dcp_error *error);

/* Any but DCP_AUTO, which is built on this. */
dcp_status dcp_enter_strategy(dcp_contest *contest, dcp_strategy strategy);

dcp_status dcp_enter_hypergraph(dcp_contest *contest);
/* From DCP_RING to DCP_ALLGATHER. */
dcp_status dcp_enter_static(dcp_contest *contest, dcp_strategy strategy);
dcp_status dcp_enter_hybrid(dcp_contest *contest);
dcp_status dcp_enter_packed(dcp_contest *contest);
dcp_status dcp_enter_document(dcp_contest *contest);

/* Batches with equal lengths and different masks, and the layers that have each. */
typedef struct dcp_mask_set {
  const dcp_batch *const *batches;
  const double *layers;
  int32_t count;
} dcp_mask_set;

/* The placement of "packed", and about the time of all those layers with it. That is infinite if it does not
 * keep to the limits on tokens. */
dcp_status dcp_pack_sequences(const dcp_problem *problem, const dcp_mask_set *masks, dcp_placement *placement,
                              double *seconds);

/* From DCP_RING to DCP_ALLGATHER: the closed form of the best mesh. */
dcp_status dcp_estimate_static(const dcp_problem *problem, dcp_strategy strategy, double *seconds,
                               dcp_error *error);

#endif
