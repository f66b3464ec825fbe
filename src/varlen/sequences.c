/* From tiles to sequences. A call has one window for all its sequences, so a tile is cut into at most three
 * with common windows. Then the sequences that have the same queries are joined, since each one more is a
 * partial result to merge. */
#include "mask/slice.h"
#include "varlen/lowering.h"
#include <stdlib.h>

enum { ALL = -1, FEWEST_ROWS = 8 };

dcp_ref dcp_varlen_query_input(const lowering *l, const sequence *s, int field) {
  const dcp_block *b = &l->source->blocks[s->block];
  return ref_at(b->in[field], s->row, s->head - b->head, input_width(l, QUERIES, field));
}

dcp_ref dcp_varlen_key_input(const lowering *l, const sequence *s, const key_range *keys, int field) {
  const dcp_block *b = &l->source->blocks[keys->block];
  return ref_at(b->in[field], keys->row, s->kv_head - b->head, input_width(l, KEYS, field));
}

bool dcp_varlen_adjacent(const lowering *l, int side, const sequence *a, const sequence *b) {
  const key_range *last = &l->ranges.items[a->last_range], *first = &l->ranges.items[b->first_range];
  for (int f = 0; f < (side == KEYS ? 2 : l->is_forward ? 1 : 4); f++) {
    const dcp_ref end = side == KEYS ? ref_at(dcp_varlen_key_input(l, a, last, f), last->rows, 0, 0)
                                     : ref_at(dcp_varlen_query_input(l, a, f), a->rows, 0, 0);
    if (!same_ref(end, side == KEYS ? dcp_varlen_key_input(l, b, first, f) : dcp_varlen_query_input(l, b, f)))
      return false;
  }
  return side == QUERIES || (!a->scattered && !b->scattered);
}

int64_t dcp_varlen_row_bytes(const lowering *l, int side, const sequence *s, int64_t rows) {
  const int64_t values = side == KEYS ? (int64_t)s->kv_heads * (l->op->head_dim + l->op->value_dim)
                                      : (int64_t)s->heads * dcp_max(l->op->head_dim, l->op->value_dim);
  return rows * values * dcp_dtype_bytes(l->op->dtype);
}

int64_t dcp_varlen_call_scratch(const lowering *l, const sequence *s, int64_t queries, int64_t keys) {
  const int64_t arrays = 10, alignment = 256, copies = l->is_forward ? 1 : 2;
  return 2 * copies * dcp_varlen_row_bytes(l, QUERIES, s, queries) +
         copies * dcp_varlen_row_bytes(l, KEYS, s, keys) +
         queries * s->heads * (l->options.kernel_query_bytes + 2 * (int64_t)sizeof(float)) +
         keys * s->kv_heads * l->options.kernel_key_bytes + arrays * alignment;
}

/* ---- Cutting ---- */

/* `s` brings the query block and the heads. */
static dcp_status add(lowering *l, sequence s, int32_t key_block, dcp_slice box, int64_t left,
                      int64_t right) {
  if (box.q0 >= box.q1 || box.k0 >= box.k1) return DCP_OK;
  s.row = (int32_t)box.q0;
  s.rows = (int32_t)(box.q1 - box.q0);
  s.keys = (int32_t)(box.k1 - box.k0);
  s.left = (int32_t)(left < s.keys - 1 ? left : ALL);
  s.right = (int32_t)(s.rows == 1 && s.keys == 1 ? 0 : right); /* a document of one token is causal too */
  s.first_range = s.last_range = (int32_t)l->ranges.count;
  DCP_TRY(DCP_PUSH(&l->arena, l->ranges, (key_range){key_block, (int32_t)box.k0, s.keys, NONE}));
  return DCP_PUSH(&l->arena, l->sequences, s);
}

static dcp_status cut_at_edges(lowering *l, const sequence *s, int32_t keys, dcp_slice t) {
  const int64_t diagonal = t.k1 - t.q1;
  const bool has_upper = t.q0 + t.hi<t.k1 - 1, has_lower = t.q1 - 1 + t.lo> t.k0;
  if (has_upper && has_lower && t.q1 - t.q0 == t.k1 - t.k0)
    return add(l, *s, keys, t, diagonal - t.lo, t.hi - diagonal);
  if (has_upper) {
    const int64_t end = dcp_min(t.q1, t.k1 - t.hi);
    const bool is_band = end - 1 + t.lo > t.k0;
    const int64_t k0 = l->options.square_causal && !is_band ? t.q0 + t.hi : t.k0;
    DCP_TRY(add(l, *s, keys, dcp_box(t.q0, end, t.k0, k0), ALL, ALL));
    DCP_TRY(add(l, *s, keys, dcp_box(t.q0, end, k0, end + t.hi), is_band ? t.hi - t.lo : ALL, 0));
    t.q0 = end;
  }
  /* The other rows see up to the last key. */
  const int64_t edge = has_lower ? dcp_max(t.q0, t.k0 - t.lo) : t.q1;
  DCP_TRY(add(l, *s, keys, dcp_box(t.q0, edge, t.k0, t.k1), ALL, ALL));
  return add(l, *s, keys, dcp_box(edge, t.q1, edge + t.lo, t.k1), diagonal - t.lo, ALL);
}

/* Halves a tight slice until a call for it keeps a bound on scratch. */
static dcp_status cut_to_size(lowering *l, const sequence *s, int32_t keys, dcp_slice t) {
  const int64_t rows = t.q1 - t.q0, columns = t.k1 - t.k0;
  const int64_t needed = dcp_varlen_call_scratch(l, s, rows, columns);
  if (!l->options.scratch_bytes || needed <= l->budget) return cut_at_edges(l, s, keys, t);
  if (rows <= FEWEST_ROWS && columns <= FEWEST_ROWS)
    return DCP_FAIL(l->error, DCP_ERR_LIMIT,
                    "scratch_bytes (%" PRId64 ") leaves too little for the kernel's calls: add %" PRId64,
                    l->options.scratch_bytes, 2 * (needed - l->budget));
  for (int half = 0; half < 2; half++) {
    const int64_t from = half * (dcp_max(rows, columns) / 2),
                  to = half ? DCP_FAR : dcp_max(rows, columns) / 2;
    dcp_slice part;
    if (rows >= columns ? dcp_slice_rows(&t, t.q0 + from, t.q0 + to, &part)
                        : dcp_slice_columns(&t, t.k0 + from, t.k0 + to, &part))
      DCP_TRY(cut_to_size(l, s, keys, part));
  }
  return DCP_OK;
}

/* In a call, every KV head has the same number of query heads. */
static dcp_status cut_by_heads(lowering *l, const dcp_tile *tile) {
  const dcp_block *b = &l->source->blocks[tile->queries];
  const int32_t group = l->op->heads / l->op->kv_heads, end = b->head + b->heads;
  dcp_slice t = dcp_tile_slice(tile);
  if (!dcp_slice_tighten(&t)) return DCP_OK;
  for (sequence s = {.block = tile->queries, .head = b->head}; s.head < end; s.head += s.heads) {
    const int32_t groups = s.head % group ? 0 : (end - s.head) / group;
    s.heads = groups ? groups * group : (int32_t)dcp_min(group - s.head % group, end - s.head);
    s.kv_head = s.head / group;
    s.kv_heads = groups ? groups : 1;
    DCP_TRY(cut_to_size(l, &s, tile->keys, t));
  }
  return DCP_OK;
}

/* ---- Joining ---- */

static bool is_full(const sequence *s) { return s->left == ALL && s->right == ALL; }

static int compare(const int32_t *a, const int32_t *b, int64_t count) {
  for (int64_t i = 0; i < count; i++)
    if (a[i] != b[i]) return a[i] < b[i] ? -1 : 1;
  return 0;
}

static int by_queries(const void *first, const void *second) {
  const sequence *a = first, *b = second;
  const int32_t x[] = {a->head, a->heads, a->block, a->row, a->rows, !is_full(a), a->first_range};
  const int32_t y[] = {b->head, b->heads, b->block, b->row, b->rows, !is_full(b), b->first_range};
  return compare(x, y, DCP_COUNT(x));
}

/* Masked sequences come first: those on the diagonal make the longest calls in place. */
static int by_call(const void *first, const void *second) {
  const sequence *a = first, *b = second;
  const int32_t x[] = {is_full(a), a->left, a->right, a->heads, a->kv_heads};
  const int32_t y[] = {is_full(b), b->left, b->right, b->heads, b->kv_heads};
  const int order = compare(x, y, DCP_COUNT(x));
  return order ? order : by_queries(a, b);
}

/* Keys that every query sees may stand before those of a full or a causal sequence. */
static bool can_join(const lowering *l, const sequence *a, const sequence *b) {
  return a->block == b->block && a->row == b->row && a->rows == b->rows && a->head == b->head &&
         a->heads == b->heads && is_full(a) && b->left == ALL &&
         (b->right == ALL || (b->right == 0 && !l->options.square_causal)) &&
         dcp_varlen_call_scratch(l, a, a->rows, (int64_t)a->keys + b->keys) <= l->budget;
}

/* Gathering reads and writes the keys, and a partial result of its own is read and written as much. */
static bool worth_gathering(const lowering *l, const sequence *s) {
  return dcp_varlen_row_bytes(l, KEYS, s, s->keys) <=
         dcp_max(dcp_varlen_row_bytes(l, QUERIES, s, s->rows), l->options.call_bytes / 4);
}

static void join_all(lowering *l, bool by_gathering) {
  sequence *kept = l->sequences.items, *open = NULL;
  DCP_EACH (s, l->sequences) {
    const bool takes_part = !by_gathering || worth_gathering(l, s);
    if (open && takes_part && can_join(l, open, s) &&
        (by_gathering || dcp_varlen_adjacent(l, KEYS, open, s))) {
      l->ranges.items[open->last_range].next = s->first_range;
      open->last_range = s->last_range;
      open->keys += s->keys;
      open->right = s->right;
      open->scattered = by_gathering;
      continue;
    }
    if (takes_part) open = kept;
    *kept++ = *s;
  }
  l->sequences.count = kept - l->sequences.items;
}

/* Documents that are shorter than a sliding window can share a call with those that are longer. */
static void share_the_window(lowering *l) {
  int32_t widest = ALL;
  DCP_EACH (s, l->sequences)
    if (s->right == 0 && s->left > widest) widest = s->left;
  DCP_EACH (s, l->sequences)
    if (s->right == 0 && s->left == ALL && s->keys - 1 <= widest) s->left = widest;
}

dcp_status dcp_varlen_list_sequences(lowering *l, const dcp_instruction *attention) {
  l->sequences.count = l->ranges.count = 0;
  DCP_TRY(DCP_RESERVE(&l->arena, l->sequences, attention->count));
  for (int32_t i = 0; i < attention->count; i++)
    DCP_TRY(cut_by_heads(l, &l->source->tiles[attention->first + i]));
  qsort(l->sequences.items, (size_t)l->sequences.count, sizeof(sequence), by_queries);
  join_all(l, false);
  join_all(l, true);
  share_the_window(l);
  qsort(l->sequences.items, (size_t)l->sequences.count, sizeof(sequence), by_call);
  return DCP_OK;
}
