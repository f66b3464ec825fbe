/* Writes each device's instructions for one pass. For the buffer manager, time 2r is the merging and packing
 * of round r, and time 2r + 1 is the rest of the round. */
#include "planner/schedule/slots.h"
#include "planner/schedule/stages.h"

enum { NOWHERE = -1, RETURN_BIT = 1, SEND_BIT = 2, PEER_SHIFT = 2, ROUND_SHIFT = 16, DEVICE_SHIFT = 40 };

/* Where a holding's arrays are at present. */
typedef struct whereabouts {
  int64_t inputs, sums; /* offsets in the workspace */
  int32_t last_use;     /* the time up to which the inputs are needed */
  int32_t first_arrival, last_arrival;
  int32_t block; /* in the program's table; stale if it is before the current instruction's */
} whereabouts;

/* A partial result that was received, and waits to be merged into its sink. */
typedef struct arrival {
  int64_t offset;
  int32_t holding, next;
} arrival;

/* Events sorted by device and round, with the first one that is still to come. */
typedef struct agenda {
  dcp_keyed *items; /* the index is a holding */
  int64_t count, next;
} agenda;

typedef struct emitter {
  dcp_arena arena;
  const dcp_schedule *schedule;
  const dcp_stages *stages;
  const dcp_holding *holdings;
  dcp_fields inputs[2], results[2], sums[2]; /* by side; sums are results in fp32 */
  whereabouts *where;
  agenda transfers, finishes;
  int64_t next_cell;
  dcp_slots slots;
  DCP_LIST(arrival) arrivals;
  DCP_LIST(dcp_keyed) key_blocks;
  int32_t device, round;
  dcp_ref delta;
  DCP_LIST(dcp_instruction) instructions;
  DCP_LIST(dcp_block) blocks;
  DCP_LIST(dcp_tile) tiles;
  DCP_LIST(dcp_reduction) reductions;
  DCP_LIST(dcp_part) parts;
  DCP_LIST(dcp_copy) copies;
  DCP_LIST(dcp_message) messages;
} emitter;

/* ---- Addresses ---- */

static int64_t pitch_of(const dcp_field *field, const dcp_holding *h) {
  return dcp_dtype_bytes(field->dtype) * h->heads * field->width;
}

static int64_t array_bytes(const dcp_field *field, const dcp_holding *h) {
  return (pitch_of(field, h) * (h->end - h->start) + DCP_SLOT_ALIGNMENT - 1) & -DCP_SLOT_ALIGNMENT;
}

static int64_t size_of(const dcp_fields *fields, const dcp_holding *h) {
  int64_t bytes = 0;
  for (int f = 0; f < fields->count; f++) bytes += array_bytes(&fields->items[f], h);
  return bytes;
}

/* Lays a holding's arrays one after another from `offset`, and points `refs` at the row of `token` in each.
 */
static void lay_out(const dcp_fields *fields, const dcp_holding *h, int64_t offset, int64_t token,
                    dcp_ref *refs) {
  for (const dcp_field *field = fields->items; field < fields->items + fields->count; field++) {
    const int64_t pitch = pitch_of(field, h);
    *refs++ =
        (dcp_ref){offset + (token - h->start) * pitch, (int32_t)pitch, 0, DCP_BUFFER_WORKSPACE, field->dtype};
    offset += array_bytes(field, h);
  }
}

/* The same for a home, whose arrays are the caller's tensors. */
static void point_at_tensors(const emitter *e, const dcp_fields *fields, const dcp_holding *h, int64_t token,
                             dcp_ref *refs) {
  const dcp_span *span = &e->schedule->placement->layout->spans.items[h->span];
  const int64_t row = span->row + token - span->start;
  for (int f = 0; f < fields->count; f++) {
    const uint8_t buffer = fields->items[f].buffer;
    const int dtype = buffer == DCP_BUFFER_LSE ? DCP_FP32 : e->schedule->problem->op.dtype;
    refs[f] = (dcp_ref){row, 0, (uint16_t)h->head, buffer, (uint8_t)dtype};
    if (buffer != DCP_FIELD_DELTA) continue;
    refs[f] = e->delta;
    refs[f].offset += row * e->delta.pitch + h->head * (int64_t)sizeof(float);
  }
}

static void point_at_inputs(const emitter *e, int64_t holding, int64_t token, dcp_ref *refs) {
  const dcp_holding *h = &e->holdings[holding];
  if (holding < e->schedule->homes)
    point_at_tensors(e, &e->inputs[h->side], h, token, refs);
  else
    lay_out(&e->inputs[h->side], h, e->where[holding].inputs, token, refs);
}

static dcp_status take_sums(emitter *e, int64_t holding) {
  const int64_t bytes = size_of(&e->sums[e->holdings[holding].side], &e->holdings[holding]);
  e->where[holding].sums = dcp_slots_take(&e->slots, bytes);
  return dcp_slots_keep_until(&e->slots, e->where[holding].sums, bytes,
                              2 * (int64_t)e->stages->done[holding]);
}

/* ---- Reductions ---- */

/* Reduces tokens [start, end) of what a holding has gathered, its own sums and the arrivals, into `out`. */
static dcp_status gather(emitter *e, int64_t holding, int32_t start, int32_t end, bool with_sums,
                         const dcp_ref out[2]) {
  const dcp_holding *h = &e->holdings[holding];
  whereabouts *w = &e->where[holding];
  dcp_reduction r = {.rows = end - start, .head = h->head, .heads = h->heads, .out = {out[0], out[1]}};
  if (e->stages->pass == DCP_BACKWARD)
    r.kind = h->side == DCP_QUERIES ? DCP_REDUCE_DQ : DCP_REDUCE_DKV;
  else
    r.kind = out[0].buffer == DCP_BUFFER_WORKSPACE ? DCP_REDUCE_MERGE : DCP_REDUCE_FINISH;
  r.first_part = (int32_t)e->parts.count;
  if (with_sums) {
    dcp_part part = {.rows = r.rows};
    lay_out(&e->sums[h->side], h, w->sums, start, part.in);
    DCP_TRY(DCP_PUSH(&e->arena, e->parts, part));
  }
  for (int32_t i = w->first_arrival; i != NOWHERE; i = e->arrivals.items[i].next) {
    const dcp_holding *from = &e->holdings[e->arrivals.items[i].holding];
    dcp_part part = {.row = from->start - start, .rows = from->end - from->start};
    lay_out(&e->results[h->side], from, e->arrivals.items[i].offset, from->start, part.in);
    DCP_TRY(DCP_PUSH(&e->arena, e->parts, part));
  }
  w->first_arrival = NOWHERE;
  r.parts = (int32_t)e->parts.count - r.first_part;
  return DCP_PUSH(&e->arena, e->reductions, r);
}

static dcp_status gather_all(emitter *e, int64_t holding, const dcp_ref out[2]) {
  const dcp_holding *h = &e->holdings[holding];
  return gather(e, holding, h->start, h->end, e->where[holding].sums != NOWHERE, out);
}

/* Merges arrivals into the sums of a holding that stays for now. */
static dcp_status absorb(emitter *e, int64_t holding) {
  const dcp_holding *h = &e->holdings[holding];
  const bool has_sums = e->where[holding].sums != NOWHERE;
  int32_t start = has_sums ? h->end : h->start, end = has_sums ? h->start : h->end;
  for (int32_t i = e->where[holding].first_arrival; i != NOWHERE; i = e->arrivals.items[i].next) {
    start = (int32_t)dcp_min(start, e->holdings[e->arrivals.items[i].holding].start);
    end = (int32_t)dcp_max(end, e->holdings[e->arrivals.items[i].holding].end);
  }
  if (!has_sums) DCP_TRY(take_sums(e, holding));
  dcp_ref out[2] = {{0}};
  lay_out(&e->sums[h->side], h, e->where[holding].sums, start, out);
  return gather(e, holding, start, end, has_sums, out);
}

static dcp_status reduce_own_rows(emitter *e, dcp_reduction_kind kind) {
  const int64_t tokens = e->schedule->placement->layout->tokens[e->device];
  dcp_reduction r = {.kind = kind, .rows = (int32_t)tokens, .heads = e->schedule->problem->op.heads};
  r.first_part = (int32_t)e->parts.count;
  if (kind == DCP_REDUCE_DELTA) {
    e->delta = (dcp_ref){0, r.heads * (int32_t)sizeof(float), 0, DCP_BUFFER_WORKSPACE, DCP_FP32};
    e->delta.offset = dcp_slots_take(&e->slots, dcp_round_up(tokens * e->delta.pitch, DCP_SLOT_ALIGNMENT));
    r.out[0] = e->delta;
    return tokens > 0 ? DCP_PUSH(&e->arena, e->reductions, r) : DCP_OK;
  }
  r.parts = tokens > 0;
  r.out[0] = (dcp_ref){.buffer = DCP_BUFFER_DSINKS};
  if (r.parts)
    DCP_TRY(DCP_PUSH(&e->arena, e->parts, (dcp_part){0, r.rows, {{.buffer = DCP_BUFFER_LSE}, e->delta}}));
  return DCP_PUSH(&e->arena, e->reductions, r);
}

/* ---- Messages ---- */

static uint64_t event_key(int64_t device, int64_t round) {
  return (uint64_t)device << DEVICE_SHIFT | (uint64_t)round << ROUND_SHIFT;
}

/* How many events from `first` agree with `key` in all bits from `shift` up. */
static int64_t run_length(const agenda *a, int64_t first, uint64_t key, int shift) {
  int64_t end = first;
  while (end < a->count && a->items[end].key >> shift == key >> shift) end++;
  return end - first;
}

static bool has_events(const emitter *e, const agenda *a) {
  return a->next < a->count && (int32_t)(a->items[a->next].key >> DEVICE_SHIFT) == e->device;
}

static int64_t transfer_bytes(const emitter *e, const dcp_keyed *t) {
  const dcp_holding *h = &e->holdings[t->index];
  return size_of(t->key & RETURN_BIT ? &e->results[h->side] : &e->inputs[h->side], h);
}

/* Where the message already lies in the workspace, as it does when a ring passes rows on. */
static int64_t find_ready_made(const emitter *e, const dcp_keyed *items, int64_t count) {
  const int64_t first = e->where[e->holdings[items->index].source].inputs;
  int64_t at = first;
  for (const dcp_keyed *t = items; t < items + count; at += transfer_bytes(e, t), t++) {
    const dcp_holding *h = &e->holdings[t->index], *source = &e->holdings[h->source];
    if (t->key & RETURN_BIT || h->source < e->schedule->homes || e->where[h->source].inputs != at ||
        h->start != source->start || h->end != source->end)
      return NOWHERE;
  }
  return first;
}

static dcp_status pack(emitter *e, const dcp_keyed *t, int64_t offset) {
  const dcp_holding *h = &e->holdings[t->index];
  dcp_ref from[4], to[4] = {{0}};
  if (t->key & RETURN_BIT) {
    lay_out(&e->results[h->side], h, offset, h->start, to);
    return gather_all(e, t->index, to);
  }
  const dcp_fields *fields = &e->inputs[h->side];
  point_at_inputs(e, h->source, h->start, from);
  lay_out(fields, h, offset, h->start, to);
  for (int f = 0; f < fields->count; f++) {
    const int64_t width = fields->items[f].width * dcp_dtype_bytes(fields->items[f].dtype);
    DCP_TRY(DCP_PUSH(&e->arena, e->copies, (dcp_copy){h->end - h->start, h->heads, width, from[f], to[f]}));
  }
  return DCP_OK;
}

static dcp_status expect(emitter *e, const dcp_keyed *t, int64_t offset) {
  if (!(t->key & RETURN_BIT)) {
    e->where[t->index].inputs = offset;
    return dcp_slots_keep_until(&e->slots, offset, transfer_bytes(e, t), e->where[t->index].last_use);
  }
  whereabouts *sink = &e->where[e->holdings[t->index].sink];
  const int32_t index = (int32_t)e->arrivals.count;
  DCP_TRY(DCP_PUSH(&e->arena, e->arrivals, (arrival){offset, (int32_t)t->index, NOWHERE}));
  *(sink->first_arrival == NOWHERE ? &sink->first_arrival : &e->arrivals.items[sink->last_arrival].next) =
      index;
  sink->last_arrival = index;
  return dcp_slots_keep_until(&e->slots, offset, transfer_bytes(e, t), 2 * (int64_t)e->round + 2);
}

static dcp_status place_message(emitter *e, const dcp_keyed *items, int64_t count, dcp_message *m) {
  *m = (dcp_message){.peer = (int32_t)(items->key % (1 << ROUND_SHIFT) >> PEER_SHIFT),
                     .is_send = (items->key & SEND_BIT) != 0};
  for (int64_t i = 0; i < count; i++) m->bytes += transfer_bytes(e, &items[i]);
  m->offset = m->is_send ? find_ready_made(e, items, count) : NOWHERE;
  if (m->offset != NOWHERE) return DCP_OK;
  m->offset = dcp_slots_take(&e->slots, m->bytes);
  for (int64_t i = 0, at = m->offset; i < count; at += transfer_bytes(e, &items[i]), i++)
    DCP_TRY(m->is_send ? pack(e, &items[i], at) : expect(e, &items[i], at));
  return m->is_send ? dcp_slots_keep_until(&e->slots, m->offset, m->bytes, 2 * (int64_t)e->round + 1)
                    : DCP_OK;
}

/* Fills in the round's sends or its receives, among the messages from `first`. */
static dcp_status place_messages(emitter *e, int64_t first, int64_t transfers, bool sends) {
  const agenda *a = &e->transfers;
  DCP_TRY(DCP_RESERVE(&e->arena, e->messages, first + transfers));
  e->messages.count = first;
  for (int64_t i = a->next, count; i < a->next + transfers; i += count, e->messages.count++) {
    count = run_length(a, i, a->items[i].key, 1);
    if (((a->items[i].key & SEND_BIT) != 0) == sends)
      DCP_TRY(place_message(e, a->items + i, count, &e->messages.items[e->messages.count]));
  }
  return DCP_OK;
}

/* ---- Attention ---- */

static dcp_status add_block(emitter *e, int64_t holding) {
  const dcp_holding *h = &e->holdings[holding];
  whereabouts *w = &e->where[holding];
  dcp_block block = {.rows = h->end - h->start, .head = h->head, .heads = h->heads};
  point_at_inputs(e, holding, h->start, block.in);
  block.fresh = dcp_has_results(e->stages->pass, h) && w->sums == NOWHERE;
  if (block.fresh) DCP_TRY(take_sums(e, holding));
  lay_out(&e->sums[h->side], h, w->sums, h->start, block.out);
  w->block = (int32_t)e->blocks.count;
  return DCP_PUSH(&e->arena, e->blocks, block);
}

static dcp_status attend(emitter *e) {
  const dcp_cell *cells = e->stages->cells.items + e->next_cell;
  dcp_instruction in = {DCP_OP_ATTENTION, (int32_t)e->tiles.count, 0, (int32_t)e->blocks.count, 0, 0};
  e->key_blocks.count = 0;
  for (const dcp_cell *c = cells;
       e->next_cell < e->stages->cells.count && c->device == e->device && c->stage == e->round;
       c++, e->next_cell++, in.count++) {
    if (e->where[c->tile.queries].block < in.first_block) DCP_TRY(add_block(e, c->tile.queries));
    if (e->where[c->tile.keys].block >= in.first_block) continue;
    e->where[c->tile.keys].block = in.first_block;
    DCP_TRY(DCP_PUSH(&e->arena, e->key_blocks, (dcp_keyed){(uint64_t)c->tile.keys, c->tile.keys}));
  }
  if (in.count == 0) return DCP_OK;
  in.query_blocks = (int32_t)e->blocks.count - in.first_block;
  in.key_blocks = (int32_t)e->key_blocks.count;
  DCP_TRY(dcp_sort(e->key_blocks.items, e->key_blocks.count));
  DCP_EACH (keys, e->key_blocks) DCP_TRY(add_block(e, keys->index));
  for (const dcp_cell *c = cells; c < cells + in.count; c++) {
    const dcp_slice slice = dcp_tile_slice(&c->tile);
    const dcp_slice local =
        dcp_slice_shift(&slice, -e->holdings[c->tile.queries].start, -e->holdings[c->tile.keys].start);
    DCP_TRY(DCP_PUSH(&e->arena, e->tiles,
                     dcp_tile_of(e->where[c->tile.queries].block, e->where[c->tile.keys].block, &local)));
  }
  return DCP_PUSH(&e->arena, e->instructions, in);
}

/* ---- Rounds ---- */

static dcp_status instruct(emitter *e, dcp_opcode opcode, int64_t first, int64_t end) {
  const dcp_instruction in = {.opcode = opcode, .first = (int32_t)first, .count = (int32_t)(end - first)};
  return end > first ? DCP_PUSH(&e->arena, e->instructions, in) : DCP_OK;
}

static dcp_status finish_homes(emitter *e) {
  agenda *a = &e->finishes;
  for (int64_t left = run_length(a, a->next, event_key(e->device, e->round), ROUND_SHIFT); left > 0; left--) {
    const int64_t home = a->items[a->next++].index;
    const dcp_holding *h = &e->holdings[home];
    dcp_ref out[2] = {{0}};
    point_at_tensors(e, &e->results[h->side], h, h->start, out);
    DCP_TRY(gather_all(e, home, out));
  }
  return DCP_OK;
}

static dcp_status emit_round(emitter *e, bool *sinks_due) {
  const int64_t reductions = e->reductions.count, copies = e->copies.count, messages = e->messages.count;
  const int64_t transfers =
      run_length(&e->transfers, e->transfers.next, event_key(e->device, e->round), ROUND_SHIFT);
  if (*sinks_due && e->round == 0) DCP_TRY(reduce_own_rows(e, DCP_REDUCE_DELTA));
  DCP_TRY(place_messages(e, messages, transfers, true));
  DCP_TRY(finish_homes(e));
  DCP_EACH (a, e->arrivals) {
    const int32_t sink = e->holdings[a->holding].sink;
    if (e->where[sink].first_arrival != NOWHERE) DCP_TRY(absorb(e, sink));
  }
  e->arrivals.count = 0;
  if (*sinks_due && e->round > 0 && !has_events(e, &e->finishes)) {
    *sinks_due = false;
    DCP_TRY(reduce_own_rows(e, DCP_REDUCE_SINKS));
  }
  DCP_TRY(instruct(e, DCP_OP_REDUCE, reductions, e->reductions.count));
  DCP_TRY(instruct(e, DCP_OP_COPY, copies, e->copies.count));
  DCP_TRY(dcp_slots_pass(&e->slots, 2 * (int64_t)e->round));
  DCP_TRY(place_messages(e, messages, transfers, false));
  e->transfers.next += transfers;
  DCP_TRY(instruct(e, DCP_OP_LAUNCH, messages, e->messages.count));
  DCP_TRY(attend(e));
  if (transfers > 0) DCP_TRY(DCP_PUSH(&e->arena, e->instructions, (dcp_instruction){.opcode = DCP_OP_WAIT}));
  return dcp_slots_pass(&e->slots, 2 * (int64_t)e->round + 1);
}

static dcp_status emit_device(emitter *e, dcp_plan *plan) {
  e->instructions.count = e->blocks.count = e->tiles.count = e->reductions.count = 0;
  e->parts.count = e->copies.count = e->messages.count = 0;
  dcp_slots_reset(&e->slots);
  bool sinks_due = e->stages->pass == DCP_BACKWARD;
  /* Every cell comes before the finish or the return of its queries. */
  for (e->round = 0; sinks_due || has_events(e, &e->transfers) || has_events(e, &e->finishes); e->round++)
    DCP_TRY(emit_round(e, &sinks_due));
  const dcp_program draft = {
      e->instructions.items, e->blocks.items,   e->tiles.items,        e->reductions.items, e->parts.items,
      e->copies.items,       e->messages.items, e->instructions.count, e->blocks.count,     e->tiles.count,
      e->reductions.count,   e->parts.count,    e->copies.count,       e->messages.count,   e->slots.peak};
  dcp_table tables[DCP_TABLES];
  dcp_program_tables(&draft, tables);
  dcp_program *program = &plan->programs[2 * e->device + e->stages->pass];
  program->workspace_bytes = draft.workspace_bytes;
  return dcp_program_store(&plan->arena, program, tables);
}

static void add_transfer(agenda *a, int64_t holding, int32_t from, int32_t to, int32_t round, int kind) {
  a->items[a->count++] =
      (dcp_keyed){event_key(from, round) | (uint64_t)(to << PEER_SHIFT | SEND_BIT | kind), holding};
  a->items[a->count++] = (dcp_keyed){event_key(to, round) | (uint64_t)(from << PEER_SHIFT | kind), holding};
}

static void use_inputs(emitter *e, int64_t holding, int32_t round) {
  e->where[holding].last_use = (int32_t)dcp_max(e->where[holding].last_use, 2 * round + 1);
}

static dcp_status list_events(emitter *e) {
  const dcp_schedule *s = e->schedule;
  DCP_TRY(DCP_NEW(&e->arena, e->where, s->holdings.count));
  DCP_TRY(DCP_NEW(&e->arena, e->finishes.items, s->homes));
  DCP_TRY(DCP_NEW(&e->arena, e->transfers.items, 4 * (s->holdings.count - s->homes)));
  for (int64_t i = 0; i < s->holdings.count; i++) {
    const dcp_holding *h = &e->holdings[i];
    const bool has_results = dcp_has_results(e->stages->pass, h);
    e->where[i] = (whereabouts){NOWHERE, NOWHERE, 0, NOWHERE, NOWHERE, NOWHERE};
    if (i < s->homes) {
      if (has_results)
        e->finishes.items[e->finishes.count++] = (dcp_keyed){event_key(h->device, e->stages->done[i]), i};
      continue;
    }
    use_inputs(e, i, h->fetch_round);
    use_inputs(e, h->source, h->fetch_round);
    add_transfer(&e->transfers, i, e->holdings[h->source].device, h->device, h->fetch_round, 0);
    if (has_results)
      add_transfer(&e->transfers, i, h->device, e->holdings[h->sink].device, e->stages->done[i], RETURN_BIT);
  }
  DCP_EACH (cell, e->stages->cells) {
    use_inputs(e, cell->tile.queries, cell->stage);
    use_inputs(e, cell->tile.keys, cell->stage);
  }
  DCP_TRY(dcp_sort(e->finishes.items, e->finishes.count));
  return dcp_sort(e->transfers.items, e->transfers.count);
}

dcp_status dcp_emit_pass(const dcp_schedule *schedule, const dcp_stages *stages, dcp_plan *plan) {
  emitter e = {.schedule = schedule, .stages = stages, .holdings = schedule->holdings.items};
  for (int side = 0; side < 2; side++) {
    e.inputs[side] = dcp_inputs(&plan->op, stages->pass, side);
    e.sums[side] = e.results[side] = dcp_outputs(&plan->op, stages->pass, side);
    e.sums[side].items[0].dtype = e.sums[side].items[1].dtype = DCP_FP32;
  }
  dcp_status status = list_events(&e);
  if (status == DCP_OK) status = dcp_slots_init(&e.slots, &e.arena, 2 * (int64_t)stages->rounds + 2);
  for (; status == DCP_OK && e.device < schedule->problem->devices; e.device++)
    status = emit_device(&e, plan);
  dcp_arena_clear(&e.arena);
  return status;
}
