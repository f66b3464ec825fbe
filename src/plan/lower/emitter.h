/* The state of writing one pass of one device, and the addresses of its arrays. */
#ifndef DCP_PLAN_LOWER_EMITTER_H
#define DCP_PLAN_LOWER_EMITTER_H

#include "core/sort.h"
#include "plan/lower/lower.h"

typedef struct dcp_buffer_state {
  int64_t inputs, sums; /* offsets in the workspace; a device's own inputs are the caller's tensors */
  bool has_sums;        /* something has been written there */
  int32_t first_arrival, last_arrival;
  int32_t block; /* in the program's table; stale if it is before the current instruction's */
} dcp_buffer_state;

/* A partial result for rows [start, end) of a buffer, which was received and waits to be merged. */
typedef struct dcp_arrival {
  int64_t offset;
  int32_t buffer, start, end, next;
} dcp_arrival;

typedef struct dcp_emitter {
  dcp_lowering *lowering;
  const dcp_schedule *schedule;
  dcp_arena *arena;
  int pass;
  int32_t round;
  const dcp_row_buffer *buffers;
  dcp_buffer_state *state;         /* by buffer */
  int64_t (*free_at)[DCP_REGIONS]; /* by round: the first unused byte of each region */
  DCP_LIST(dcp_keyed) events;      /* the sends and receives, sorted by round and message */
  int64_t next_event;
  DCP_LIST(dcp_arrival) arrivals; /* of the last round */
  DCP_LIST(dcp_instruction) instructions;
  DCP_LIST(dcp_block) blocks;
  DCP_LIST(dcp_tile) tiles;
  DCP_LIST(dcp_reduction) reductions;
  DCP_LIST(dcp_part) parts;
  DCP_LIST(dcp_copy) copies;
  DCP_LIST(dcp_message) messages;
} dcp_emitter;

/* messages.c */

/* Lists the events, and places the regions of the workspace. */
dcp_status dcp_list_events(dcp_emitter *e, int64_t *workspace_bytes);
/* Adds the round's messages, and the copies and reductions that pack those that it sends. */
dcp_status dcp_emit_sends(dcp_emitter *e);
/* Once the last round's arrivals are merged: says where the messages from `first` on are received. */
dcp_status dcp_emit_receives(dcp_emitter *e, int64_t first);

/* reductions.c */

/* Merges a buffer's sums and arrivals into `out`. */
dcp_status dcp_emit_result(dcp_emitter *e, int32_t buffer, const dcp_ref out[2]);
/* Merges the remaining arrivals into the sums of their buffers. */
dcp_status dcp_emit_arrivals(dcp_emitter *e);
/* Writes the results of the device's own tokens to its tensors. */
dcp_status dcp_emit_outputs(dcp_emitter *e);
/* DCP_REDUCE_DELTA or DCP_REDUCE_SINKS. */
dcp_status dcp_emit_row_sums(dcp_emitter *e, dcp_reduction_kind kind);

/* Addresses */

/* Arrays of `rows` rows lie one after another from `offset`. Points `refs` at row `row` of each. */
static inline void dcp_point_at_arrays(const dcp_fields *fields, int64_t rows, int32_t heads, int64_t offset,
                                       int64_t row, dcp_ref *refs) {
  for (const dcp_field *field = fields->items; field < fields->items + fields->count; field++) {
    const int64_t pitch = dcp_dtype_bytes(field->dtype) * heads * field->width;
    *refs++ = (dcp_ref){offset + row * pitch, (int32_t)pitch, 0, DCP_BUFFER_WORKSPACE, field->dtype};
    offset += dcp_array_bytes(field, rows * heads);
  }
}

static inline dcp_ref dcp_delta_ref(const dcp_operator *op, int64_t row, int64_t head) {
  return (dcp_ref){(row * op->heads + head) * (int64_t)sizeof(float), op->heads * (int32_t)sizeof(float), 0,
                   DCP_BUFFER_WORKSPACE, DCP_FP32};
}

/* For a buffer of the device's own tokens. */
static inline void dcp_point_at_tensors(const dcp_operator *op, const dcp_fields *fields,
                                        const dcp_row_buffer *b, int64_t token, dcp_ref *refs) {
  const int64_t row = b->own_row + token - b->start;
  for (int f = 0; f < fields->count; f++) {
    const uint8_t tensor = fields->items[f].buffer;
    const uint8_t dtype = (uint8_t)(tensor == DCP_BUFFER_LSE ? DCP_FP32 : op->dtype);
    refs[f] = tensor == DCP_FIELD_DELTA ? dcp_delta_ref(op, row, b->head)
                                        : (dcp_ref){row, 0, (uint16_t)b->head, tensor, dtype};
  }
}

static inline void dcp_point_at_inputs(const dcp_emitter *e, int32_t buffer, int64_t token, dcp_ref *refs) {
  const dcp_row_buffer *b = &e->buffers[buffer];
  const dcp_fields *fields = &e->schedule->inputs[e->pass][b->side];
  if (b->own_row != DCP_NONE)
    dcp_point_at_tensors(&e->schedule->op, fields, b, token, refs);
  else
    dcp_point_at_arrays(fields, b->end - b->start, b->heads, e->state[buffer].inputs, token - b->start, refs);
}

static inline void dcp_point_at_sums(const dcp_emitter *e, int32_t buffer, int64_t token, dcp_ref *refs) {
  const dcp_row_buffer *b = &e->buffers[buffer];
  dcp_point_at_arrays(&e->schedule->sums[e->pass][b->side], b->end - b->start, b->heads,
                      e->state[buffer].sums, token - b->start, refs);
}

#endif
