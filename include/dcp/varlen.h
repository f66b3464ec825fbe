/* A device's instructions, lowered to calls of a variable-length attention kernel such as FlashAttention's.
 * The caller makes those calls and moves the messages, which are the plan's own. Part of <dcp/dcp.h>.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_VARLEN_H
#define DCP_VARLEN_H

#include "program.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The kinds of mask for which different kernels are the fastest. */
typedef enum dcp_mask_kind {
  DCP_MASK_CAUSAL = 0, /* large slices that are full or causal */
  DCP_MASK_WINDOW = 1, /* large slices, of which some need a sliding window */
  DCP_MASK_FINE = 2    /* many small slices, which may need one too */
} dcp_mask_kind;

DCP_API dcp_mask_kind dcp_batch_mask_kind(const dcp_batch *batch);

/* A second buffer of scratch, addressed like the workspace: gathered rows, and results not yet merged. */
enum { DCP_BUFFER_STAGING = DCP_BUFFER_DSINKS + 1, DCP_VARLEN_BUFFERS };

/* Zero is the default of each field. */
typedef struct dcp_varlen_options {
  size_t size;
  /* What one more call costs, as bytes of memory traffic. Sequences that are cheaper to gather share one. */
  int64_t call_bytes;
  /* What the kernel allocates in this pass, for each token and head of a call's queries and of its keys. */
  int64_t kernel_query_bytes, kernel_key_bytes;
  int64_t scratch_bytes; /* if not 0, a bound on the workspace, the staging and the kernel's own together */
  int64_t square_causal; /* the kernel's causal mask needs as many keys as queries */
  int64_t has_sinks;
  int64_t has_dlse; /* on any device. Backward calls are then given delta, and not O. */
} dcp_varlen_options;

/* One call over packed sequences. Each one's last query is aligned with its last key, and a query sees `left`
 * keys before its own place and `right` after it, or all if that is -1. Every query has a key.
 *
 * Forward writes o and lse. Backward reads them, or delta in place of o, and writes dq, dk and dv. */
typedef struct dcp_varlen_call {
  int32_t sequences;
  int32_t first_start; /* in `starts`: sequences + 1 rows of queries, and then as many of keys */
  int32_t queries, keys, max_queries, max_keys, heads, kv_heads, left, right;
  dcp_ref q, k, v, o, lse, d_o, delta, dq, dk, dv;
} dcp_varlen_call;

typedef enum dcp_row_op_kind {
  DCP_ROWS_SUM = 0,    /* out[0] = the sum of the parts' in[0]; of one part, a copy */
  DCP_ROWS_MERGE = 1,  /* out = o, lse: the parts, weighted by their LSE */
  DCP_ROWS_FINISH = 2, /* the same, and the sinks enter the softmax */
  DCP_ROWS_DELTA = 3,  /* out[0] = rowsum(dO * O) - dLSE, of one part with dO, O and perhaps dLSE */
  /* O never travels, and a kernel wants it only for delta. So out[0] = the shortest O that has that delta, of
   * one part with dO and delta. */
  DCP_ROWS_OUTPUT = 4
} dcp_row_op_kind;

/* Writes every row and head of `out`. A part may be the very rows of `out` that it is for. */
typedef struct dcp_row_op {
  int32_t kind; /* a dcp_row_op_kind */
  int32_t rows, heads, width;
  int32_t first_part, parts;
  int64_t first_sink;
  dcp_ref out[2];
} dcp_row_op;

/* For rows [row, row + rows) and heads [head, head + heads) of its operation. */
typedef struct dcp_row_part {
  int32_t row, rows, head, heads;
  dcp_ref in[3];
} dcp_row_part;

/* One pass of one device. DCP_OP_ATTENTION is the one call `first`. DCP_OP_REDUCE is of row operations, which
 * do not depend on each other. Launches and waits are as in a dcp_program. */
typedef struct dcp_varlen_program {
  const dcp_instruction *instructions;
  const dcp_varlen_call *calls;
  const int32_t *starts;
  const dcp_row_op *ops;
  const dcp_row_part *parts;
  const dcp_message *messages;
  int64_t instruction_count, call_count, start_count, op_count, part_count, message_count;
  int64_t workspace_bytes, staging_bytes;
  int64_t scratch_bytes; /* the peak of those two and what the kernel allocates */
  int64_t moved_bytes;   /* read and written by the row operations */
  /* After backward with sinks, the delta of the device's tokens. A sink's gradient is the sum over them of
   * -exp(sink - lse) * delta. */
  dcp_ref delta;
} dcp_varlen_program;

/* `options` may be NULL. The program does not refer to the plan. */
DCP_API dcp_status dcp_varlen_lower(const dcp_plan *plan, int32_t device, dcp_pass pass,
                                    const dcp_varlen_options *options, dcp_varlen_program **program,
                                    dcp_error *error);
DCP_API void dcp_varlen_destroy(dcp_varlen_program *program);

/* Strides are in elements, and count only for tensors. */
typedef struct dcp_varlen_buffer {
  void *data;
  int64_t token_stride, head_stride;
} dcp_varlen_buffer;

/* Runs row operations [first, first + count) on the host's memory. `buffers` has DCP_VARLEN_BUFFERS entries,
 * by dcp_buffer, and is not checked. */
DCP_API void dcp_varlen_run_rows(const dcp_varlen_program *program, const dcp_varlen_buffer *buffers,
                                 int32_t first, int32_t count);

#ifdef __cplusplus
}
#endif

#endif
