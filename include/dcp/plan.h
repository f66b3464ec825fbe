/* The operator, the cluster, layouts and plans. Part of <dcp/dcp.h>.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_PLAN_H
#define DCP_PLAN_H

#include "batch.h"

#ifdef __cplusplus
extern "C" {
#endif

/* ---- The operator and the cluster ---- */

typedef enum dcp_dtype { DCP_FP32 = 0, DCP_BF16 = 1, DCP_FP16 = 2 } dcp_dtype;

/* Query head h reads KV head h / (heads / kv_heads). */
typedef struct dcp_operator {
  size_t size;
  int32_t heads;         /* default 8 */
  int32_t kv_heads;      /* default 2 */
  int32_t head_dim;      /* of queries and keys; default 128 */
  int32_t value_dim;     /* 0, the default, means head_dim */
  int32_t dtype;         /* a dcp_dtype; default DCP_BF16 */
  int32_t fp32_partials; /* send partial results in fp32 and not in `dtype`; default 0 */
} dcp_operator;

DCP_API void dcp_operator_init(dcp_operator *op, size_t size);

/* Convert between fp32 and a tensor's type, rounding to nearest even. */
DCP_API void dcp_from_fp32(dcp_dtype dtype, const float *from, void *to, int64_t count);
DCP_API void dcp_to_fp32(dcp_dtype dtype, const void *from, float *to, int64_t count);

/* The devices, and the rates from which the planner predicts time (docs/planner.md). */
typedef struct dcp_cluster {
  size_t size;
  int32_t devices;          /* default 1 */
  int32_t devices_per_node; /* device d is on node d / devices_per_node; 0, the default, means one node */
  const int32_t *nodes;     /* or, if not NULL, [devices] labels that are equal within a node */
  double forward_tflops;    /* of one device, counting unmasked pairs only */
  double backward_tflops;
  double memory_gbs;         /* bytes read plus written by copies and reductions */
  double intra_node_gbs;     /* per device, each way */
  double inter_node_gbs;     /* per node, each way */
  double intra_node_latency; /* seconds per message */
  double inter_node_latency;
  double launch_seconds; /* per instruction */
  double tile_seconds;   /* per tile */
  double edge_pairs;     /* each query and key that an instruction touches costs this many pairs */
  double overlap_share;  /* 0 to 1: of two overlapped activities, this share of the shorter still shows */
  /* For each of these, 0 leaves the effect out. */
  double round_seconds; /* the host's time to issue a round of messages: no such round is shorter */
  double fill_rows; /* rows times heads that fill the device; a launch with fewer is up to 3 times slower */
  double nics_per_node; /* one device reaches only inter_node_gbs / nics_per_node */
  double link_groups;   /* groups like this one that share a node's link, as under tensor parallelism */
} dcp_cluster;

/* One device with the rates of the "p4de" preset. */
DCP_API void dcp_cluster_init(dcp_cluster *cluster, size_t size);
/* Sets the rates, and not the shape, to those of "p4de" (A100), "h100" or "b200". */
DCP_API dcp_status dcp_cluster_preset(dcp_cluster *cluster, const char *name, dcp_error *error);

/* ---- Layouts and plans ---- */

/* Which device holds each token. Immutable. A device stores its tokens in batch order. */
typedef struct dcp_layout dcp_layout;

/* Tokens [start, end) of a sequence are on `device`, from row `row` of its tensors. */
typedef struct dcp_span {
  int64_t start, end, row;
  int32_t sequence, device;
} dcp_span;

typedef enum dcp_effort { DCP_EFFORT_LOW = 0, DCP_EFFORT_DEFAULT = 1, DCP_EFFORT_HIGH = 2 } dcp_effort;

typedef struct dcp_plan_options {
  size_t size;
  const char *strategy;     /* a name from dcp_strategy_name; NULL, the default, means "auto" */
  const dcp_layout *layout; /* if not NULL, tokens stay where this puts them */
  int32_t effort;           /* a dcp_effort */
  int32_t threads;          /* that plan; default 1. The plan does not depend on it. */
  /* How far a device's tokens may exceed the mean, as a share of it. With 0, the default, counts differ
   * by one at most. */
  double token_imbalance;
  /* Each device's tokens are a multiple of this; default 1. If the batch's are not, one device holds
   * the remainder too. */
  int64_t token_multiple;
  /* The most workspace that a device may need. With 0, the default, "auto" aims at a bound that grows
   * only with the tokens per device, and other strategies take what they need. */
  int64_t scratch_bytes;
  /* The paper's settings, for "hypergraph". */
  int64_t block_tokens;        /* default 2048 */
  int64_t divisions;           /* default 4 */
  double inter_node_imbalance; /* default 0.4 */
  double intra_node_imbalance; /* default 0.1 */
  /* What the model's other layers, such as recurrent ones, send for each cut: a place where a sequence goes
   * on on another device. For both passes and each layer of attention; default 0. It counts in the choice
   * of a layout, and not in a plan's figures. */
  int64_t cut_bytes;
  /* The FLOPs of the model's other layers for each token and layer of attention, in both passes. They run at
   * `forward_tflops`. If not 0, "auto" minimises `layer_seconds`, and leaves tokens uneven where that is
   * faster: up to `max_tokens`, and up to `token_imbalance` unless that is 0. Default 0. */
  double token_flops;
  int64_t max_tokens; /* that a device may hold; 0, the default, sets no bound */
} dcp_plan_options;

DCP_API void dcp_plan_options_init(dcp_plan_options *options, size_t size);

/* The strategies' names, for index 0, 1, ... and then NULL. */
DCP_API const char *dcp_strategy_name(int32_t index);

/* A layout that the caller chooses. The spans, in any order, hold each token once; `row` is ignored. */
DCP_API dcp_status dcp_layout_create(const dcp_batch *batch, int32_t devices, const dcp_span *spans,
                                     int64_t count, dcp_layout **layout, dcp_error *error);

/* One layout for `count` batches with equal lengths and different masks, chosen for the sum of their
 * times, each weighted by its number of layers. Pass it to dcp_plan_create with each batch and with the
 * same options. */
DCP_API dcp_status dcp_layout_search(const dcp_batch *const *batches, const double *layers, int32_t count,
                                     const dcp_operator *op, const dcp_cluster *cluster,
                                     const dcp_plan_options *options, dcp_layout **layout, dcp_error *error);

DCP_API void dcp_layout_destroy(dcp_layout *layout);
/* Sorted by sequence and start. */
DCP_API const dcp_span *dcp_layout_spans(const dcp_layout *layout, int64_t *count);
/* -1 if there is no such device. */
DCP_API int64_t dcp_layout_tokens(const dcp_layout *layout, int32_t device);

/* What every device does in both passes. Immutable, counted by references and safe to share between
 * threads. It keeps its own copy of all that it was made from. */
typedef struct dcp_plan dcp_plan;

typedef enum dcp_pass { DCP_FORWARD = 0, DCP_BACKWARD = 1 } dcp_pass;

/* `options` may be NULL. A strategy that cannot apply gives DCP_ERR_UNSUPPORTED and says why. */
DCP_API dcp_status dcp_plan_create(const dcp_batch *batch, const dcp_operator *op, const dcp_cluster *cluster,
                                   const dcp_plan_options *options, dcp_plan **plan, dcp_error *error);
DCP_API dcp_plan *dcp_plan_retain(dcp_plan *plan);
DCP_API void dcp_plan_release(dcp_plan *plan);

/* The time of both passes under "ring", "zigzag", "ulysses", "usp" or "allgather", in closed form, for plans
 * too large to make. It takes work to be even and tiles to cost nothing, so it is mostly too low. Under
 * "auto" it is a lower bound: no plan with even tokens is predicted faster. */
DCP_API dcp_status dcp_plan_estimate(const dcp_batch *batch, const dcp_operator *op,
                                     const dcp_cluster *cluster, const dcp_plan_options *options,
                                     double *seconds, dcp_error *error);

typedef struct dcp_plan_info {
  size_t size;
  const char *strategy; /* as asked for */
  const char *method;   /* what made the placement: "search", or a strategy's name */
  uint64_t hash;        /* of all that the instructions follow from */
  int32_t devices, nodes;
  double predicted_seconds[2]; /* by dcp_pass */
  int64_t bytes[2];            /* in all messages */
  int64_t inter_node_bytes[2];
  int64_t messages[2];
  int64_t scratch_bytes;    /* the largest workspace */
  double compute_imbalance; /* the busiest device's pairs over the mean */
  double token_imbalance;   /* the fullest device's tokens over the mean */
  double layer_seconds;     /* both passes and `token_flops`, which a saved plan does not keep */
} dcp_plan_info;

/* Fills `info`, or zeroes it if `size` is not its sizeof. Pointers that these accessors give live as long as
 * the plan. */
DCP_API void dcp_plan_describe(const dcp_plan *plan, dcp_plan_info *info, size_t size);
DCP_API const dcp_batch *dcp_plan_batch(const dcp_plan *plan);
DCP_API const dcp_operator *dcp_plan_operator(const dcp_plan *plan);
DCP_API const dcp_layout *dcp_plan_layout(const dcp_plan *plan);
/* The node of each device, numbered from 0 in order of first appearance. */
DCP_API const int32_t *dcp_plan_nodes(const dcp_plan *plan);
/* The workspace that `device` needs for either pass; -1 if there is no such device. */
DCP_API int64_t dcp_plan_workspace_bytes(const dcp_plan *plan, int32_t device);

/* `device` computes the unmasked pairs of query heads [h0, h1), these queries and these keys. */
typedef struct dcp_placed_tile {
  int64_t q0, q1, k0, k1;
  int32_t sequence, device, h0, h1;
} dcp_placed_tile;

DCP_API const dcp_placed_tile *dcp_plan_placement(const dcp_plan *plan, int64_t *count);

/* Proves that each unmasked pair is computed once and reaches the result, that nothing is read before it
 * is there or overwritten in use, that all accesses are in bounds, that sends match receives, and that
 * no rank can deadlock even if sends are not buffered. */
DCP_API dcp_status dcp_plan_verify(const dcp_plan *plan, dcp_error *error);

/* The saved form is versioned and checksummed, and the same on all machines. */
DCP_API int64_t dcp_plan_saved_bytes(const dcp_plan *plan);
DCP_API dcp_status dcp_plan_save(const dcp_plan *plan, void *data, int64_t capacity, dcp_error *error);
/* Reads and verifies the plan at the start of `data`. Saved plans may follow one another: the next
 * starts after `*used` bytes. `used` may be NULL. */
DCP_API dcp_status dcp_plan_load(const void *data, int64_t bytes, int64_t *used, dcp_plan **plan,
                                 dcp_error *error);

#ifdef __cplusplus
}
#endif

#endif
