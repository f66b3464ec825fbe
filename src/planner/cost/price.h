/* Predicts the time of a schedule without lowering it, and chooses when each device does its local work. */
#ifndef DCP_PLANNER_COST_PRICE_H
#define DCP_PLANNER_COST_PRICE_H

#include "planner/problem.h"

typedef enum dcp_local_order {
  DCP_LOCAL_FIRST,       /* in round 0 */
  DCP_LOCAL_AFTER_FETCH, /* in round 1, so that it hides nothing */
  DCP_LOCAL_IN_GAPS,     /* in the rounds in which the device would wait */
  DCP_LOCAL_BEST         /* first or in the gaps, whichever is faster */
} dcp_local_order;

/* Zero is empty. */
typedef struct dcp_price {
  dcp_arena arena;
  double seconds[2], layer_seconds;
  int64_t bytes[2], inter_node_bytes[2], messages[2];
  int64_t transfers, scratch_bytes;
  int64_t *workspace_bytes; /* [devices] */
  dcp_local_steps local_steps;
} dcp_price;

/* Clear `price->arena` afterwards, also if this fails. */
dcp_status dcp_price_schedule(const dcp_problem *problem, const dcp_schedule *schedule, dcp_local_order order,
                              dcp_price *price, dcp_error *error);

/* Makes the price, and its local steps, those of the plan. */
dcp_status dcp_plan_adopt(dcp_plan *plan, const dcp_price *price);

/* Both in one step. */
dcp_status dcp_plan_price(const dcp_problem *problem, dcp_plan *plan, dcp_local_order order,
                          dcp_error *error);

/* Both passes' compute on the busiest device. No schedule of this placement is faster. */
double dcp_compute_floor(const dcp_problem *problem, const dcp_schedule *schedule);
/* The same for the whole layer. */
double dcp_layer_floor(const dcp_problem *problem, const dcp_schedule *schedule);

static inline double dcp_device_pairs(const dcp_device_work *work) {
  return work->local.pairs + work->remote_pairs[0] + work->remote_pairs[1];
}

#endif
