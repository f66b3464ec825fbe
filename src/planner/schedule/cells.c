/* Cuts a placement's tiles into cells: pieces of the mask whose queries and keys each have one home. */
#include "planner/schedule/schedule.h"

/* A sequence's heads, in classes that no tile divides. A class of query heads lies within one KV head or is
 * made of whole ones, so it reads exactly one class of KV heads. */
typedef struct head_classes {
  int32_t count[2];
  int16_t start[2][DCP_MAX_HEADS + 1]; /* by side */
  int16_t keys_of[DCP_MAX_HEADS];      /* by class of query heads */
} head_classes;

dcp_status dcp_schedule_too_large(dcp_error *error) {
  return DCP_FAIL(error, DCP_ERR_LIMIT, "the plan would be past the limit of %" PRId64 " tiles",
                  DCP_MAX_TILES);
}

static void find_classes(const dcp_operator *op, const dcp_placed_tile *tiles, int64_t count,
                         head_classes *c) {
  const int32_t group = op->heads / op->kv_heads;
  bool cut[DCP_MAX_HEADS + 1];
  memset(cut, 0, (size_t)op->heads + 1);
  cut[0] = true;
  for (int64_t i = 0; i < 2 * count; i++) {
    const int32_t head = i % 2 ? tiles[i / 2].h1 : tiles[i / 2].h0;
    cut[head] = cut[head - head % group] = cut[dcp_round_up(head, group)] = true;
  }
  c->count[DCP_QUERIES] = c->count[DCP_KEYS] = 0;
  for (int32_t head = 0; head < op->heads; head++) {
    if (!cut[head]) continue;
    if (head % group == 0) c->start[DCP_KEYS][c->count[DCP_KEYS]++] = (int16_t)(head / group);
    c->keys_of[c->count[DCP_QUERIES]] = (int16_t)(c->count[DCP_KEYS] - 1);
    c->start[DCP_QUERIES][c->count[DCP_QUERIES]++] = (int16_t)head;
  }
  for (int side = 0; side < 2; side++) c->start[side][c->count[side]] = (int16_t)dcp_side_heads(op, side);
}

static dcp_status add_homes(dcp_schedule *s, int64_t span, const head_classes *c) {
  const dcp_span *tokens = &s->placement->layout->spans.items[span];
  if (s->holdings.count > DCP_MAX_TILES) return dcp_schedule_too_large(s->error);
  for (int side = 0; side < 2; side++)
    for (int32_t i = 0; i < c->count[side]; i++) {
      const dcp_holding home = {.home = (int32_t)s->holdings.count,
                                .span = (int32_t)span,
                                .device = tokens->device,
                                .start = (int32_t)tokens->start,
                                .end = (int32_t)tokens->end,
                                .side = (int16_t)side,
                                .head = c->start[side][i],
                                .heads = (int16_t)(c->start[side][i + 1] - c->start[side][i]),
                                .source = DCP_NO_HOLDING,
                                .sink = DCP_NO_HOLDING};
      DCP_TRY(DCP_PUSH(&s->arena, s->holdings, home));
    }
  return DCP_OK;
}

/* The home of class i of queries in span x is `origin + x * stride + i`; those of keys follow. */
static dcp_status cut_slice(dcp_schedule *s, const dcp_placed_tile *tile, const dcp_slice *slice,
                            const head_classes *c, int64_t origin) {
  const dcp_layout *layout = s->placement->layout;
  const dcp_span *spans = layout->spans.items;
  const int64_t end = layout->first_span[tile->sequence + 1], stride = c->count[0] + c->count[1];
  int32_t first_class = 0;
  while (c->start[DCP_QUERIES][first_class] < tile->h0) first_class++;
  dcp_slice rows, part;
  for (int64_t q = dcp_layout_find(layout, tile->sequence, slice->q0);
       q < end && dcp_slice_rows(slice, spans[q].start, spans[q].end, &rows); q++) {
    if (s->cells.count > DCP_MAX_TILES) return dcp_schedule_too_large(s->error);
    for (int64_t k = dcp_layout_find(layout, tile->sequence, rows.k0);
         k < end && dcp_slice_columns(&rows, spans[k].start, spans[k].end, &part); k++)
      for (int32_t i = first_class; c->start[DCP_QUERIES][i] < tile->h1; i++) {
        const int64_t keys = origin + k * stride + c->count[DCP_QUERIES] + c->keys_of[i];
        const dcp_cell cell = {dcp_tile_of(origin + q * stride + i, keys, &part), tile->device, 0};
        DCP_TRY(DCP_PUSH(&s->arena, s->cells, cell));
      }
  }
  return DCP_OK;
}

static dcp_status cut_sequence(dcp_schedule *s, int64_t sequence, const dcp_placed_tile *tiles, int64_t count,
                               head_classes *classes) {
  const int64_t *first_span = s->placement->layout->first_span + sequence;
  find_classes(&s->problem->op, tiles, count, classes);
  const int64_t origin = s->holdings.count - first_span[0] * (classes->count[0] + classes->count[1]);
  for (int64_t span = first_span[0]; span < first_span[1]; span++) DCP_TRY(add_homes(s, span, classes));
  for (int64_t i = 0; i < count; i++) {
    const dcp_placed_tile *t = &tiles[i];
    dcp_mask_walk walk = dcp_mask_begin(s->problem->batch, sequence, dcp_box(t->q0, t->q1, t->k0, t->k1));
    for (dcp_slice slice; dcp_mask_next(&walk, &slice);) DCP_TRY(cut_slice(s, t, &slice, classes, origin));
  }
  return DCP_OK;
}

dcp_status dcp_schedule_begin(dcp_schedule *s, const dcp_problem *problem, const dcp_placement *placement,
                              dcp_error *error) {
  *s = (dcp_schedule){.problem = problem, .placement = placement, .error = error};
  const dcp_placed_tiles *tiles = &placement->tiles;
  head_classes classes = {0};
  DCP_TRY(DCP_RESERVE(&s->arena, s->holdings, 2 * placement->layout->spans.count + 1));
  for (int64_t sequence = 0, first = 0, end = 0; sequence < placement->layout->sequences;
       sequence++, first = end) {
    while (end < tiles->count && tiles->items[end].sequence == sequence) end++;
    DCP_TRY(cut_sequence(s, sequence, end > first ? tiles->items + first : NULL, end - first, &classes));
  }
  s->homes = s->holdings.count;
  return DCP_OK;
}

dcp_status dcp_schedule_hold(dcp_schedule *s, int64_t source, int32_t device, int64_t start, int64_t end,
                             int64_t round) {
  if (s->holdings.count > 2 * DCP_MAX_TILES) return dcp_schedule_too_large(s->error);
  dcp_holding h = s->holdings.items[source];
  h.device = device;
  h.start = (int32_t)start;
  h.end = (int32_t)end;
  h.source = h.sink = (int32_t)source;
  h.fetch_round = (int32_t)round;
  h.stage = h.fetch_round + 1;
  h.return_round = 0;
  return DCP_PUSH(&s->arena, s->holdings, h);
}
