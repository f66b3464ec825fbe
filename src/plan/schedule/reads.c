/* Finds what each device reads of the others' rows. A band of the mask becomes one read, however many devices
 * own its rows, so the result is as compact as the placement. */
#include "core/random.h"
#include "core/sort.h"
#include "plan/schedule/schedule.h"
#include <assert.h>
#include <string.h>

enum { NO_SPAN = -1, POSITION_SHIFT = 27, OPERAND_SHIFT = 41, RECENT_USES = 4096 };

/* The use of one range of borrowed rows by some slices. Overlapping uses add up to the reads. */
typedef struct use {
  dcp_read read;
  bool meets_borrowed;
  uint64_t reader; /* the operand and the device, as in the key of an edge */
} use;

typedef struct analyser {
  dcp_arena arena;
  dcp_schedule *schedule;
  dcp_error *error;
  int32_t sequence;
  int64_t query_span; /* of the last borrowed queries; the next are mostly in it too */
  int32_t *first_own; /* [devices] its first span of the sequence */
  int32_t *next_own;  /* [spans] the next one of the same sequence and device */
  DCP_LIST(use) uses;
  int32_t *recent; /* [RECENT_USES] indices by hash, so that the slices of a fine mask share their uses */
  DCP_LIST(dcp_keyed) edges; /* by operand, device and row; the index is 2 * use, plus 1 for its end */
} analyser;

/* Walks a range of tokens in stretches that a device either owns or borrows. */
typedef struct stretch {
  int64_t start, end;
  int32_t next_span;
  bool own;
} stretch;

static bool next_stretch(const analyser *a, stretch *s, int64_t limit) {
  const dcp_span *spans = a->schedule->layout->spans.items;
  s->start = s->end;
  while (s->next_span != NO_SPAN && spans[s->next_span].end <= s->start)
    s->next_span = a->next_own[s->next_span];
  if (s->next_span == NO_SPAN) {
    s->own = false;
    s->end = limit;
  } else {
    s->own = spans[s->next_span].start <= s->start;
    s->end = dcp_min(limit, s->own ? spans[s->next_span].end : spans[s->next_span].start);
  }
  return s->start < limit;
}

static dcp_status add_operands(dcp_schedule *s, int32_t sequence, const dcp_placed_tile *tiles,
                               int64_t count) {
  const int32_t heads = s->op.heads, group = heads / s->op.kv_heads;
  bool cut[DCP_MAX_HEADS + 1];
  memset(cut, 0, (size_t)heads + 1);
  cut[heads] = true;
  for (int64_t i = 0; i < 2 * count; i++) {
    const int32_t head = i % 2 ? tiles[i / 2].h1 : tiles[i / 2].h0;
    if (head > 0 && !cut[head]) cut[head] = cut[head - head % group] = cut[dcp_round_up(head, group)] = true;
  }
  int32_t keys = (int32_t)s->operands.count;
  for (int32_t end = 1; end <= heads; end++) keys += cut[end];
  for (int32_t start = 0, end = 1; end <= heads; end++) {
    if (!cut[end]) continue;
    DCP_TRY(DCP_PUSH(&s->arena, s->operands, (dcp_operand){sequence, DCP_QUERIES, start, end - start, keys}));
    keys += end % group == 0;
    start = end;
  }
  for (int32_t start = 0, end = 1; end <= s->op.kv_heads; end++) {
    if (!cut[(int64_t)end * group]) continue;
    DCP_TRY(DCP_PUSH(&s->arena, s->operands, (dcp_operand){sequence, DCP_KEYS, start, end - start}));
    start = end;
  }
  assert(keys == s->operands.count);
  s->first_operand[sequence + 1] = keys;
  return DCP_OK;
}

int32_t dcp_schedule_operand(const dcp_schedule *s, int32_t sequence, int side, int32_t head) {
  int32_t i = s->first_operand[sequence];
  while (s->operands.items[i].side != side || s->operands.items[i].head + s->operands.items[i].heads <= head)
    i++;
  assert(i < s->first_operand[sequence + 1]);
  return i;
}

static void add_weights(dcp_read *sum, const dcp_read *read, int32_t sign) {
  sum->tiles += sign * read->tiles;
  sum->opposite_rows += sign * read->opposite_rows;
  for (int i = 0; i < 2; i++) sum->pairs_per_row[i] += sign * read->pairs_per_row[i];
}

static dcp_status add_use(analyser *a, int32_t operand, int32_t device, use u) {
  const dcp_schedule *s = a->schedule;
  u.reader = (uint64_t)(operand - s->first_operand[a->sequence]) << OPERAND_SHIFT |
             (uint64_t)s->topology.position[device] << POSITION_SHIFT;
  int32_t *index = &a->recent[dcp_mix(u.reader | (uint64_t)u.read.start) % RECENT_USES];
  use *same = *index < a->uses.count ? &a->uses.items[*index] : NULL;
  if (same && same->reader == u.reader && same->read.start == u.read.start && same->read.end == u.read.end) {
    add_weights(&same->read, &u.read, 1);
    same->meets_borrowed |= u.meets_borrowed;
    return DCP_OK;
  }
  *index = (int32_t)a->uses.count;
  if (a->uses.count + s->reads.count > DCP_MAX_TILES)
    return DCP_FAIL(a->error, DCP_ERR_LIMIT, "the plan would be past the limit of %" PRId64 " tiles",
                    DCP_MAX_TILES);
  DCP_TRY(DCP_PUSH(&a->arena, a->edges, (dcp_keyed){u.reader | (uint64_t)u.read.start, 2 * a->uses.count}));
  DCP_TRY(DCP_PUSH(&a->arena, a->edges, (dcp_keyed){u.reader | (uint64_t)u.read.end, 2 * a->uses.count + 1}));
  return DCP_PUSH(&a->arena, a->uses, u);
}

/* `rows` is a slice whose queries the device either owns or borrows, all alike. */
static dcp_status analyse_rows(analyser *a, int32_t device, int32_t queries, const dcp_slice *rows,
                               bool own) {
  const dcp_schedule *s = a->schedule;
  const dcp_operand *operand = &s->operands.items[queries];
  dcp_device_work *work = &s->work[device];
  const double heads = operand->heads;
  int32_t query_spans = 1;
  if (!own) {
    const dcp_span *span = &s->layout->spans.items[a->query_span];
    if (span->sequence != a->sequence || span->start > rows->q0 || span->end <= rows->q0)
      a->query_span = dcp_layout_find(s->layout, a->sequence, rows->q0);
    if (s->layout->spans.items[a->query_span].end < rows->q1)
      query_spans += (int32_t)(dcp_layout_find(s->layout, a->sequence, rows->q1 - 1) - a->query_span);
  }
  bool borrows_keys = false;
  for (stretch k = {0, rows->k0, a->first_own[device]}; next_stretch(a, &k, rows->k1);) {
    dcp_slice part;
    dcp_slice_columns(rows, k.start, k.end, &part);
    const double pairs = heads * (double)dcp_slice_pairs(&part), height = heads * (double)(part.q1 - part.q0);
    if (own && k.own) {
      work->local.pairs += pairs;
      work->local.tiles++;
      work->local.rows[DCP_QUERIES] += height;
      work->local.band_rows += heads * (double)dcp_slice_band_rows(&part);
      work->local.rows[DCP_KEYS] += heads * (double)(k.end - k.start);
      continue;
    }
    work->remote_pairs[!own] += pairs;
    if (k.own) continue;
    use u = {{(int32_t)k.start, (int32_t)k.end, query_spans, .opposite_rows = height}, !own};
    u.read.pairs_per_row[!own] = pairs / (double)(k.end - k.start);
    DCP_TRY(add_use(a, operand->keys, device, u));
    borrows_keys = true;
  }
  if (own) return DCP_OK;
  const dcp_read read = {
      (int32_t)rows->q0, (int32_t)rows->q1, 1,
      .pairs_per_row = {0, heads * (double)dcp_slice_pairs(rows) / (double)(rows->q1 - rows->q0)},
      .opposite_rows = heads * (double)(rows->k1 - rows->k0)};
  return add_use(a, queries, device, (use){read, borrows_keys});
}

static dcp_status analyse_tile(analyser *a, const dcp_placed_tile *t) {
  const dcp_schedule *s = a->schedule;
  const int32_t first = dcp_schedule_operand(s, t->sequence, DCP_QUERIES, t->h0);
  const int32_t last = dcp_schedule_operand(s, t->sequence, DCP_QUERIES, t->h1 - 1);
  dcp_mask_walk walk = dcp_mask_begin(s->batch, t->sequence, dcp_box(t->q0, t->q1, t->k0, t->k1));
  for (dcp_slice slice, rows; dcp_mask_next(&walk, &slice);)
    for (stretch q = {0, slice.q0, a->first_own[t->device]}; next_stretch(a, &q, slice.q1);) {
      dcp_slice_rows(&slice, q.start, q.end, &rows);
      for (int32_t i = first; i <= last; i++) DCP_TRY(analyse_rows(a, t->device, i, &rows, q.own));
    }
  return DCP_OK;
}

static dcp_status add_reader(analyser *a, uint64_t key) {
  dcp_schedule *s = a->schedule;
  dcp_operand *operand = &s->operands.items[s->first_operand[a->sequence] + (int64_t)(key >> OPERAND_SHIFT)];
  if (operand->readers++ == 0) operand->first_reader = (int32_t)s->readers.count;
  const int32_t device = s->topology.by_node[key % (UINT64_C(1) << OPERAND_SHIFT) >> POSITION_SHIFT];
  return DCP_PUSH(&s->arena, s->readers, (dcp_reader){device, (int32_t)s->reads.count});
}

/* Sweeps over the edges of the uses. `sum` is of those that are open. */
static dcp_status merge_uses(analyser *a) {
  dcp_schedule *s = a->schedule;
  dcp_read sum = {0};
  DCP_TRY(dcp_sort(a->edges.items, a->edges.count));
  DCP_EACH (edge, a->edges) {
    const use *u = &a->uses.items[edge->index / 2];
    const int32_t sign = edge->index % 2 ? -1 : 1;
    if (edge == a->edges.items || edge->key >> POSITION_SHIFT != edge[-1].key >> POSITION_SHIFT)
      DCP_TRY(add_reader(a, edge->key));
    dcp_reader *reader = &s->readers.items[s->readers.count - 1];
    sum.end = sign > 0 ? u->read.start : u->read.end;
    if (sum.tiles > 0 && sum.start < sum.end) {
      DCP_TRY(DCP_PUSH(&s->arena, s->reads, sum));
      reader->reads++;
      sum.new_tiles = 0;
    }
    reader->meets_borrowed |= u->meets_borrowed;
    sum.start = sum.end;
    sum.new_tiles += sign > 0 ? u->read.tiles : 0;
    add_weights(&sum, &u->read, sign);
    if (sum.tiles == 0) sum = (dcp_read){0}; /* drops the rounding errors */
  }
  assert(sum.tiles == 0);
  a->edges.count = a->uses.count = 0;
  return DCP_OK;
}

static dcp_status analyse_sequence(analyser *a, const dcp_placed_tile *tiles, int64_t count) {
  dcp_schedule *s = a->schedule;
  const dcp_span *spans = s->layout->spans.items;
  const int64_t *range = s->layout->first_span + a->sequence;
  DCP_TRY(add_operands(s, a->sequence, tiles, count));
  for (int64_t i = range[1] - 1; i >= range[0]; i--) {
    a->next_own[i] = a->first_own[spans[i].device];
    a->first_own[spans[i].device] = (int32_t)i;
    for (int64_t j = s->first_operand[a->sequence]; j < s->operands.count; j++)
      for (int pass = 0; pass < 2; pass++)
        s->work[spans[i].device].own_sums[pass] +=
            dcp_arrays_bytes(&s->sums[pass][s->operands.items[j].side],
                             (spans[i].end - spans[i].start) * s->operands.items[j].heads);
  }
  for (int64_t i = 0; i < count; i++) DCP_TRY(analyse_tile(a, &tiles[i]));
  for (int64_t i = range[0]; i < range[1]; i++) a->first_own[spans[i].device] = NO_SPAN;
  return merge_uses(a);
}

/* A row counts once in an instruction, however many tiles touch it. */
static void bound_rows(dcp_schedule *s) {
  for (int32_t d = 0; d < s->topology.devices; d++)
    for (int side = 0; side < 2; side++) {
      dcp_device_work *work = &s->work[d];
      work->max_rows[side] = (double)s->layout->tokens[d] * s->op.heads;
      work->local.rows[side] = dcp_fmin(work->local.rows[side], work->max_rows[side]);
    }
  DCP_EACH (o, s->operands)
    for (int32_t i = o->first_reader; i < o->first_reader + o->readers; i++) {
      const dcp_reader *reader = &s->readers.items[i];
      const int32_t heads = o->heads * (s->op.heads / dcp_side_heads(&s->op, o->side));
      for (const dcp_read *r = s->reads.items + reader->first_read; r < dcp_reader_end(s, reader); r++)
        s->work[reader->device].max_rows[o->side] += (double)(r->end - r->start) * heads;
    }
}

static dcp_status analyse(analyser *a) {
  dcp_schedule *s = a->schedule;
  DCP_TRY(DCP_NEW(&s->arena, s->first_operand, s->layout->sequences + 1));
  DCP_TRY(DCP_NEW(&s->arena, s->work, s->topology.devices));
  DCP_TRY(DCP_RESERVE(&s->arena, s->tiles, s->tiles.count));
  DCP_TRY(DCP_NEW(&a->arena, a->first_own, s->topology.devices));
  DCP_TRY(DCP_NEW(&a->arena, a->recent, RECENT_USES));
  DCP_TRY(DCP_NEW(&a->arena, a->next_own, s->layout->spans.count));
  for (int32_t d = 0; d < s->topology.devices; d++) a->first_own[d] = NO_SPAN;
  for (int64_t first = 0, end = 0; a->sequence < s->layout->sequences; a->sequence++, first = end) {
    while (end < s->tiles.count && s->tiles.items[end].sequence == a->sequence) end++;
    DCP_TRY(analyse_sequence(a, s->tiles.items + first, end - first));
  }
  bound_rows(s);
  return DCP_OK;
}

dcp_status dcp_schedule_analyse(dcp_schedule *s, dcp_error *error) {
  for (int pass = 0; pass < 2; pass++)
    for (int side = 0; side < 2; side++) {
      s->inputs[pass][side] = dcp_inputs(&s->op, pass, side);
      s->sums[pass][side] = s->results[pass][side] = dcp_outputs(&s->op, pass, side);
      s->sums[pass][side].items[0].dtype = s->sums[pass][side].items[1].dtype = DCP_FP32;
    }
  analyser a = {.schedule = s, .error = error};
  const dcp_status status = analyse(&a);
  dcp_arena_clear(&a.arena);
  return status;
}
