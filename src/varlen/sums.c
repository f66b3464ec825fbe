/* A program adds each tile's result to fp32 sums in the workspace. Here the results stay where the kernel put
 * them, and the reduction that would have read the sums reads them all at once. The sums themselves are
 * written only for what arrives from other devices, and when the staging buffer is full. */
#include "varlen/lowering.h"
#include <assert.h>

/* The open sum that holds the first value of `ref`, among the first `count`, which are sorted. */
static place_in_sum locate(const lowering *l, dcp_ref ref, int64_t count) {
  const place_in_sum nowhere = {NONE, 0, 0};
  int64_t after = 0;
  for (int64_t end = ref.buffer == DCP_BUFFER_WORKSPACE ? count : 0; after < end;) {
    const int64_t middle = (after + end) / 2;
    if (l->open_sums.items[middle].key <= (uint64_t)ref.offset)
      after = middle + 1;
    else
      end = middle;
  }
  if (after == 0) return nowhere;
  const int64_t index = l->open_sums.items[after - 1].index;
  const sum *s = &l->sums.items[index];
  const int64_t bytes = ref.offset - s->arrays[0].offset, pitch = s->arrays[0].pitch;
  if (s->unread == 0 || bytes >= s->rows * pitch) return nowhere;
  const int64_t head_bytes = output_width(l, s->side, 0) * (int64_t)sizeof(float);
  assert(head_bytes > 0); /* keys have no sums in forward */
  return (place_in_sum){(int32_t)index, (int32_t)(bytes / pitch), (int32_t)(bytes % pitch / head_bytes)};
}

dcp_status dcp_varlen_open_sums(lowering *l, const dcp_instruction *in) {
  const int64_t known = l->open_sums.count;
  for (int32_t i = 0; i < in->query_blocks + (l->is_forward ? 0 : in->key_blocks); i++) {
    const dcp_block *b = &l->source->blocks[in->first_block + i];
    place_in_sum *place = &l->block_sums[in->first_block + i];
    *place = locate(l, b->out[0], known);
    if (place->sum != NONE) continue;
    place->sum = (int32_t)l->sums.count;
    const sum opened = {.arrays = {b->out[0], b->out[1]},
                        .side = i < in->query_blocks ? QUERIES : KEYS,
                        .rows = b->rows,
                        .heads = b->heads,
                        .first_partial = NONE,
                        .unread = (int64_t)b->rows * b->heads,
                        .written_by = b->fresh ? NONE : 0};
    DCP_TRY(DCP_PUSH(&l->arena, l->sums, opened));
    DCP_TRY(DCP_PUSH(&l->arena, l->open_sums, (dcp_keyed){(uint64_t)b->out[0].offset, place->sum}));
  }
  return dcp_sort(l->open_sums.items, l->open_sums.count);
}

dcp_status dcp_varlen_add_partial(lowering *l, int32_t block, dcp_row_part part) {
  const place_in_sum place = l->block_sums[block];
  const int32_t index = (int32_t)l->partials.count;
  part.row += place.row;
  part.head += place.head;
  DCP_TRY(DCP_PUSH(&l->arena, l->partials, (partial){part, NONE}));
  sum *s = &l->sums.items[place.sum];
  *(s->first_partial == NONE ? &s->first_partial : &l->partials.items[s->last_partial].next) = index;
  s->last_partial = index;
  s->has_staged |= is_scratch(part.in[0]);
  return DCP_OK;
}

static dcp_status push_partials(lowering *l, const sum *s, const dcp_row_part *window) {
  for (int32_t i = s->first_partial; i != NONE; i = l->partials.items[i].next)
    DCP_TRY(dcp_varlen_push_clipped(l, s->side, l->partials.items[i].part, window));
  return DCP_OK;
}

/* Pushes what a part of a reduction stands for. A sum that is also the `target` keeps its partials. */
static dcp_status push_part(lowering *l, dcp_row_part part, int32_t target) {
  const place_in_sum from = locate(l, part.in[0], l->open_sums.count);
  sum *s = from.sum == NONE ? NULL : &l->sums.items[from.sum];
  if (!s || s->written_by != NONE) DCP_TRY(DCP_PUSH(&l->arena, l->stack, part));
  if (!s || from.sum == target) return DCP_OK;
  const int64_t first = l->stack.count;
  DCP_TRY(push_partials(l, s, &(dcp_row_part){from.row, part.rows, from.head, part.heads, {{0}}}));
  for (int64_t i = first; i < l->stack.count; i++) {
    l->stack.items[i].row += part.row;
    l->stack.items[i].head += part.head;
  }
  s->unread -= (int64_t)part.rows * part.heads;
  return DCP_OK;
}

static dcp_row_op whole_of(const lowering *l, const sum *s) {
  return (dcp_row_op){.kind = l->is_forward ? DCP_ROWS_MERGE : DCP_ROWS_SUM,
                      .rows = s->rows,
                      .heads = s->heads,
                      .out = {s->arrays[0], s->arrays[1]}};
}

dcp_status dcp_varlen_reduce(lowering *l, const dcp_reduction *r) {
  const bool with_sinks = r->kind == DCP_REDUCE_FINISH && l->options.has_sinks;
  dcp_row_op op = {.kind = !l->is_forward ? DCP_ROWS_SUM
                           : with_sinks   ? DCP_ROWS_FINISH
                                          : DCP_ROWS_MERGE,
                   .rows = r->rows,
                   .heads = r->heads,
                   .first_sink = r->head,
                   .out = {r->out[0], r->out[1]}};
  const place_in_sum to = locate(l, r->out[0], l->open_sums.count);
  sum *target = to.sum == NONE ? NULL : &l->sums.items[to.sum];
  /* The first write to a sum covers all of it, so another must come in a later instruction. */
  if (target && target->written_by == l->instructions.count) DCP_TRY(dcp_varlen_issue_ops(l));
  const bool is_first = target && target->written_by == NONE;
  for (const dcp_part *p = l->source->parts + r->first_part, *end = p + r->parts; p < end; p++) {
    const dcp_row_part part = {
        p->row + (is_first ? to.row : 0), p->rows, is_first ? to.head : 0, r->heads, {p->in[0], p->in[1]}};
    DCP_TRY(push_part(l, part, to.sum));
  }
  if (is_first) {
    op = whole_of(l, target);
    target->written_by = l->instructions.count;
  }
  return dcp_varlen_combine(l, r->kind == DCP_REDUCE_DKV ? KEYS : QUERIES, op);
}

void dcp_varlen_drop_read_sums(lowering *l) {
  int64_t kept = 0;
  bool has_staged = false;
  DCP_EACH (open, l->open_sums) {
    if (l->sums.items[open->index].unread == 0) continue;
    has_staged |= l->sums.items[open->index].has_staged;
    l->open_sums.items[kept++] = *open;
  }
  l->open_sums.count = kept;
  if (!has_staged) l->top = l->floor;
}

dcp_status dcp_varlen_spill(lowering *l) {
  DCP_EACH (open, l->open_sums) {
    sum *s = &l->sums.items[open->index];
    if (!s->has_staged) continue;
    const dcp_row_part whole = {0, s->rows, 0, s->heads, {s->arrays[0], s->arrays[1]}};
    if (s->written_by != NONE) DCP_TRY(DCP_PUSH(&l->arena, l->stack, whole));
    DCP_TRY(push_partials(l, s, &whole));
    DCP_TRY(dcp_varlen_combine(l, s->side, whole_of(l, s)));
    s->first_partial = NONE;
    s->has_staged = false;
    s->written_by = l->instructions.count;
  }
  l->top = l->floor;
  return dcp_varlen_issue_ops(l);
}
