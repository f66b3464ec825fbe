/* What the annealing minimises. The time hangs on the busiest groups alone, so most moves would not change
 * it, and the limits on tokens would forbid most others. So both give way to an augmented Lagrangian: each
 * load costs the square of its excess over a threshold, and the thresholds are set afresh between epochs. */
#ifndef DCP_PLANNER_SEARCH_OBJECTIVE_H
#define DCP_PLANNER_SEARCH_OBJECTIVE_H

#include "planner/search/loads.h"

typedef struct dcp_account {
  dcp_load load, threshold;
  dcp_load multiplier; /* the Lagrange multipliers: seconds per unit of load */
  dcp_load change;     /* by the move that is being tried */
  int32_t mask;
  bool changed;
} dcp_account;

typedef struct dcp_objective {
  const dcp_level *level;
  dcp_account *accounts;             /* [masks][groups] */
  dcp_load stiffness[DCP_MAX_MASKS]; /* seconds per squared excess */
  dcp_load min_excess;               /* 0, except for tokens if too few count as well as too many */
  float volume_price[DCP_MAX_MASKS]; /* for every second on a link, also on one that is not the busiest */
  double piece_price;                /* seconds */
} dcp_objective;

/* With no loads yet but the groups' own work. */
dcp_status dcp_objective_init(dcp_objective *objective, const dcp_level *level, dcp_arena *arena);

/* The true time of the loads, if the sequences are cut at this many places. */
dcp_estimate dcp_objective_estimate(const dcp_objective *objective, int64_t cuts);

/* How far a typical load, and a typical count of tokens, lies above its threshold, as a share of its size. */
typedef struct dcp_softness {
  double loads, tokens;
} dcp_softness;

/* Sets the thresholds for the present loads, and takes one step of the multipliers. */
void dcp_objective_update(dcp_objective *objective, dcp_softness softness);

static inline dcp_lanes dcp_excess(const dcp_objective *o, const dcp_account *a, int half, dcp_lanes change) {
  return dcp_lanes_max(a->load.lanes[half] + change - a->threshold.lanes[half], o->min_excess.lanes[half]);
}

/* Adds what an account's `change` does to the cost, and the part of that which is linear. */
static inline void dcp_price_change(const dcp_objective *o, const dcp_account *a, dcp_lanes *cost,
                                    dcp_lanes *slope) {
  const dcp_lanes volume = o->volume_price[a->mask] * a->change.lanes[0];
  *cost += volume;
  *slope += volume;
  for (int half = 0; half < 2; half++) {
    const dcp_lanes before = dcp_excess(o, a, half, dcp_splat(0)),
                    after = dcp_excess(o, a, half, a->change.lanes[half]);
    const dcp_lanes stiffness = o->stiffness[a->mask].lanes[half];
    *cost += stiffness * (after + before) * (after - before);
    *slope += stiffness * (before + before) * a->change.lanes[half];
  }
}

#endif
