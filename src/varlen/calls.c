/* From sequences to calls. A call reads rows where they lie if they are adjacent, and else a gathered copy.
 * The first result for rows of this device goes straight to the output tensors, and is often the only one. */
#include "varlen/lowering.h"

enum { ALIGNMENT = 256 };

/* Sequences for one call. */
typedef struct run {
  const sequence *items;
  int64_t count, rows[2]; /* by side */
  bool in_place[2];
} run;

#define EACH_RANGE(keys, l, s)                                                                               \
  for (const key_range *keys = &(l)->ranges.items[(s)->first_range]; keys;                                   \
       keys = keys->next == NONE ? NULL : &(l)->ranges.items[keys->next])

static run run_of(const sequence *s) { return (run){s, 1, {s->rows, s->keys}, {true, !s->scattered}}; }

static run with_next(const lowering *l, run r) {
  const sequence *next = &r.items[r.count++];
  r.rows[QUERIES] += next->rows;
  r.rows[KEYS] += next->keys;
  for (int side = 0; side < 2; side++)
    r.in_place[side] = r.in_place[side] && dcp_varlen_adjacent(l, side, next - 1, next);
  return r;
}

static int64_t scratch_of(const lowering *l, const run *r) {
  return dcp_varlen_call_scratch(l, r->items, r->rows[QUERIES], r->rows[KEYS]);
}

static dcp_ref first_input(const lowering *l, int side, const sequence *s, int field) {
  return side == QUERIES ? dcp_varlen_query_input(l, s, field)
                         : dcp_varlen_key_input(l, s, &l->ranges.items[s->first_range], field);
}

/* Whether the results can go straight to the output tensors. */
static bool has_free_outputs(const lowering *l, int side, const run *r) {
  const dcp_ref first = first_input(l, side, r->items, 0);
  return r->in_place[side] && !is_scratch(first) &&
         !memchr(l->occupied[side] + first.offset, true, (size_t)r->rows[side]);
}

dcp_ref dcp_varlen_stage(lowering *l, int64_t rows, int64_t heads, int64_t width, int dtype) {
  const int64_t pitch = heads * width * dcp_dtype_bytes(dtype);
  const dcp_ref array = {l->top, (int32_t)pitch, 0, DCP_BUFFER_STAGING, (uint8_t)dtype};
  l->top += dcp_round_up(rows * pitch, ALIGNMENT);
  l->result->staging_bytes = dcp_max(l->result->staging_bytes, l->top);
  return array;
}

/* ---- One call ---- */

static dcp_status copy_rows(lowering *l, dcp_ref from, dcp_ref to, int32_t rows, int32_t heads,
                            int32_t width) {
  const dcp_row_op op = {.kind = DCP_ROWS_SUM, .rows = rows, .heads = heads, .width = width, .out = {to}};
  return dcp_varlen_add_op(l, op, &(dcp_row_part){.rows = rows, .heads = heads, .in = {from}}, 1);
}

static dcp_status place_keys(lowering *l, const run *r, int field, dcp_ref *array) {
  const int32_t width = input_width(l, KEYS, field), heads = r->items->kv_heads;
  *array = first_input(l, KEYS, r->items, field);
  if (r->in_place[KEYS]) return DCP_OK;
  dcp_ref to = *array = dcp_varlen_stage(l, r->rows[KEYS], heads, width, l->op->dtype);
  for (const sequence *s = r->items; s < r->items + r->count; s++) EACH_RANGE(keys, l, s) {
      DCP_TRY(copy_rows(l, dcp_varlen_key_input(l, s, keys, field), to, keys->rows, heads, width));
      to = ref_at(to, keys->rows, 0, 0);
    }
  return DCP_OK;
}

/* A query block's inputs, and O. Only the device that holds the tokens has that. */
enum { Q, D_O, LSE, DELTA, O };

static dcp_ref query_array(const lowering *l, const sequence *s, int field) {
  const dcp_ref q = dcp_varlen_query_input(l, s, Q);
  if (field == O) return is_scratch(q) ? (dcp_ref){0} : in_tensor(l, q, DCP_BUFFER_O);
  if (field == DELTA && !is_scratch(q)) return ref_at(l->result->delta, q.offset, q.head, 1);
  return dcp_varlen_query_input(l, s, field);
}

static dcp_status place_queries(lowering *l, const run *r, int field, dcp_ref *array) {
  const int32_t width = input_width(l, QUERIES, field == O ? D_O : field), heads = r->items->heads;
  *array = query_array(l, r->items, field);
  if (r->in_place[QUERIES] && array->buffer != DCP_BUFFER_NONE) return DCP_OK;
  const int dtype = field == LSE || field == DELTA ? DCP_FP32 : l->op->dtype;
  dcp_ref to = *array = dcp_varlen_stage(l, r->rows[QUERIES], heads, width, dtype);
  for (const sequence *s = r->items; s < r->items + r->count; to = ref_at(to, s++->rows, 0, 0)) {
    const dcp_ref from = query_array(l, s, field);
    if (from.buffer != DCP_BUFFER_NONE) {
      DCP_TRY(copy_rows(l, from, to, s->rows, heads, width));
      continue;
    }
    const dcp_row_op op = {
        .kind = DCP_ROWS_OUTPUT, .rows = s->rows, .heads = heads, .width = width, .out = {to}};
    const dcp_row_part part = {
        .rows = s->rows, .heads = heads, .in = {query_array(l, s, D_O), query_array(l, s, DELTA)}};
    DCP_TRY(dcp_varlen_add_op(l, op, &part, 1));
  }
  return DCP_OK;
}

/* Gives the call's next rows to a block as a partial, and moves `arrays` past them. */
static dcp_status hand_over(lowering *l, int32_t block, dcp_row_part part, dcp_ref arrays[2]) {
  part.head -= l->source->blocks[block].head;
  for (int f = 0; f < 2; f++) {
    part.in[f] = arrays[f];
    arrays[f] = ref_at(arrays[f], part.rows, 0, 0);
  }
  return dcp_varlen_add_partial(l, block, part);
}

static dcp_status place_results(lowering *l, const run *r, int side, dcp_ref *first, dcp_ref *second) {
  static const dcp_buffer TENSORS[3][2] = {
      {DCP_BUFFER_O, DCP_BUFFER_LSE}, {DCP_BUFFER_DQ}, {DCP_BUFFER_DK, DCP_BUFFER_DV}};
  const dcp_ref input = first_input(l, side, r->items, 0);
  const bool direct = has_free_outputs(l, side, r);
  if (direct) memset(l->occupied[side] + input.offset, true, (size_t)r->rows[side]);
  dcp_ref arrays[2] = {{0}};
  for (int f = 0; f < 2 && output_width(l, side, f); f++) {
    arrays[f] = in_tensor(l, input, TENSORS[l->is_forward ? 0 : 1 + side][f]);
    if (!direct)
      arrays[f] = dcp_varlen_stage(l, r->rows[side], side == KEYS ? r->items->kv_heads : r->items->heads,
                                   output_width(l, side, f), arrays[f].dtype);
    *(f == 0 ? first : second) = arrays[f];
  }
  for (const sequence *s = r->items; s < r->items + r->count; s++) {
    if (side == QUERIES) {
      DCP_TRY(hand_over(l, s->block, (dcp_row_part){s->row, s->rows, s->head, s->heads, {{0}}}, arrays));
      continue;
    }
    EACH_RANGE(keys, l, s) {
      const dcp_row_part part = {keys->row, keys->rows, s->kv_head, s->kv_heads, {{0}}};
      DCP_TRY(hand_over(l, keys->block, part, arrays));
    }
  }
  return DCP_OK;
}

static dcp_status list_starts(lowering *l, const run *r, int side, int32_t *longest) {
  int32_t start = 0;
  DCP_TRY(DCP_PUSH(l->tables_arena, l->starts, start));
  for (const sequence *s = r->items; s < r->items + r->count; s++) {
    const int32_t rows = side == KEYS ? s->keys : s->rows;
    *longest = (int32_t)dcp_max(*longest, rows);
    start += rows;
    DCP_TRY(DCP_PUSH(l->tables_arena, l->starts, start));
  }
  return DCP_OK;
}

static dcp_status add_call(lowering *l, const run *r) {
  const sequence *s = r->items;
  if (l->top - l->floor + scratch_of(l, r) > l->budget) DCP_TRY(dcp_varlen_spill(l));
  dcp_varlen_call call = {.sequences = (int32_t)r->count,
                          .first_start = (int32_t)l->starts.count,
                          .queries = (int32_t)r->rows[QUERIES],
                          .keys = (int32_t)r->rows[KEYS],
                          .heads = s->heads,
                          .kv_heads = s->kv_heads,
                          .left = s->left,
                          .right = s->right};
  DCP_TRY(list_starts(l, r, QUERIES, &call.max_queries));
  DCP_TRY(list_starts(l, r, KEYS, &call.max_keys));
  DCP_TRY(place_results(l, r, QUERIES, l->is_forward ? &call.o : &call.dq, &call.lse));
  if (!l->is_forward) DCP_TRY(place_results(l, r, KEYS, &call.dk, &call.dv));
  const int64_t partials_end = l->top;
  DCP_TRY(place_queries(l, r, Q, &call.q));
  DCP_TRY(place_keys(l, r, 0, &call.k));
  DCP_TRY(place_keys(l, r, 1, &call.v));
  if (!l->is_forward) {
    DCP_TRY(place_queries(l, r, D_O, &call.d_o));
    DCP_TRY(place_queries(l, r, LSE, &call.lse));
    DCP_TRY(l->options.has_dlse ? place_queries(l, r, DELTA, &call.delta) : place_queries(l, r, O, &call.o));
  }
  l->top = partials_end;
  l->kernel_peak = dcp_max(l->kernel_peak, r->rows[QUERIES] * s->heads * l->options.kernel_query_bytes +
                                               r->rows[KEYS] * s->kv_heads * l->options.kernel_key_bytes);
  DCP_TRY(dcp_varlen_issue_ops(l));
  const dcp_instruction in = {.opcode = DCP_OP_ATTENTION, .first = (int32_t)l->calls.count, .count = 1};
  DCP_TRY(DCP_PUSH(l->tables_arena, l->instructions, in));
  return DCP_PUSH(l->tables_arena, l->calls, call);
}

/* ---- Which sequences share a call ---- */

static bool same_kind(const sequence *a, const sequence *b) {
  return a->left == b->left && a->right == b->right && a->heads == b->heads && a->kv_heads == b->kv_heads;
}

/* The bytes that are read and written for the sides that are not in place, their results included. */
static int64_t gather_bytes(const lowering *l, const run *r) {
  const int64_t passes[2] = {l->is_forward ? 4 : 8, l->is_forward ? 2 : 4};
  int64_t bytes = 0;
  for (int side = 0; side < 2; side++)
    if (!r->in_place[side]) bytes += passes[side] * dcp_varlen_row_bytes(l, side, r->items, r->rows[side]);
  return bytes;
}

/* Sequences from `s` whose queries are adjacent, for as long as that is cheaper than another call. */
static run longest_run(const lowering *l, const sequence *s) {
  run r = run_of(s);
  const bool is_free = has_free_outputs(l, QUERIES, &r);
  while (s + r.count < l->sequences.items + l->sequences.count && same_kind(s, s + r.count)) {
    const run next = run_of(s + r.count), both = with_next(l, r);
    const bool needs_no_staging = both.in_place[KEYS] && is_free && !l->options.scratch_bytes;
    if (!both.in_place[QUERIES] || has_free_outputs(l, QUERIES, &next) != is_free ||
        gather_bytes(l, &both) - gather_bytes(l, &r) - gather_bytes(l, &next) > l->options.call_bytes ||
        (!needs_no_staging && scratch_of(l, &both) > l->budget))
      break;
    r = both;
  }
  return r;
}

static dcp_status add_shared_calls(lowering *l) {
  for (int64_t done = 0; done < l->shared.count;) {
    run r = run_of(&l->shared.items[done]);
    while (done + r.count < l->shared.count) {
      const run longer = with_next(l, r);
      if (scratch_of(l, &longer) > l->budget) break;
      r = longer;
    }
    DCP_TRY(add_call(l, &r));
    done += r.count;
  }
  l->shared.count = 0;
  return DCP_OK;
}

dcp_status dcp_varlen_add_calls(lowering *l) {
  const sequence *const end = l->sequences.items + l->sequences.count;
  for (const sequence *s = l->sequences.items; s < end;) {
    const run r = longest_run(l, s), gathered = {s, r.count, {r.rows[QUERIES], r.rows[KEYS]}, {false, false}};
    if (gather_bytes(l, &gathered) - gather_bytes(l, &r) > l->options.call_bytes)
      DCP_TRY(add_call(l, &r));
    else
      for (int64_t i = 0; i < r.count; i++) DCP_TRY(DCP_PUSH(&l->arena, l->shared, s[i]));
    s += r.count;
    if (s == end || !same_kind(s - 1, s)) DCP_TRY(add_shared_calls(l));
  }
  return DCP_OK;
}
