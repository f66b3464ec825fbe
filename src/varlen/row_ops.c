/* Lists row operations, and leaves out rows that already hold their result. */
#include "varlen/lowering.h"

/* Every row of an operation looks at all its parts. So one with more parts than this is cut in two. */
enum { FEW_PARTS = 8, FEW_ROWS = 64 };

static int64_t bytes_of(dcp_ref ref, int64_t values) {
  return ref.buffer == DCP_BUFFER_NONE ? 0 : values * dcp_dtype_bytes(ref.dtype);
}

dcp_status dcp_varlen_add_op(lowering *l, dcp_row_op op, const dcp_row_part *parts, int64_t count) {
  const bool is_delta = op.kind == DCP_ROWS_DELTA;
  const int64_t cells = (int64_t)op.rows * op.heads;
  op.first_part = (int32_t)l->parts.count;
  op.parts = (int32_t)count;
  l->result->moved_bytes +=
      bytes_of(op.out[0], cells * (is_delta ? 1 : op.width)) + bytes_of(op.out[1], cells);
  for (const dcp_row_part *p = parts; p < parts + count; p++) {
    l->result->moved_bytes +=
        (int64_t)p->rows * p->heads *
        (bytes_of(p->in[0], op.width) + bytes_of(p->in[1], is_delta ? op.width : 1) + bytes_of(p->in[2], 1));
    DCP_TRY(DCP_PUSH(l->tables_arena, l->parts, *p));
  }
  if (op.out[0].buffer == DCP_BUFFER_WORKSPACE) l->result->workspace_bytes = l->source->workspace_bytes;
  return DCP_PUSH(l->tables_arena, l->ops, op);
}

dcp_status dcp_varlen_issue_ops(lowering *l) {
  const dcp_instruction in = {.opcode = DCP_OP_REDUCE,
                              .first = (int32_t)l->ops_issued,
                              .count = (int32_t)(l->ops.count - l->ops_issued)};
  l->ops_issued = l->ops.count;
  return in.count ? DCP_PUSH(l->tables_arena, l->instructions, in) : DCP_OK;
}

dcp_status dcp_varlen_push_clipped(lowering *l, int side, dcp_row_part p, const dcp_row_part *window) {
  const int32_t row = (int32_t)dcp_max(p.row, window->row), head = (int32_t)dcp_max(p.head, window->head);
  dcp_row_part clipped = {.row = row - window->row,
                          .rows = (int32_t)dcp_min(p.row + p.rows, window->row + window->rows) - row,
                          .head = head - window->head,
                          .heads = (int32_t)dcp_min(p.head + p.heads, window->head + window->heads) - head};
  if (clipped.rows <= 0 || clipped.heads <= 0) return DCP_OK;
  for (int f = 0; f < 2; f++)
    clipped.in[f] = ref_at(p.in[f], row - p.row, head - p.head, output_width(l, side, f));
  return DCP_PUSH(&l->arena, l->stack, clipped);
}

/* Of the parts on the stack from `first`. dK and dV are summed by an operation each. */
static dcp_status add_ops(lowering *l, int side, dcp_row_op op, int64_t first) {
  const int64_t count = l->stack.count - first;
  op.width = output_width(l, side, 0);
  if (l->is_forward) return dcp_varlen_add_op(l, op, l->stack.items + first, count);
  DCP_TRY(DCP_RESERVE(&l->arena, l->stack, l->stack.count + count));
  dcp_row_part *const parts = l->stack.items + first, *const of_field = parts + count;
  for (int f = 0; f < 2 && output_width(l, side, f); f++) {
    const dcp_row_op single = {DCP_ROWS_SUM, op.rows, op.heads, output_width(l, side, f), .out = {op.out[f]}};
    for (int64_t i = 0; i < count; i++)
      of_field[i] =
          (dcp_row_part){parts[i].row, parts[i].rows, parts[i].head, parts[i].heads, {parts[i].in[f]}};
    DCP_TRY(dcp_varlen_add_op(l, single, of_field, count));
  }
  return DCP_OK;
}

/* The row at which to cut an operation with the parts from `first`; 0 to keep it whole, or NONE to drop it.
 */
static int32_t where_to_cut(const lowering *l, int side, const dcp_row_op *op, int64_t first) {
  int64_t cells_in_place = 0;
  int32_t begin = op->rows, end = 0; /* around the other parts */
  bool rows_differ = false;
  for (int64_t i = first; i < l->stack.count; i++) {
    const dcp_row_part *p = &l->stack.items[i];
    rows_differ |= p->rows < op->rows;
    if (same_ref(p->in[0], ref_at(op->out[0], p->row, p->head, output_width(l, side, 0)))) {
      cells_in_place += (int64_t)p->rows * p->heads;
      continue;
    }
    begin = (int32_t)dcp_min(begin, p->row);
    end = (int32_t)dcp_max(end, p->row + p->rows);
  }
  if (op->kind != DCP_ROWS_FINISH && cells_in_place == (int64_t)op->rows * op->heads) {
    if (end == 0) return NONE;
    if (begin > 0 || end < op->rows) return begin > 0 ? begin : end;
  }
  return rows_differ && l->stack.count - first > FEW_PARTS && op->rows > FEW_ROWS ? op->rows / 2 : 0;
}

static dcp_status combine_from(lowering *l, int side, dcp_row_op op, int64_t first) {
  const int64_t end = l->stack.count;
  const int32_t cut = where_to_cut(l, side, &op, first);
  if (cut == 0) DCP_TRY(add_ops(l, side, op, first));
  for (int half = 0; half < 2 && cut > 0; half++) {
    const dcp_row_part window = {half ? cut : 0, half ? op.rows - cut : cut, 0, op.heads, {{0}}};
    dcp_row_op part = op;
    part.rows = window.rows;
    for (int f = 0; f < 2; f++) part.out[f] = ref_at(op.out[f], window.row, 0, 0);
    for (int64_t i = first; i < end; i++)
      DCP_TRY(dcp_varlen_push_clipped(l, side, l->stack.items[i], &window));
    DCP_TRY(combine_from(l, side, part, end));
  }
  l->stack.count = first;
  return DCP_OK;
}

dcp_status dcp_varlen_combine(lowering *l, int side, dcp_row_op op) {
  DCP_TRY(DCP_RESERVE(&l->arena, l->stack, 1));
  return combine_from(l, side, op, 0);
}
