/* The strategies. Each makes a plan that lacks only its batch, names and hash. */
#ifndef DCP_PLANNER_STRATEGIES_H
#define DCP_PLANNER_STRATEGIES_H

#include "planner/placement.h"

typedef enum dcp_strategy {
  DCP_AUTO,
  DCP_HYPERGRAPH,
  DCP_RING,
  DCP_ZIGZAG,
  DCP_ULYSSES,
  DCP_USP,
  DCP_ALLGATHER,
  DCP_HYBRID,
  DCP_STRATEGIES
} dcp_strategy;

/* Names its method in the plan. */
dcp_status dcp_plan_auto(const dcp_problem *problem, dcp_plan **plan, dcp_error *error);

/* The paper's placement. */
dcp_status dcp_place_hypergraph(const dcp_problem *problem, dcp_placement *placement, dcp_error *error);

/* From DCP_RING to DCP_ALLGATHER. */
dcp_status dcp_plan_static(const dcp_problem *problem, dcp_strategy strategy, dcp_plan **plan,
                           dcp_error *error);
/* Without making the plan: a time that it is unlikely to beat, and about how many tiles it has. */
dcp_status dcp_estimate_static(const dcp_problem *problem, dcp_strategy strategy, double *seconds,
                               double *tiles, dcp_error *error);

dcp_status dcp_plan_hybrid(const dcp_problem *problem, dcp_plan **plan, dcp_error *error);

#endif
