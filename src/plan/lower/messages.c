/* All that one device sends another in a round is one message: the rows to fetch, and then the results. */
#include "plan/lower/emitter.h"
#include <assert.h>

/* An event's key, from the lowest bit: is it a result, is it sent, the peer, and the round. Its index is a
 * transfer. */
enum { RESULT_BIT = 1, SEND_BIT = 2, PEER_SHIFT = 2, ROUND_SHIFT = 16 };
_Static_assert(DCP_MAX_DEVICES <= 1 << (ROUND_SHIFT - PEER_SHIFT), "a peer must fit its bits");

static dcp_status add_event(dcp_emitter *e, int64_t transfer, int32_t round, int32_t peer, int bits) {
  const uint64_t key = (uint64_t)round << ROUND_SHIFT | (uint64_t)(peer << PEER_SHIFT | bits);
  return DCP_PUSH(e->arena, e->events, (dcp_keyed){key, transfer});
}

dcp_status dcp_list_events(dcp_emitter *e, int64_t *workspace_bytes) {
  const dcp_lowering *l = e->lowering;
  const int32_t self = l->device;
  dcp_round_memory *memory;
  DCP_TRY(DCP_NEW(e->arena, memory, l->rounds));
  DCP_TRY(DCP_NEW(e->arena, e->free_at, l->rounds));
  DCP_TRY(DCP_RESERVE(e->arena, e->events, 2 * l->transfers.count));
  for (int64_t i = 0; i < l->transfers.count; i++) {
    const dcp_transfer *t = &l->transfers.items[i];
    const dcp_transfer_bytes bytes = dcp_bytes_of(e->schedule, t, e->pass);
    assert(t->fetch_round < t->first_use && t->first_use <= t->last_use && t->last_use < t->return_round);
    assert(t->return_round + 1 < l->rounds);
    dcp_count_memory(t, bytes, 1, t->source == self ? memory : NULL, t->device == self ? memory : NULL,
                     t->destination == self ? memory : NULL);
    if (t->source == self) DCP_TRY(add_event(e, i, t->fetch_round, t->device, SEND_BIT));
    if (t->device == self) DCP_TRY(add_event(e, i, t->fetch_round, t->source, 0));
    if (bytes.results == 0) continue;
    if (t->device == self) DCP_TRY(add_event(e, i, t->return_round, t->destination, RESULT_BIT | SEND_BIT));
    if (t->destination == self) DCP_TRY(add_event(e, i, t->return_round, t->device, RESULT_BIT));
  }
  DCP_TRY(dcp_sort(e->events.items, e->events.count));
  const int64_t reserved =
      dcp_delta_bytes(e->schedule, self, e->pass) + e->schedule->work[self].own_sums[e->pass];
  return dcp_place_regions(memory, l->rounds, reserved, e->free_at, workspace_bytes);
}

/* The events of one message. */
typedef struct event_run {
  const dcp_keyed *first, *end;
} event_run;

/* Moves on to the round's next message, if it has one. */
static bool next_message(const dcp_emitter *e, event_run *run) {
  const dcp_keyed *all_end = e->events.items + e->events.count;
  run->first = run->end = run->end ? run->end : e->events.items + e->next_event;
  if (run->first == all_end || (int64_t)(run->first->key >> ROUND_SHIFT) != e->round) return false;
  while (run->end < all_end && (run->end->key | RESULT_BIT) == (run->first->key | RESULT_BIT)) run->end++;
  return true;
}

static const dcp_transfer *transfer_of(const dcp_emitter *e, const dcp_keyed *event) {
  return &e->lowering->transfers.items[event->index];
}

static int64_t event_bytes(const dcp_emitter *e, const dcp_keyed *event) {
  const dcp_transfer_bytes bytes = dcp_bytes_of(e->schedule, transfer_of(e, event), e->pass);
  return event->key & RESULT_BIT ? bytes.results : bytes.inputs;
}

static dcp_status buffer_of(const dcp_emitter *e, const dcp_keyed *event, int32_t *buffer) {
  const dcp_transfer *t = transfer_of(e, event);
  return dcp_find_buffer(e->lowering, t->operand, t->start, t->end, buffer);
}

static int64_t take(dcp_emitter *e, int region, int64_t bytes) {
  return (e->free_at[e->round][region] += bytes) - bytes;
}

/* Where the message already lies in the workspace, as it does when a ring passes rows on; or DCP_NONE. */
static dcp_status find_ready_made(const dcp_emitter *e, event_run run, int64_t *offset) {
  int64_t first = 0, at = 0;
  int32_t buffer;
  *offset = DCP_NONE;
  for (const dcp_keyed *event = run.first; event < run.end; at += event_bytes(e, event), event++) {
    DCP_TRY(buffer_of(e, event, &buffer));
    const dcp_row_buffer *b = &e->buffers[buffer];
    const dcp_transfer *t = transfer_of(e, event);
    if (event == run.first) first = at = e->state[buffer].inputs;
    if (event->key & RESULT_BIT || b->own_row != DCP_NONE || e->state[buffer].inputs != at ||
        b->start != t->start || b->end != t->end)
      return DCP_OK;
  }
  *offset = first;
  return DCP_OK;
}

static dcp_status pack(dcp_emitter *e, const dcp_keyed *event, int64_t offset) {
  const dcp_transfer *t = transfer_of(e, event);
  const int32_t rows = t->end - t->start;
  dcp_ref from[4], to[4] = {{0}};
  int32_t buffer;
  DCP_TRY(buffer_of(e, event, &buffer));
  const dcp_row_buffer *b = &e->buffers[buffer];
  if (event->key & RESULT_BIT) {
    dcp_point_at_arrays(&e->schedule->results[e->pass][b->side], rows, b->heads, offset, 0, to);
    return dcp_emit_result(e, buffer, to);
  }
  const dcp_fields *fields = &e->schedule->inputs[e->pass][b->side];
  dcp_point_at_inputs(e, buffer, t->start, from);
  dcp_point_at_arrays(fields, rows, b->heads, offset, 0, to);
  for (int f = 0; f < fields->count; f++) {
    const int64_t width = fields->items[f].width * dcp_dtype_bytes(fields->items[f].dtype);
    DCP_TRY(DCP_PUSH(e->arena, e->copies, (dcp_copy){rows, b->heads, width, from[f], to[f]}));
  }
  return DCP_OK;
}

dcp_status dcp_emit_sends(dcp_emitter *e) {
  for (event_run run = {0}; next_message(e, &run);) {
    dcp_message m = {.peer = (int32_t)(run.first->key % (1 << ROUND_SHIFT) >> PEER_SHIFT),
                     .is_send = (run.first->key & SEND_BIT) != 0};
    for (const dcp_keyed *event = run.first; event < run.end; event++) m.bytes += event_bytes(e, event);
    if (m.is_send) DCP_TRY(find_ready_made(e, run, &m.offset));
    if (m.offset == DCP_NONE) {
      m.offset = e->free_at[e->round][DCP_OUTBOX];
      for (const dcp_keyed *event = run.first; event < run.end; event++)
        DCP_TRY(pack(e, event, take(e, DCP_OUTBOX, event_bytes(e, event))));
    }
    DCP_TRY(DCP_PUSH(e->arena, e->messages, m));
  }
  return DCP_OK;
}

static dcp_status receive(dcp_emitter *e, const dcp_keyed *event) {
  const dcp_transfer *t = transfer_of(e, event);
  const int64_t offset = take(e, DCP_INBOX, event_bytes(e, event));
  int32_t buffer;
  DCP_TRY(buffer_of(e, event, &buffer));
  dcp_buffer_state *state = &e->state[buffer];
  if (!(event->key & RESULT_BIT)) {
    state->inputs = offset;
    state->sums = take(e, DCP_SUMS, dcp_bytes_of(e->schedule, t, e->pass).sums);
    return DCP_OK;
  }
  const int32_t index = (int32_t)e->arrivals.count;
  DCP_TRY(DCP_PUSH(e->arena, e->arrivals, (dcp_arrival){offset, buffer, t->start, t->end, DCP_NONE}));
  if (state->first_arrival == DCP_NONE)
    state->first_arrival = index;
  else
    e->arrivals.items[state->last_arrival].next = index;
  state->last_arrival = index;
  return DCP_OK;
}

dcp_status dcp_emit_receives(dcp_emitter *e, int64_t first) {
  event_run run = {0};
  for (; next_message(e, &run); first++) {
    dcp_message *m = &e->messages.items[first];
    if (m->is_send) continue;
    m->offset = e->free_at[e->round][DCP_INBOX];
    for (const dcp_keyed *event = run.first; event < run.end; event++) DCP_TRY(receive(e, event));
  }
  assert(first == e->messages.count);
  e->next_event = run.end - e->events.items;
  return DCP_OK;
}
