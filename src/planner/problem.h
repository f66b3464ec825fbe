/* What is to be planned: the caller's input, checked, and the numbers that follow from it. */
#ifndef DCP_PLANNER_PROBLEM_H
#define DCP_PLANNER_PROBLEM_H

#include "plan/plan.h"
#include "planner/cost/cluster.h"

typedef struct dcp_problem {
  dcp_arena arena;
  const dcp_batch *batch;
  dcp_operator op;
  dcp_cluster cluster;
  dcp_plan_options options;
  int32_t devices, nodes;
  int32_t *node_of;      /* [devices] */
  int32_t *by_node;      /* [devices] sorted by node */
  int32_t *node_start;   /* [nodes + 1] into by_node */
  int64_t *quota;        /* [devices] tokens, when they are spread evenly */
  int64_t spare_tokens;  /* that a device may hold beyond its quota */
  int64_t scratch_bytes; /* the bound for "auto" */
  /* By pass and side, for one token and head: what a device that borrows it receives, and sends back. */
  double fetch_bytes[2][2], return_bytes[2][2];
  double pair_seconds[2]; /* by pass, for one head */
} dcp_problem;

/* Clear `problem->arena` afterwards, also if this fails. */
dcp_status dcp_problem_init(dcp_problem *problem, const dcp_batch *batch, const dcp_operator *op,
                            const dcp_cluster *cluster, const dcp_plan_options *options, dcp_error *error);

/* Whether a layout keeps to the options' limits on tokens. */
bool dcp_problem_allows(const dcp_problem *problem, const dcp_layout *layout);

static inline int32_t dcp_node_size(const dcp_problem *p, int64_t node) {
  return p->node_start[node + 1] - p->node_start[node];
}

/* Links are numbered by device, for traffic inside a node, and then by node. */
static inline int32_t dcp_link_of(const dcp_problem *p, int32_t device, bool between_nodes) {
  return between_nodes ? p->devices + p->node_of[device] : device;
}

/* Both ways and in both passes, for one borrowed token and head. */
static inline double dcp_round_trip_bytes(const dcp_problem *p, int side) {
  return p->fetch_bytes[0][side] + p->fetch_bytes[1][side] + p->return_bytes[0][side] +
         p->return_bytes[1][side];
}

/* The pairs of a tight slice, and what its edges cost, in pairs. */
static inline double dcp_slice_work(const dcp_problem *p, const dcp_slice *s) {
  return (double)dcp_slice_pairs(s) + p->cluster.edge_pairs * (double)(s->q1 - s->q0 + s->k1 - s->k0);
}

static inline double dcp_tile_seconds(const dcp_problem *p, int pass, const dcp_tile *tile, int32_t heads) {
  const dcp_slice slice = dcp_tile_slice(tile);
  return dcp_slice_work(p, &slice) * heads * p->pair_seconds[pass] + p->cluster.tile_seconds;
}

#endif
