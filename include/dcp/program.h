/* Instructions: read these only to inspect a plan or to write a back end. Part of <dcp/dcp.h>.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_PROGRAM_H
#define DCP_PROGRAM_H

#include "plan.h"

#ifdef __cplusplus
extern "C" {
#endif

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

/* Lowers the plan to the instructions of one device, for both passes, unless that has been done. A rank needs
 * only its own. Any thread may call it. */
DCP_API dcp_status dcp_plan_lower(const dcp_plan *plan, int32_t device, dcp_error *error);

/* Calls dcp_plan_lower. NULL if that fails, or if there is no such pass. */
DCP_API const dcp_program *dcp_plan_program(const dcp_plan *plan, int32_t device, dcp_pass pass);

#ifdef __cplusplus
}
#endif

#endif
