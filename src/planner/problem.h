/* What is to be planned: the caller's input, checked, and the numbers that follow from it. */
#ifndef DCP_PLANNER_PROBLEM_H
#define DCP_PLANNER_PROBLEM_H

#include "plan/plan.h"
#include "planner/cost/cluster.h"
#include "planner/tuning.h"

typedef struct dcp_problem {
  dcp_arena arena;
  const dcp_batch *batch;
  dcp_operator op;
  dcp_cluster cluster;
  dcp_plan_options options;
  int32_t devices, nodes;
  dcp_topology topology;
  int64_t *quota;        /* [devices] tokens, when they are spread evenly */
  int64_t spare_tokens;  /* that a device may hold beyond its quota */
  int64_t max_tokens;    /* of a device, in a plan of "auto" */
  double token_seconds;  /* of the other layers */
  int64_t scratch_bytes; /* the bound for "auto" */
  /* By pass and side, for one token and head: what a device that borrows it receives, and sends back. */
  double fetch_bytes[2][2], return_bytes[2][2];
  double pair_seconds[2];                                         /* by pass, for one head */
  double intra_byte_seconds, node_byte_seconds, nic_byte_seconds; /* a byte on each kind of link */
} dcp_problem;

/* Clear `problem->arena` afterwards, also if this fails. */
dcp_status dcp_problem_init(dcp_problem *problem, const dcp_batch *batch, const dcp_operator *op,
                            const dcp_cluster *cluster, const dcp_plan_options *options, dcp_error *error);

/* Whether these counts, by device, keep to the options' limits on tokens. */
bool dcp_problem_allows(const dcp_problem *problem, const int64_t *tokens);

/* Both ways and in both passes, for one borrowed token and head. */
static inline double dcp_round_trip_bytes(const dcp_problem *p, int side) {
  return p->fetch_bytes[0][side] + p->fetch_bytes[1][side] + p->return_bytes[0][side] +
         p->return_bytes[1][side];
}

/* Of one pair of one head, in both passes. */
static inline double dcp_pair_seconds(const dcp_problem *p) {
  return p->pair_seconds[DCP_FORWARD] + p->pair_seconds[DCP_BACKWARD];
}

/* The pairs of a tight slice, and what its edges cost, in pairs. */
static inline double dcp_slice_work(const dcp_problem *p, const dcp_slice *s) {
  return (double)dcp_slice_pairs(s) + p->cluster.edge_pairs * (double)(s->q1 - s->q0 + s->k1 - s->k0);
}

/* One attention instruction. GPU kernels give each block of queries to a processor in the forward pass, and
 * each block of keys in the backward pass, so with too few of them some processors are idle. With very
 * few, kernels split them. */
static inline double dcp_attention_seconds(const dcp_problem *p, int pass, const dcp_work *work) {
  const dcp_cluster *c = &p->cluster;
  const double edges = work->rows[DCP_QUERIES] + work->rows[DCP_KEYS] + work->band_rows;
  const double pairs = work->pairs + c->edge_pairs * edges;
  const double rows = dcp_fmax(work->rows[pass == DCP_FORWARD ? DCP_QUERIES : DCP_KEYS], 1);
  return c->launch_seconds + work->tiles * c->tile_seconds +
         pairs * p->pair_seconds[pass] * dcp_fmin(dcp_fmax(c->fill_rows / rows, 1), DCP_MAX_FILL_SLOWDOWN);
}

/* One reduction or copy instruction, if there is anything to read and write. */
static inline double dcp_memory_seconds(const dcp_problem *p, double bytes) {
  return bytes > 0 ? p->cluster.launch_seconds + bytes / (1e9 * p->cluster.memory_gbs) : 0;
}

static inline double dcp_plan_seconds(const dcp_plan *plan) {
  return plan->info.predicted_seconds[DCP_FORWARD] + plan->info.predicted_seconds[DCP_BACKWARD];
}

/* What the other layers take if tokens are even. */
static inline double dcp_even_token_seconds(const dcp_problem *p) {
  return p->token_seconds * (double)p->batch->tokens / p->devices;
}

/* Of two plans the faster is better; or the smaller, if one needs more scratch than `bound`. */
static inline bool dcp_is_better(double seconds, int64_t scratch_bytes, const dcp_plan *than, int64_t bound) {
  const int64_t mine = dcp_max(scratch_bytes, bound), theirs = dcp_max(than->info.scratch_bytes, bound);
  return mine < theirs || (mine == theirs && seconds < dcp_plan_seconds(than));
}

#endif
