/* Routers decide how rows reach the devices that need them. The static schemes bring their own. */
#ifndef DCP_PLANNER_SCHEDULE_ROUTERS_H
#define DCP_PLANNER_SCHEDULE_ROUTERS_H

#include "planner/schedule/schedule.h"

/* Spreads the transfers over as many rounds as is fastest and keeps scratch within its bound. A row crosses
 * to a node once, and is relayed there. The plan may still be past the bound, if nothing helps. */
dcp_status dcp_schedule_pipelined(const dcp_problem *problem, const dcp_placement *placement, dcp_plan **plan,
                                  dcp_error *error);

/* The paper's schedule in divisions (its section 4.3), for tiles that are single blocks. */
dcp_status dcp_schedule_divisions(const dcp_problem *problem, const dcp_placement *placement, dcp_plan **plan,
                                  dcp_error *error);

static inline double dcp_plan_seconds(const dcp_plan *plan) {
  return plan->info.predicted_seconds[DCP_FORWARD] + plan->info.predicted_seconds[DCP_BACKWARD];
}

/* Keeps in `*best` the faster of two plans, or the smaller if one needs more scratch than `bound`, and
 * releases the other. `*best` may be NULL. True if `plan` won. */
static inline bool dcp_keep_better(dcp_plan **best, dcp_plan *plan, int64_t bound) {
  const int64_t mine = dcp_max(plan->info.scratch_bytes, bound);
  const int64_t theirs = *best ? dcp_max((*best)->info.scratch_bytes, bound) : INT64_MAX;
  const bool wins =
      !*best || mine < theirs || (mine == theirs && dcp_plan_seconds(plan) < dcp_plan_seconds(*best));
  dcp_plan_release(wins ? *best : plan);
  if (wins) *best = plan;
  return wins;
}

#endif
