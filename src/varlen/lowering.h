/* The state of dcp_varlen_lower, which reads a program's instructions in order.
 *
 *   sequences.c   cuts an instruction's tiles into sequences that a kernel's masks can express
 *   calls.c       puts sequences into calls, in place where their rows are adjacent
 *   sums.c        keeps each call's results where they are, until a reduction reads them
 *   row_ops.c     lists the gathers and merges, which host.c can run */
#ifndef DCP_VARLEN_LOWERING_H
#define DCP_VARLEN_LOWERING_H

#include "core/half.h"
#include "core/sort.h"
#include <dcp/varlen.h>

enum { NONE = -1 };
enum { QUERIES, KEYS };

/* Rows of a key block. Those of one sequence are linked in order. */
typedef struct key_range {
  int32_t block, row, rows, next;
} key_range;

/* Rows of a query block, with all their keys of one call. Heads count from the operator's first. */
typedef struct sequence {
  int32_t block, row, rows, head, heads, kv_head, kv_heads;
  int32_t left, right;
  int32_t first_range, last_range, keys;
  bool scattered; /* its keys are not adjacent */
} sequence;

/* A call's result for some of a sum's rows and heads. */
typedef struct partial {
  dcp_row_part part;
  int32_t next;
} partial;

/* The outputs of a block. Their value is that of the partials, and of `arrays` if those were written. */
typedef struct sum {
  dcp_ref arrays[2];
  int32_t side, rows, heads;
  int32_t first_partial, last_partial;
  int64_t unread;     /* rows times heads that no reduction has taken yet */
  int64_t written_by; /* the lowered instruction that first wrote `arrays`, or NONE */
  bool has_staged;    /* a partial lies in the staging buffer */
} sum;

typedef struct place_in_sum {
  int32_t sum, row, head;
} place_in_sum;

typedef struct lowering {
  dcp_arena arena, *tables_arena;
  const dcp_operator *op;
  const dcp_program *source;
  dcp_varlen_options options;
  bool is_forward;
  int64_t tokens;
  dcp_error *error;
  dcp_varlen_program *result;

  /* The result's tables, in `tables_arena`. */
  DCP_LIST(dcp_instruction) instructions;
  DCP_LIST(dcp_varlen_call) calls;
  DCP_LIST(int32_t) starts;
  DCP_LIST(dcp_row_op) ops;
  DCP_LIST(dcp_row_part) parts;
  int64_t ops_issued;

  DCP_LIST(sequence) sequences; /* of the current instruction */
  DCP_LIST(key_range) ranges;
  DCP_LIST(sequence) shared; /* too small for calls of their own */

  DCP_LIST(sum) sums;
  DCP_LIST(dcp_keyed) open_sums; /* by offset in the workspace */
  DCP_LIST(partial) partials;
  place_in_sum *block_sums;     /* by block */
  DCP_LIST(dcp_row_part) stack; /* the parts of the operation that is being made */
  char *occupied[2];            /* by side and token: whether its row of the output tensors holds a partial */

  /* The staging buffer holds delta up to `floor`, partials up to `top`, and then a call's gathered rows. */
  int64_t floor, top, budget, kernel_peak;
} lowering;

static inline bool is_scratch(dcp_ref ref) {
  return ref.buffer == DCP_BUFFER_WORKSPACE || ref.buffer == DCP_BUFFER_STAGING;
}

static inline dcp_ref ref_at(dcp_ref ref, int64_t row, int64_t head, int64_t width) {
  if (is_scratch(ref)) {
    ref.offset += row * ref.pitch + head * width * dcp_dtype_bytes(ref.dtype);
  } else {
    ref.offset += row;
    ref.head = (uint16_t)(ref.head + head);
  }
  return ref;
}

static inline bool same_ref(dcp_ref a, dcp_ref b) {
  return a.buffer == b.buffer && a.offset == b.offset &&
         (is_scratch(a) ? a.pitch == b.pitch : a.head == b.head);
}

/* The same rows and heads of another tensor. */
static inline dcp_ref in_tensor(const lowering *l, dcp_ref ref, dcp_buffer buffer) {
  const bool wide = buffer == DCP_BUFFER_LSE || buffer == DCP_BUFFER_DLSE;
  return (dcp_ref){ref.offset, 0, ref.head, (uint8_t)buffer, (uint8_t)(wide ? DCP_FP32 : l->op->dtype)};
}

/* Of a block's in[field] and out[field]. An output that does not exist has 0. */
static inline int32_t input_width(const lowering *l, int side, int field) {
  return field == 0 ? l->op->head_dim : field == 1 || side == KEYS ? l->op->value_dim : 1;
}

static inline int32_t output_width(const lowering *l, int side, int field) {
  if (l->is_forward) return side == KEYS ? 0 : field == 0 ? l->op->value_dim : 1;
  return field == 0 ? l->op->head_dim : side == KEYS ? l->op->value_dim : 0;
}

/* sequences.c */
dcp_status dcp_varlen_list_sequences(lowering *l, const dcp_instruction *attention);
dcp_ref dcp_varlen_query_input(const lowering *l, const sequence *s, int field);
dcp_ref dcp_varlen_key_input(const lowering *l, const sequence *s, const key_range *keys, int field);
/* Whether the rows of `b` lie right after those of `a`, in all arrays of that side. */
bool dcp_varlen_adjacent(const lowering *l, int side, const sequence *a, const sequence *b);
/* The bytes of that many rows of the sequence's heads: Q or K and V. */
int64_t dcp_varlen_row_bytes(const lowering *l, int side, const sequence *s, int64_t rows);
/* The most scratch that a call with the sequence's heads can need. */
int64_t dcp_varlen_call_scratch(const lowering *l, const sequence *s, int64_t queries, int64_t keys);

/* calls.c */
dcp_status dcp_varlen_add_calls(lowering *l);
/* Takes an array from the top of the staging buffer. */
dcp_ref dcp_varlen_stage(lowering *l, int64_t rows, int64_t heads, int64_t width, int dtype);

/* sums.c */
dcp_status dcp_varlen_open_sums(lowering *l, const dcp_instruction *attention);
/* `part` counts rows and heads from the block's first. */
dcp_status dcp_varlen_add_partial(lowering *l, int32_t block, dcp_row_part part);
dcp_status dcp_varlen_reduce(lowering *l, const dcp_reduction *r);
void dcp_varlen_drop_read_sums(lowering *l);
/* Empties the staging buffer, by adding its partials to their sums in the workspace. */
dcp_status dcp_varlen_spill(lowering *l);

/* row_ops.c */
/* Pushes what lies in `window` of `part` on the stack, counted from the window's start. */
dcp_status dcp_varlen_push_clipped(lowering *l, int side, dcp_row_part part, const dcp_row_part *window);
/* Combines the parts on the stack into the side's outputs `op.out`, and empties the stack. */
dcp_status dcp_varlen_combine(lowering *l, int side, dcp_row_op op);
dcp_status dcp_varlen_add_op(lowering *l, dcp_row_op op, const dcp_row_part *parts, int64_t count);
/* Makes one instruction of the operations since the last. */
dcp_status dcp_varlen_issue_ops(lowering *l);

#endif
