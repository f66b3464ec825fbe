#include "plan/lower/emitter.h"
#include "plan/program.h"
#include <assert.h>

static dcp_status add_block(dcp_emitter *e, int32_t buffer) {
  const dcp_row_buffer *b = &e->buffers[buffer];
  dcp_buffer_state *state = &e->state[buffer];
  dcp_block block = {.rows = b->end - b->start, .head = b->head, .heads = b->heads};
  block.fresh = e->schedule->sums[e->pass][b->side].count > 0 && !state->has_sums;
  dcp_point_at_inputs(e, buffer, b->start, block.in);
  dcp_point_at_sums(e, buffer, b->start, block.out);
  state->has_sums = true;
  state->block = (int32_t)e->blocks.count;
  return DCP_PUSH(e->arena, e->blocks, block);
}

/* `keys` is room for one entry per tile. */
static dcp_status emit_attention(dcp_emitter *e, const dcp_timed_tile *tiles, int64_t count,
                                 dcp_keyed *keys) {
  dcp_instruction in = {
      DCP_OP_ATTENTION, (int32_t)e->tiles.count, (int32_t)count, (int32_t)e->blocks.count, 0, 0};
  for (const dcp_timed_tile *t = tiles; t < tiles + count; t++) {
    if (e->state[t->tile.queries].block < in.first_block) DCP_TRY(add_block(e, t->tile.queries));
    if (e->state[t->tile.keys].block >= in.first_block) continue;
    e->state[t->tile.keys].block = in.first_block;
    keys[in.key_blocks++] = (dcp_keyed){(uint64_t)t->tile.keys, t->tile.keys};
  }
  in.query_blocks = (int32_t)e->blocks.count - in.first_block;
  DCP_TRY(dcp_sort(keys, in.key_blocks));
  for (int32_t i = 0; i < in.key_blocks; i++) DCP_TRY(add_block(e, (int32_t)keys[i].index));
  for (const dcp_timed_tile *t = tiles; t < tiles + count; t++) {
    const int32_t q = t->tile.queries, k = t->tile.keys;
    const dcp_slice slice = dcp_tile_slice(&t->tile);
    const dcp_slice shifted = dcp_slice_shift(&slice, -e->buffers[q].start, -e->buffers[k].start);
    DCP_TRY(DCP_PUSH(e->arena, e->tiles, dcp_tile_of(e->state[q].block, e->state[k].block, &shifted)));
  }
  return DCP_PUSH(e->arena, e->instructions, in);
}

/* An instruction for entries [first, end) of its table, if there are any. */
static dcp_status instruct(dcp_emitter *e, dcp_opcode opcode, int64_t first, int64_t end) {
  const dcp_instruction in = {.opcode = opcode, .first = (int32_t)first, .count = (int32_t)(end - first)};
  return end > first ? DCP_PUSH(e->arena, e->instructions, in) : DCP_OK;
}

static dcp_status emit_round(dcp_emitter *e, const dcp_timed_tile *tiles, int64_t count, dcp_keyed *keys) {
  const int64_t reductions = e->reductions.count, copies = e->copies.count, messages = e->messages.count;
  if (e->pass == DCP_BACKWARD && e->round == 0) DCP_TRY(dcp_emit_row_sums(e, DCP_REDUCE_DELTA));
  DCP_TRY(dcp_emit_sends(e));
  DCP_TRY(dcp_emit_arrivals(e));
  DCP_TRY(dcp_emit_receives(e, messages));
  DCP_TRY(instruct(e, DCP_OP_REDUCE, reductions, e->reductions.count));
  DCP_TRY(instruct(e, DCP_OP_COPY, copies, e->copies.count));
  DCP_TRY(instruct(e, DCP_OP_LAUNCH, messages, e->messages.count));
  if (count > 0) DCP_TRY(emit_attention(e, tiles, count, keys));
  if (e->messages.count == messages) return DCP_OK;
  return DCP_PUSH(e->arena, e->instructions, (dcp_instruction){.opcode = DCP_OP_WAIT});
}

static dcp_status place_own_sums(dcp_emitter *e) {
  const dcp_lowering *l = e->lowering;
  const int64_t start = dcp_delta_bytes(e->schedule, l->device, e->pass);
  int64_t at = start;
  DCP_TRY(DCP_NEW(e->arena, e->state, l->buffers.count));
  for (int64_t i = 0; i < l->buffers.count; i++) {
    const dcp_row_buffer *b = &e->buffers[i];
    e->state[i] = (dcp_buffer_state){.sums = at, .first_arrival = DCP_NONE, .block = DCP_NONE};
    if (b->own_row != DCP_NONE)
      at += dcp_arrays_bytes(&e->schedule->sums[e->pass][b->side], (int64_t)(b->end - b->start) * b->heads);
  }
  assert(at - start == e->schedule->work[l->device].own_sums[e->pass]);
  return DCP_OK;
}

static dcp_status emit_pass(dcp_lowering *l, int pass, dcp_arena *arena, dcp_program *program) {
  dcp_emitter e = {l, l->schedule, &l->arena, pass, .buffers = l->buffers.items};
  dcp_timed_tiles tiles = {0};
  dcp_keyed *keys;
  DCP_TRY(dcp_order_tiles(l, pass, &tiles));
  DCP_TRY(DCP_NEW(e.arena, keys, tiles.count));
  DCP_TRY(DCP_RESERVE(e.arena, e.tiles, tiles.count));
  DCP_TRY(place_own_sums(&e));
  DCP_TRY(dcp_list_events(&e, &program->workspace_bytes));
  for (int64_t first = 0, end = 0; e.round == 0 || first < tiles.count || e.next_event < e.events.count;
       e.round++, first = end) {
    while (end < tiles.count && tiles.items[end].round == e.round) end++;
    DCP_TRY(emit_round(&e, tiles.items + first, end - first, keys));
  }
  const int64_t reductions = e.reductions.count;
  DCP_TRY(dcp_emit_outputs(&e));
  if (pass == DCP_BACKWARD) DCP_TRY(dcp_emit_row_sums(&e, DCP_REDUCE_SINKS));
  DCP_TRY(instruct(&e, DCP_OP_REDUCE, reductions, e.reductions.count));
  const dcp_program draft = {e.instructions.items, e.blocks.items,       e.tiles.items,
                             e.reductions.items,   e.parts.items,        e.copies.items,
                             e.messages.items,     e.instructions.count, e.blocks.count,
                             e.tiles.count,        e.reductions.count,   e.parts.count,
                             e.copies.count,       e.messages.count,     program->workspace_bytes};
  dcp_table tables[DCP_TABLES];
  dcp_program_tables(&draft, tables);
  return dcp_program_store(arena, program, tables);
}

static dcp_status lower(dcp_lowering *l, dcp_arena *arena, dcp_program programs[2]) {
  DCP_TRY(dcp_list_buffers(l));
  DCP_TRY(dcp_cut_tiles(l));
  for (int pass = 0; pass < 2; pass++) DCP_TRY(emit_pass(l, pass, arena, &programs[pass]));
  return DCP_OK;
}

dcp_status dcp_lower(const dcp_schedule *schedule, int32_t device, dcp_arena *arena, dcp_program programs[2],
                     dcp_error *error) {
  dcp_lowering l = {
      .schedule = schedule, .device = device, .rounds = dcp_schedule_rounds(schedule), .error = error};
  const dcp_status status = lower(&l, arena, programs);
  dcp_arena_clear(&l.arena);
  return status;
}
