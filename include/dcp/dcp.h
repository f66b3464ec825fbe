/* DCP: dynamic context parallelism for attention.
 *
 *   1. Describe a batch (dcp_batch), the attention operator and the cluster.
 *   2. Plan it with dcp_plan_create. Equal input gives an equal plan on every machine, so each rank
 *      plans for itself.
 *   3. Bind the plan to a back end and a transport with dcp_context_create.
 *   4. Call dcp_forward and dcp_backward on every rank, with that rank's tokens.
 *
 * Conventions
 *   - A function that can fail returns a dcp_status. Its last argument, if not NULL, receives a message.
 *   - Ranges are half-open. Positions count from the start of their sequence.
 *   - A struct that starts with `size` can grow. Set it up with its _init function.
 *   - Functions that destroy or release accept NULL.
 *   - The library never prints or exits, and has no mutable global state.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_DCP_H
#define DCP_DCP_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define DCP_API __attribute__((visibility("default")))

/* ---- Status and limits ---- */

typedef enum dcp_status {
  DCP_OK = 0,
  DCP_ERR_ARGUMENT = 1,    /* a value is wrong */
  DCP_ERR_LIMIT = 2,       /* a size is past a limit of the library or of the options */
  DCP_ERR_UNSUPPORTED = 3, /* the strategy, back end or transport cannot do this */
  DCP_ERR_MEMORY = 4,
  DCP_ERR_PLAN = 5,    /* a plan is damaged, or ranks hold different plans */
  DCP_ERR_PEER = 6,    /* another rank, or the link to it, failed */
  DCP_ERR_TIMEOUT = 7, /* another rank did not answer in time */
  DCP_ERR_SYSTEM = 8
} dcp_status;

typedef struct dcp_error {
  char message[512];
} dcp_error;

/* The library's version, as "major.minor.patch". */
DCP_API const char *dcp_version(void);

#define DCP_MAX_TOKENS (INT64_C(1) << 26)    /* in one batch */
#define DCP_MAX_SEQUENCES (INT64_C(1) << 21) /* in one batch */
#define DCP_MAX_SLICES (INT64_C(1) << 22)    /* in one batch */
#define DCP_MAX_TILES (INT64_C(1) << 23)     /* in one plan */
#define DCP_MAX_DEVICES 16384
#define DCP_MAX_HEADS 1024
#define DCP_MAX_HEAD_DIM 256
#define DCP_MAX_THREADS 1024
#define DCP_MAX_MASKS 8 /* that share one layout */

/* ---- Batches and masks ---- */

/* The pairs with q0 <= q < q1, k0 <= k < k1 and lo <= k - q <= hi. */
typedef struct dcp_slice {
  int64_t q0, q1, k0, k1, lo, hi;
} dcp_slice;

/* Leaves a band open: lo = -DCP_UNBOUNDED, or hi = DCP_UNBOUNDED. */
#define DCP_UNBOUNDED INT64_MAX

/* A list of sequences, each with a length and a mask. */
typedef struct dcp_batch dcp_batch;

DCP_API dcp_status dcp_batch_create(dcp_batch **batch, dcp_error *error);
DCP_API void dcp_batch_destroy(dcp_batch *batch);

/* Each dcp_batch_add function appends one sequence, copies what it is given, and leaves the batch as it
 * was if it fails. An empty sequence keeps its index and is otherwise ignored. */

/* `mask` is "name" or "name:key=value,..."; NULL means "causal". docs/masks.md lists the names. */
DCP_API dcp_status dcp_batch_add(dcp_batch *batch, int64_t length, const char *mask, dcp_error *error);

/* The mask is the union of the slices, which may overlap. With none, no query has a key. */
DCP_API dcp_status dcp_batch_add_slices(dcp_batch *batch, int64_t length, const dcp_slice *slices,
                                        int64_t count, dcp_error *error);

/* A question followed by answers. Each answer sees the question and itself, causally. */
DCP_API dcp_status dcp_batch_add_shared_question(dcp_batch *batch, int64_t question_tokens,
                                                 const int64_t *answer_tokens, int64_t answers,
                                                 dcp_error *error);

/* Consecutive blocks. Each sees, causally, the first `sink_blocks`, the `window_blocks` before it and
 * itself. The last `test_blocks` see everything before them. */
DCP_API dcp_status dcp_batch_add_blockwise(dcp_batch *batch, const int64_t *block_tokens, int64_t blocks,
                                           int64_t sink_blocks, int64_t window_blocks, int64_t test_blocks,
                                           dcp_error *error);

/* Consecutive segments that form a forest: parents[i] is an earlier segment, or -1 for a root. Each
 * segment sees its ancestors, and itself causally. */
DCP_API dcp_status dcp_batch_add_prefix_tree(dcp_batch *batch, const int64_t *segment_tokens,
                                             const int64_t *parents, int64_t segments, dcp_error *error);

/* `ranges` is [length][ranges_per_token][2]: the keys [start, end) of each query. Ranges may be empty
 * or overlap. */
DCP_API dcp_status dcp_batch_add_ranges(dcp_batch *batch, int64_t length, const int64_t *ranges,
                                        int64_t ranges_per_token, dcp_error *error);

/* `bitmap` is [n][n] bytes with n = ceil(length / block_tokens): not zero where query block i sees key
 * block j. If `causal` is not zero, pairs with k > q are masked too. */
DCP_API dcp_status dcp_batch_add_block_sparse(dcp_batch *batch, int64_t length, int64_t block_tokens,
                                              const uint8_t *bitmap, int causal, dcp_error *error);

DCP_API int64_t dcp_batch_sequences(const dcp_batch *batch);
DCP_API int64_t dcp_batch_tokens(const dcp_batch *batch);
/* Unmasked pairs of one head. */
DCP_API int64_t dcp_batch_pairs(const dcp_batch *batch);
/* -1 if there is no such sequence. */
DCP_API int64_t dcp_batch_length(const dcp_batch *batch, int64_t sequence);
/* A sequence's mask as disjoint slices with tight bounds, sorted by q0. Valid until the batch changes. */
DCP_API const dcp_slice *dcp_batch_slices(const dcp_batch *batch, int64_t sequence, int64_t *count);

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
} dcp_cluster;

/* One device with the rates of the "p4de" preset. */
DCP_API void dcp_cluster_init(dcp_cluster *cluster, size_t size);
/* Sets the rates, and not the shape, to those of "p4de" (A100) or "h100". */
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
 * too large to make. It takes work to be even and tiles to cost nothing, so it is mostly too low. */
DCP_API dcp_status dcp_plan_estimate(const dcp_batch *batch, const dcp_operator *op,
                                     const dcp_cluster *cluster, const dcp_plan_options *options,
                                     double *seconds, dcp_error *error);

typedef struct dcp_plan_info {
  size_t size;
  const char *strategy; /* as asked for */
  const char *method;   /* what made the placement: "search", or a strategy's name */
  uint64_t hash;        /* of the operator, the layout and all instructions */
  int32_t devices, nodes;
  double predicted_seconds[2]; /* by dcp_pass */
  int64_t bytes[2];            /* in all messages */
  int64_t inter_node_bytes[2];
  int64_t messages[2];
  int64_t scratch_bytes;    /* the largest workspace */
  double compute_imbalance; /* the busiest device's pairs over the mean */
  double token_imbalance;   /* the fullest device's tokens over the mean */
} dcp_plan_info;

/* Fills `info`, of `size` bytes. Pointers that these accessors give live as long as the plan. */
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

/* ---- Instructions: read these only to inspect a plan or to write a back end ---- */

typedef enum dcp_buffer {
  DCP_BUFFER_NONE = 0,
  DCP_BUFFER_WORKSPACE = 1,
  DCP_BUFFER_Q = 2,
  DCP_BUFFER_K = 3,
  DCP_BUFFER_V = 4,
  DCP_BUFFER_O = 5,
  DCP_BUFFER_LSE = 6,
  DCP_BUFFER_DO = 7,
  DCP_BUFFER_DQ = 8,
  DCP_BUFFER_DK = 9,
  DCP_BUFFER_DV = 10,
  DCP_BUFFER_DLSE = 11,
  DCP_BUFFER_SINKS = 12,
  DCP_BUFFER_DSINKS = 13
} dcp_buffer;

/* Where an array [rows][heads][width] starts. In a tensor, at token `offset` and head `head`. In the
 * workspace, at byte `offset`, with heads side by side and rows `pitch` bytes apart. */
typedef struct dcp_ref {
  int64_t offset;
  int32_t pitch;
  uint16_t head;
  uint8_t buffer; /* a dcp_buffer */
  uint8_t dtype;  /* a dcp_dtype */
} dcp_ref;

/* Consecutive tokens of one sequence, for heads [head, head + heads).
 *
 *            forward: in   out       backward: in         out
 *   queries  q             o, lse    q, do, lse, delta    dq
 *   keys     k, v                    k, v                 dk, dv
 *
 * Outputs are fp32 sums in the workspace, with o normalised. No two blocks of an instruction share one.
 * They are added to, unless the block is `fresh`: then every row is written, touched by a tile or not. */
typedef struct dcp_block {
  int32_t rows, head, heads, fresh;
  dcp_ref in[4], out[2];
} dcp_block;

/* A slice, counted from the first rows of its two blocks, for all heads of the query block. */
typedef struct dcp_tile {
  int32_t queries, keys; /* indices into the program's blocks */
  int32_t q0, q1, k0, k1, lo, hi;
} dcp_tile;

typedef enum dcp_reduction_kind {
  DCP_REDUCE_MERGE = 0,  /* out = o, lse: the parts, weighted by their LSE */
  DCP_REDUCE_FINISH = 1, /* the same, and the sinks enter the softmax */
  DCP_REDUCE_DQ = 2,     /* out = dq: the sum of the parts */
  DCP_REDUCE_DKV = 3,    /* out = dk, dv: the sum of the parts */
  DCP_REDUCE_DELTA = 4,  /* out = delta: rowsum(dO * O) - dLSE of all the device's tokens */
  DCP_REDUCE_SINKS = 5   /* the sinks' gradient, from the LSE and the delta in the one part */
} dcp_reduction_kind;

/* Writes every row of `out`, from the parts in their order. The first part may be `out` itself. */
typedef struct dcp_reduction {
  int32_t kind; /* a dcp_reduction_kind */
  int32_t rows, head, heads, first_part, parts;
  dcp_ref out[2];
} dcp_reduction;

/* A partial result for rows [row, row + rows) of its reduction. */
typedef struct dcp_part {
  int32_t row, rows;
  dcp_ref in[2];
} dcp_part;

typedef struct dcp_copy {
  int32_t rows, heads;
  int64_t width_bytes;
  dcp_ref from, to;
} dcp_copy;

/* Bytes of the workspace to send or receive. */
typedef struct dcp_message {
  int64_t offset, bytes;
  int32_t peer, is_send;
} dcp_message;

typedef enum dcp_opcode {
  DCP_OP_ATTENTION = 0, /* of tiles, sorted by query block and then key block */
  DCP_OP_REDUCE = 1,    /* of reductions */
  DCP_OP_COPY = 2,      /* of copies */
  DCP_OP_LAUNCH = 3,    /* of messages, as one group */
  DCP_OP_WAIT = 4       /* for the last launch */
} dcp_opcode;

/* Entries [first, first + count) of the opcode's table, in one launch. An attention instruction has
 * blocks of its own: `query_blocks` from `first_block`, and then `key_blocks`. */
typedef struct dcp_instruction {
  int32_t opcode; /* a dcp_opcode */
  int32_t first, count, first_block, query_blocks, key_blocks;
} dcp_instruction;

/* One pass of one device. */
typedef struct dcp_program {
  const dcp_instruction *instructions;
  const dcp_block *blocks;
  const dcp_tile *tiles;
  const dcp_reduction *reductions;
  const dcp_part *parts;
  const dcp_copy *copies;
  const dcp_message *messages;
  int64_t instruction_count, block_count, tile_count, reduction_count, part_count, copy_count, message_count;
  int64_t workspace_bytes;
} dcp_program;

/* NULL if there is no such device or pass. */
DCP_API const dcp_program *dcp_plan_program(const dcp_plan *plan, int32_t device, dcp_pass pass);

/* ---- Back ends: where attention is computed ---- */

/* [tokens][heads][dim], with the last dimension contiguous and strides in elements. */
typedef struct dcp_tensor {
  void *data;
  int64_t tokens, heads, dim, token_stride, head_stride;
  int64_t dtype; /* a dcp_dtype */
} dcp_tensor;

static inline dcp_tensor dcp_dense(void *data, dcp_dtype dtype, int64_t tokens, int64_t heads, int64_t dim) {
  dcp_tensor tensor = {data, tokens, heads, dim, heads * dim, dim, dtype};
  return tensor;
}

/* What a back end sees of one pass. */
typedef struct dcp_frame {
  const dcp_operator *op;
  const dcp_program *program;
  const dcp_tensor *buffers; /* by dcp_buffer; `data` is NULL in one that is absent */
  void *stream;
  int32_t pass;
  float softmax_scale, softcap;
  /* A back end that computes on the host calls this about every millisecond, on the thread that called
   * it, to keep transfers moving. If it fails, the back end stops and returns that status. */
  dcp_status (*poll)(void *poll_self, dcp_error *error);
  void *poll_self;
} dcp_frame;

typedef dcp_status (*dcp_backend_step)(void *self, void *prepared, const dcp_frame *frame,
                                       const dcp_instruction *instruction, dcp_error *error);

/* A back end serves one device, and one pass at a time. */
typedef struct dcp_backend {
  size_t size;
  void *self;
  const char *name;
  /* Once per context: takes all memory that the two programs (by dcp_pass) will need. They outlive
   * `prepared`. */
  dcp_status (*prepare)(void *self, const dcp_operator *op, const dcp_program *programs, void **prepared,
                        dcp_error *error);
  void (*release)(void *self, void *prepared);
  /* The device's memory, aligned to 64 bytes. */
  dcp_status (*allocate)(void *self, int64_t bytes, void **memory, dcp_error *error);
  void (*deallocate)(void *self, void *memory);
  /* These queue one instruction on the frame's stream. They do not allocate, and sum in a fixed order. */
  dcp_backend_step attention, reduce, copy;
  void (*destroy)(void *self);
  /* The rest are NULL if the memory is the host's and instructions end before they return. */
  /* Queues a copy between the host's memory and the device's. The host's must stay until it has ended. */
  dcp_status (*transfer)(void *self, void *stream, void *to, const void *from, int64_t bytes,
                         int32_t to_device, dcp_error *error);
  /* Sets `*idle` if all that was queued on `stream` has ended. It does not block. */
  dcp_status (*query)(void *self, void *stream, int32_t *idle, dcp_error *error);
} dcp_backend;

/* `isa` is a name from dcp_cpu_isa_name. With NULL it is the value of DCP_CPU_ISA in the environment,
 * or else the best that the CPU has. Results do not depend on `threads`. */
DCP_API dcp_status dcp_backend_cpu_create(int32_t threads, const char *isa, dcp_backend **backend,
                                          dcp_error *error);
/* The instruction sets that this CPU can run, best first, for index 0, 1, ... and then NULL. */
DCP_API const char *dcp_cpu_isa_name(int32_t index);
/* Measures one core's peak, in flop/s, with the instruction that `isa` multiplies `dtype` by. */
DCP_API dcp_status dcp_cpu_measure_peak(const char *isa, dcp_dtype dtype, double seconds, double *flops,
                                        dcp_error *error);

/* On the GPU with that CUDA number, of compute capability 8.0 or later; in bf16 or fp16. A stream is a
 * cudaStream_t. Its calls make that GPU the thread's current one. DCP_ERR_UNSUPPORTED if the library was
 * built without CUDA, or there is no driver. */
DCP_API dcp_status dcp_backend_cuda_create(int32_t gpu, dcp_backend **backend, dcp_error *error);
/* Counts the GPUs, and fails in the same way if there are none. */
DCP_API dcp_status dcp_cuda_gpus(int32_t *count, dcp_error *error);

/* Destroy a back end or a transport after the contexts that use it. */
DCP_API void dcp_backend_destroy(dcp_backend *backend);

/* ---- Transports: how rows travel ---- */

/* One rank's end of a transport, used by one thread at a time. `timeout` is in seconds. */
typedef struct dcp_transport {
  size_t size;
  void *self;
  const char *name;
  int32_t rank, ranks;
  const int32_t *nodes; /* [ranks] labels for dcp_cluster, or NULL if not known */
  /* Before a pass: takes the memory for groups of up to `messages`, of `bytes` in all. */
  dcp_status (*reserve)(void *self, int64_t messages, int64_t bytes, dcp_error *error);
  /* Starts a group of messages at offsets from `base`, after what `stream` holds. One group is in flight
   * at a time, with at most one send and one receive per peer; messages between two ranks match in order.
   * Both sides give the same `label`, which a transport may check. */
  dcp_status (*launch)(void *self, void *stream, void *base, const dcp_message *messages, int64_t count,
                       uint64_t label, dcp_error *error);
  /* Orders what follows on `stream` after the group. */
  dcp_status (*wait)(void *self, void *stream, double timeout, dcp_error *error);
  /* Moves the group along without blocking. Sets `*done` if it is known to have ended. NULL if
   * messages move by themselves. */
  dcp_status (*progress)(void *self, int32_t *done, dcp_error *error);
  /* On the host, by all ranks: all[r] becomes rank r's `mine`, of `bytes` bytes. */
  dcp_status (*allgather)(void *self, const void *mine, void *all, int64_t bytes, double timeout,
                          dcp_error *error);
  /* Gives up the group in flight, and makes every rank's calls fail from now on with `reason`. */
  void (*abort)(void *self, const char *reason);
  void (*destroy)(void *self);
  /* Not 0 if it takes a GPU's memory. Otherwise a GPU's messages go by way of the host's, and the host waits
   * for the GPU in each round. */
  int64_t takes_device_memory;
} dcp_transport;

/* Fills transports[0..ranks) with ends that talk within this process, each for a thread of its own. */
DCP_API dcp_status dcp_transport_threads_create(int32_t ranks, dcp_transport **transports, dcp_error *error);

/* All ranks of the communicator call this. `communicator` points to an MPI_Comm, which is duplicated.
 * With NULL it is MPI_COMM_WORLD; MPI is then started if need be, and ended with the transport.
 * DCP_ERR_UNSUPPORTED if the library was built without MPI. */
DCP_API dcp_status dcp_transport_mpi_create(const void *communicator, double timeout,
                                            dcp_transport **transport, dcp_error *error);

/* All ranks of `host` call this, each with a GPU of its own, and later destroy it side by side. Rows travel
 * over NCCL, while `host` carries what the hosts have to say, and must outlive it. A thread watches the
 * transfers: after an error, or if none ends within the time-out, it aborts them, and the rank's next call
 * fails. DCP_ERR_UNSUPPORTED if the library was built without NCCL. */
DCP_API dcp_status dcp_transport_nccl_create(dcp_transport *host, int32_t gpu, double timeout,
                                             dcp_transport **transport, dcp_error *error);
DCP_API void dcp_transport_destroy(dcp_transport *transport);

/* ---- Running a plan ---- */

/* One rank's state for one plan. It keeps nothing between passes, so it serves any number of layers,
 * and any number of contexts may exist at once. */
typedef struct dcp_context dcp_context;

typedef struct dcp_context_options {
  size_t size;
  double timeout_seconds;   /* the longest wait for another rank; default 600 */
  int64_t caller_workspace; /* if not 0, each call brings the workspace and the context allocates none */
} dcp_context_options;

DCP_API void dcp_context_options_init(dcp_context_options *options, size_t size);

/* Takes all the memory that the passes need, and a reference to the plan. It does not communicate, but
 * if it fails it aborts the transport. `transport` may be NULL for one device, and `options` always. */
DCP_API dcp_status dcp_context_create(dcp_plan *plan, dcp_backend *backend, dcp_transport *transport,
                                      const dcp_context_options *options, dcp_context **context,
                                      dcp_error *error);
DCP_API void dcp_context_destroy(dcp_context *context);

/* This rank's tensors, in the back end's memory, with T its tokens.
 * A rank without tokens may leave them all empty. */
typedef struct dcp_call {
  size_t size;
  dcp_tensor q, k, v;    /* [T][heads][head_dim], [T][kv_heads][head_dim], [T][kv_heads][value_dim] */
  dcp_tensor o;          /* [T][heads][value_dim]; forward writes it and backward reads it */
  dcp_tensor lse;        /* [T][heads][1] in fp32, natural log, sinks included; like o */
  dcp_tensor d_o;        /* backward reads it */
  dcp_tensor dlse;       /* optional; backward reads it */
  dcp_tensor dq, dk, dv; /* backward writes them */
  const float *sinks;    /* optional [heads]: one more logit in each softmax's denominator */
  float *dsinks;         /* optional [heads]: backward writes the gradient from this rank's tokens */
  double softmax_scale;  /* NaN, the default, means 1 / sqrt(head_dim) */
  double softcap;        /* if not 0, a score s becomes softcap * tanh(s / softcap) */
  void *stream;          /* for the back end and the transport */
  void *workspace;       /* optional; aligned to 64 bytes */
  int64_t workspace_bytes;
  int64_t
      synchronous; /* if not 0, the host waits for each instruction, so that the timeline is a GPU's own */
} dcp_call;

DCP_API void dcp_call_init(dcp_call *call, size_t size);

/* All ranks call these, in the same order. They allocate nothing. Before a context's first pass the ranks
 * compare their plans and check their tensors; if that fails, all get an error and the transport stays
 * usable. Any later failure aborts the transport, so that no rank is left waiting. */
DCP_API dcp_status dcp_forward(dcp_context *context, const dcp_call *call, dcp_error *error);
DCP_API dcp_status dcp_backward(dcp_context *context, const dcp_call *call, dcp_error *error);

/* On a GPU, the passes only queue their work. This waits until `stream` has done it, and says whether it or a
 * transfer failed meanwhile. On a CPU it returns at once. */
DCP_API dcp_status dcp_context_wait(dcp_context *context, void *stream, dcp_error *error);

/* When the host began and ended an instruction, in seconds of the monotonic clock. A launch ends when
 * its messages are first seen to be done. */
typedef struct dcp_interval {
  double begin, end;
} dcp_interval;

/* One interval per instruction of the latest such pass. Valid until the next. */
DCP_API const dcp_interval *dcp_context_timeline(const dcp_context *context, dcp_pass pass, int64_t *count);

/* The same as the cost model has it, from time 0: `intervals` gets all of device 0's, then device 1's, and so
 * on. Only the rates of `cluster` count, and not its shape. */
DCP_API dcp_status dcp_plan_timeline(const dcp_plan *plan, const dcp_cluster *cluster, dcp_pass pass,
                                     dcp_interval *intervals, dcp_error *error);

#ifdef __cplusplus
}
#endif

#endif
