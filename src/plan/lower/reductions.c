/* Partial results are merged in the order of their arrival, which the schedule fixes. */
#include "plan/lower/emitter.h"

static dcp_status merge(dcp_emitter *e, int32_t buffer, int32_t start, int32_t end, const dcp_ref out[2]) {
  const dcp_row_buffer *b = &e->buffers[buffer];
  dcp_buffer_state *state = &e->state[buffer];
  dcp_reduction r = {.rows = end - start, .head = b->head, .heads = b->heads, .out = {out[0], out[1]}};
  if (e->pass == DCP_BACKWARD)
    r.kind = b->side == DCP_QUERIES ? DCP_REDUCE_DQ : DCP_REDUCE_DKV;
  else
    r.kind = out[0].buffer == DCP_BUFFER_WORKSPACE ? DCP_REDUCE_MERGE : DCP_REDUCE_FINISH;
  r.first_part = (int32_t)e->parts.count;
  if (state->has_sums) {
    dcp_part part = {.rows = r.rows};
    dcp_point_at_sums(e, buffer, start, part.in);
    DCP_TRY(DCP_PUSH(e->arena, e->parts, part));
  }
  for (int32_t i = state->first_arrival; i != DCP_NONE; i = e->arrivals.items[i].next) {
    const dcp_arrival *a = &e->arrivals.items[i];
    dcp_part part = {.row = a->start - start, .rows = a->end - a->start};
    dcp_point_at_arrays(&e->schedule->results[e->pass][b->side], part.rows, b->heads, a->offset, 0, part.in);
    DCP_TRY(DCP_PUSH(e->arena, e->parts, part));
  }
  state->first_arrival = DCP_NONE;
  r.parts = (int32_t)e->parts.count - r.first_part;
  return DCP_PUSH(e->arena, e->reductions, r);
}

dcp_status dcp_emit_result(dcp_emitter *e, int32_t buffer, const dcp_ref out[2]) {
  return merge(e, buffer, e->buffers[buffer].start, e->buffers[buffer].end, out);
}

dcp_status dcp_emit_arrivals(dcp_emitter *e) {
  DCP_EACH (first, e->arrivals) {
    const dcp_row_buffer *b = &e->buffers[first->buffer];
    dcp_buffer_state *state = &e->state[first->buffer];
    if (state->first_arrival == DCP_NONE) continue;
    /* Sums that are already there change only in the rows that arrive. */
    int32_t start = state->has_sums ? b->end : b->start, end = state->has_sums ? b->start : b->end;
    for (int32_t i = state->first_arrival; i != DCP_NONE; i = e->arrivals.items[i].next) {
      start = (int32_t)dcp_min(start, e->arrivals.items[i].start);
      end = (int32_t)dcp_max(end, e->arrivals.items[i].end);
    }
    dcp_ref out[2] = {{0}};
    dcp_point_at_sums(e, first->buffer, start, out);
    DCP_TRY(merge(e, first->buffer, start, end, out));
    state->has_sums = true;
  }
  e->arrivals.count = 0;
  return DCP_OK;
}

dcp_status dcp_emit_outputs(dcp_emitter *e) {
  for (int32_t i = 0; i < e->lowering->buffers.count; i++) {
    const dcp_row_buffer *b = &e->buffers[i];
    const dcp_fields *fields = &e->schedule->results[e->pass][b->side];
    if (b->own_row == DCP_NONE || fields->count == 0) continue;
    dcp_ref out[DCP_COUNT(fields->items)] = {{0}};
    dcp_point_at_tensors(&e->schedule->op, fields, b, b->start, out);
    DCP_TRY(dcp_emit_result(e, i, out));
  }
  return DCP_OK;
}

dcp_status dcp_emit_row_sums(dcp_emitter *e, dcp_reduction_kind kind) {
  const int32_t tokens = (int32_t)e->schedule->layout->tokens[e->lowering->device];
  const dcp_ref delta = dcp_delta_ref(&e->schedule->op, 0, 0);
  dcp_reduction r = {.kind = kind, .rows = tokens, .heads = e->schedule->op.heads};
  r.first_part = (int32_t)e->parts.count;
  if (kind == DCP_REDUCE_DELTA) {
    r.out[0] = delta;
    return tokens > 0 ? DCP_PUSH(e->arena, e->reductions, r) : DCP_OK;
  }
  r.parts = tokens > 0;
  r.out[0] = (dcp_ref){.buffer = DCP_BUFFER_DSINKS};
  if (r.parts)
    DCP_TRY(DCP_PUSH(e->arena, e->parts, (dcp_part){0, tokens, {{.buffer = DCP_BUFFER_LSE}, delta}}));
  return DCP_PUSH(e->arena, e->reductions, r);
}
