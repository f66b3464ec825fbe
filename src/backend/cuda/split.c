/* Makes a launch of attention fill the GPU.
 *
 * A GPU starts thread blocks in order, each on the first slot that falls free, so items go heaviest first.
 * With few heads that is not enough: there may be fewer items than slots, or one that outlasts all others.
 * Then an item that would run past the even share of its slot is cut there, and the rest of its steps go to
 * the next slot. A slot takes one cut at most, which bounds the memory.
 *
 * An item's first piece writes where the item would. The others write partial sums, which a second launch
 * adds in their order, so the bits do not vary. */
#include "backend/cuda/work.h"

#include "core/heap.h"
#include "core/sort.h"
#include <assert.h>

/* Costs, from one step of forward at dimension 128, which should take about 3.5 us on an H100. They are
 * estimates from the bytes moved, and have not been measured. */
enum {
  STEP = 128 * 64 * 2,
  ITEM_COST = STEP * 3 / 2, /* to load its own rows, and to store its sums */
  MIN_PIECE_COST = 4 * STEP,
  MERGE_LAUNCH_COST = 2 * STEP,
  MERGE_COST = 6 * STEP /* of one partial sum */
};

/* Steps [first, end) of an item. */
typedef struct piece {
  const dcp_cuda_item *item;
  int64_t first, end;
} piece;

typedef struct splitter {
  dcp_cuda_work *work;
  dcp_arena *scratch;
  const dcp_cuda_items *items;
  int32_t slots;
  int64_t *steps;   /* by item */
  dcp_keyed *order; /* of the items */
  dcp_heap free_at; /* the slots, by minus the time at which they fall free */
  DCP_LIST(piece) pieces;
  int64_t partial_bytes;
} splitter;

/* ---- The model ---- */

static int64_t steps_per_head(const dcp_cuda_work *w, const dcp_cuda_visit *v) {
  return dcp_ceil_div(v->other1 - v->other0, w->kernel.step_rows);
}

static int64_t count_steps(const dcp_cuda_work *w, const dcp_cuda_item *item) {
  int64_t steps = 0;
  for (int32_t i = item->first_visit; i < item->first_visit + item->visits; i++)
    steps += w->visits.items[i].heads * steps_per_head(w, &w->visits.items[i]);
  return steps;
}

static int64_t step_cost(const dcp_cuda_work *w, const dcp_cuda_item *item) {
  return (int64_t)w->kernel.lanes * w->kernel.step_rows * w->kernel.products[item->role];
}

int64_t dcp_cuda_item_cost(const dcp_cuda_work *w, const dcp_cuda_item *item) {
  return ITEM_COST + count_steps(w, item) * step_cost(w, item);
}

int64_t dcp_cuda_merge_cost(int64_t partial_sums, int32_t slots) {
  return partial_sums ? MERGE_LAUNCH_COST + partial_sums * MERGE_COST / slots : 0;
}

/* Lists the pieces, with cuts at `deadline`, and gives the time at which the last ends and all are merged. */
static int64_t schedule(splitter *s, int64_t deadline) {
  int64_t end_time = 0, cuts = 0;
  s->pieces.count = 0;
  for (int32_t slot = 0; slot < s->slots; slot++) dcp_heap_set(&s->free_at, slot, 0);
  for (const dcp_keyed *next = s->order; next < s->order + s->items->count; next++) {
    piece p = {&s->items->items[next->index], 0, 0};
    const int64_t steps = s->steps[next->index], cost = step_cost(s->work, p.item),
                  min_steps = dcp_ceil_div(MIN_PIECE_COST, cost);
    do {
      const dcp_heap_entry slot = s->free_at.entries[1];
      const int64_t start = ITEM_COST - (int64_t)slot.priority;
      p.first = p.end;
      p.end += dcp_max(dcp_ceil_div(deadline - start, cost), min_steps);
      if (p.end + min_steps > steps || cuts == s->slots) p.end = steps;
      cuts += p.end < steps;
      s->pieces.items[s->pieces.count++] = p;
      const int64_t time = start + (p.end - p.first) * cost;
      dcp_heap_set(&s->free_at, slot.id, -(double)time);
      end_time = dcp_max(end_time, time);
    } while (p.end < steps);
  }
  return end_time + dcp_cuda_merge_cost(cuts, s->slots);
}

static dcp_status choose_pieces(splitter *s) {
  const int64_t count = s->items->count, never = INT64_MAX / 2;
  int64_t total = 0;
  DCP_TRY(DCP_NEW(s->scratch, s->steps, count));
  DCP_TRY(DCP_NEW(s->scratch, s->order, count));
  DCP_TRY(DCP_RESERVE(s->scratch, s->pieces, count + s->slots));
  DCP_TRY(dcp_heap_init(&s->free_at, s->scratch, s->slots));
  for (int64_t i = 0; i < count; i++) {
    s->steps[i] = count_steps(s->work, &s->items->items[i]);
    const int64_t cost = ITEM_COST + s->steps[i] * step_cost(s->work, &s->items->items[i]);
    s->order[i] = (dcp_keyed){(uint64_t)(INT64_MAX - cost), i};
    total += cost;
  }
  DCP_TRY(dcp_sort(s->order, count));
  /* The model is rough, so cuts must promise a twentieth. */
  const int64_t even_share = total / s->slots + ITEM_COST, to_beat = schedule(s, never) / 20 * 19;
  if (even_share < to_beat && schedule(s, even_share) >= to_beat) schedule(s, never);
  return DCP_OK;
}

/* ---- The tables ---- */

static dcp_status add_visits(dcp_cuda_work *w, const piece *p) {
  int64_t done = 0;
  for (int32_t i = p->item->first_visit; i < p->item->first_visit + p->item->visits; i++) {
    const dcp_cuda_visit whole = w->visits.items[i];
    const int64_t steps = steps_per_head(w, &whole);
    for (int32_t head = 0; head < whole.heads; head++, done += steps) {
      const int64_t first = dcp_max(p->first - done, 0), end = dcp_min(p->end - done, steps);
      if (first >= end) continue;
      dcp_cuda_visit v = whole;
      v.head += head;
      v.heads = 1;
      v.other0 = (int32_t)(whole.other0 + first * w->kernel.step_rows);
      v.other1 = (int32_t)dcp_min(whole.other0 + end * w->kernel.step_rows, whole.other1);
      DCP_TRY(DCP_PUSH(w->arena, w->visits, v));
    }
  }
  return DCP_OK;
}

static int32_t merge_kind(const dcp_cuda_work *w, const dcp_cuda_item *item) {
  if (w->pass == DCP_FORWARD) return DCP_REDUCE_MERGE;
  if (item->role == DCP_ROLE_VALUES) return DCP_CUDA_REDUCE_DV;
  return item->role == DCP_ROLE_KEYS && !w->kernel.products[DCP_ROLE_VALUES] ? DCP_REDUCE_DKV : DCP_REDUCE_DQ;
}

/* Of one head of one row, in an output of a reduction; 0 if that kind has no such output. */
static int32_t output_bytes(const dcp_operator *op, int32_t kind, int field) {
  const int32_t value = sizeof(float);
  if (kind == DCP_REDUCE_MERGE) return field == 0 ? op->value_dim * value : value;
  if (field == 0) return kind == DCP_CUDA_REDUCE_DV ? 0 : op->head_dim * value;
  return kind == DCP_REDUCE_DQ ? 0 : op->value_dim * value;
}

/* From the first row and head of a block to those of its item. */
static int64_t item_offset(const dcp_cuda_item *item, int64_t pitch, int64_t head_bytes) {
  return item->row * pitch + item->head * head_bytes;
}

/* A reduction of an item's output onto itself, to which its later pieces add their parts. */
static dcp_status begin_merge(dcp_cuda_work *w, const dcp_cuda_item *item) {
  const dcp_block *block = &w->blocks.items[item->entry];
  dcp_reduction r = {merge_kind(w, item),     item->rows, block->head + item->head, 1 << item->head_shift,
                     (int32_t)w->parts.count, 1};
  for (int field = 0; field < 2; field++) {
    const int32_t bytes = output_bytes(w->op, r.kind, field);
    assert(bytes == 0 || block->out[field].buffer == DCP_BUFFER_WORKSPACE);
    r.out[field] = block->out[field];
    r.out[field].offset += item_offset(item, r.out[field].pitch, bytes);
  }
  DCP_TRY(DCP_PUSH(w->arena, w->parts, (dcp_part){0, r.rows, {r.out[0], r.out[1]}}));
  return DCP_PUSH(w->arena, w->reductions, r);
}

/* Gives `item` a fresh copy of its block, whose outputs are one more part of the latest merge. */
static dcp_status redirect(splitter *s, dcp_cuda_item *item) {
  dcp_cuda_work *w = s->work;
  dcp_reduction *r = &w->reductions.items[w->reductions.count - 1];
  dcp_block block = w->blocks.items[item->entry];
  dcp_part part = {0, item->rows};
  for (int field = 0; field < 2; field++) {
    const int32_t bytes = output_bytes(w->op, r->kind, field), pitch = r->heads * bytes;
    part.in[field] = block.out[field] =
        (dcp_ref){s->partial_bytes, pitch, 0, DCP_CUDA_BUFFER_PARTIALS, DCP_FP32};
    block.out[field].offset -= item_offset(item, pitch, bytes);
    s->partial_bytes += dcp_round_up((int64_t)item->rows * pitch, 128);
  }
  block.fresh = 1;
  item->entry = (int32_t)w->blocks.count;
  r->parts++;
  DCP_TRY(DCP_PUSH(w->arena, w->parts, part));
  return DCP_PUSH(w->arena, w->blocks, block);
}

dcp_status dcp_cuda_split_items(dcp_cuda_work *w, dcp_arena *scratch, const dcp_cuda_items *items,
                                int32_t slots) {
  splitter s = {w, scratch, items, slots};
  DCP_TRY(choose_pieces(&s));
  DCP_EACH (p, s.pieces) {
    dcp_cuda_item item = *p->item;
    if (p->end - p->first < s.steps[p->item - items->items]) {
      DCP_TRY(p->first == 0 ? begin_merge(w, &item) : redirect(&s, &item));
      item.first_visit = (int32_t)w->visits.count;
      DCP_TRY(add_visits(w, p));
      item.visits = (int32_t)(w->visits.count - item.first_visit);
    }
    DCP_TRY(DCP_PUSH(w->arena, w->items, item));
  }
  w->partial_bytes = dcp_max(w->partial_bytes, s.partial_bytes);
  return DCP_OK;
}
