/* The paper's greedy schedule. The first division needs no transfer. Each of the next takes the blocks whose
 * fetches fit in 1 / T of what the device fetches from each peer, and the last takes the rest. Results return
 * after all. The limits are per receiver, so the order in which devices choose does not matter. */
#include "core/sort.h"
#include "planner/cost/price.h"
#include "planner/routing/routing.h"

enum { UNSCHEDULED = -1, BLOCK_SHIFT = 27 };

typedef struct divider {
  dcp_arena arena;
  const dcp_problem *problem;
  dcp_schedule *schedule;
  dcp_keyed *by_block;       /* the routes, by device, operand and block */
  dcp_keyed *by_device;      /* the placed tiles */
  double *total, *used;      /* [devices] bytes from each peer to the current device */
  DCP_LIST(int64_t) lacking; /* routes */
} divider;

static uint64_t block_key(const divider *v, int32_t device, int32_t operand, int64_t row) {
  const uint64_t reader = (uint64_t)device * (uint64_t)v->schedule->operands.count + (uint64_t)operand;
  return reader << BLOCK_SHIFT | (uint64_t)(row / v->problem->options.block_tokens);
}

static double route_bytes(const divider *v, const dcp_route *r) {
  const dcp_operand *o = &v->schedule->operands.items[r->operand];
  return (double)(r->end - r->start) * o->heads * v->problem->fetch_bytes[DCP_FORWARD][o->side];
}

/* One direct route for the rows that a device reads of each block and owner. */
static dcp_status list_routes(divider *v, int32_t operand, int32_t index) {
  dcp_schedule *s = v->schedule;
  const dcp_reader *reader = &s->readers.items[index];
  const int64_t block = v->problem->options.block_tokens;
  for (const dcp_read *r = s->reads.items + reader->first_read; r < dcp_reader_end(s, reader); r++)
    for (int64_t row = r->start, end; row < r->end; row = end) {
      const dcp_span *span =
          &s->layout->spans.items[dcp_layout_find(s->layout, s->operands.items[operand].sequence, row)];
      dcp_route *last = s->routes.count > 0 ? &s->routes.items[s->routes.count - 1] : NULL;
      end = dcp_min(dcp_min(r->end, span->end), (row / block + 1) * block);
      if (last && last->first_reader == index && last->start >= span->start &&
          last->start / block == row / block)
        last->end = (int32_t)end;
      else
        DCP_TRY(DCP_PUSH(&s->arena, s->routes,
                         (dcp_route){operand, (int32_t)row, (int32_t)end, span->device, reader->device,
                                     UNSCHEDULED, index, 1}));
    }
  return DCP_OK;
}

/* The first route with this key or a greater one. */
static int64_t find_block(const divider *v, uint64_t key) {
  int64_t low = 0, high = v->schedule->routes.count;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if (v->by_block[middle].key < key)
      low = middle + 1;
    else
      high = middle;
  }
  return low;
}

/* Fetches what a tile still lacks in `round`, if that keeps each peer within `share` of its total. */
static dcp_status try_tile(divider *v, const dcp_placed_tile *t, int32_t round, double share) {
  const dcp_schedule *s = v->schedule;
  const int32_t queries = dcp_schedule_operand(s, t->sequence, DCP_QUERIES, t->h0);
  const uint64_t keys[] = {block_key(v, t->device, queries, t->q0),
                           block_key(v, t->device, s->operands.items[queries].keys, t->k0)};
  bool fits = true;
  v->lacking.count = 0;
  for (int side = 0; side < 2; side++)
    for (int64_t i = find_block(v, keys[side]); i < s->routes.count && v->by_block[i].key == keys[side];
         i++) {
      dcp_route *r = &s->routes.items[v->by_block[i].index];
      if (r->round != UNSCHEDULED) continue;
      fits &= (v->used[r->owner] += route_bytes(v, r)) <= share * v->total[r->owner];
      DCP_TRY(DCP_PUSH(&v->arena, v->lacking, v->by_block[i].index));
    }
  DCP_EACH (index, v->lacking) {
    dcp_route *r = &s->routes.items[*index];
    if (fits)
      r->round = round;
    else
      v->used[r->owner] -= route_bytes(v, r);
  }
  return DCP_OK;
}

static dcp_status divide_device(divider *v, const dcp_keyed *tiles, int64_t count, int32_t last_round) {
  const dcp_schedule *s = v->schedule;
  const int32_t device = (int32_t)tiles->key;
  const dcp_keyed *first = v->by_block + find_block(v, block_key(v, device, 0, 0));
  const dcp_keyed *end = v->by_block + find_block(v, block_key(v, device + 1, 0, 0));
  for (const dcp_keyed *i = first; i < end; i++)
    v->total[s->routes.items[i->index].owner] += route_bytes(v, &s->routes.items[i->index]);
  for (int32_t round = 0; round < last_round; round++) {
    for (int64_t i = 0; i < count; i++)
      DCP_TRY(
          try_tile(v, &s->tiles.items[tiles[i].index], round, 1.0 / (double)v->problem->options.divisions));
    for (const dcp_keyed *i = first; i < end; i++) v->used[s->routes.items[i->index].owner] = 0;
  }
  for (const dcp_keyed *i = first; i < end; i++) {
    dcp_route *r = &s->routes.items[i->index];
    v->total[r->owner] = 0;
    if (r->round == UNSCHEDULED) r->round = last_round;
  }
  return DCP_OK;
}

static dcp_status divide(divider *v) {
  dcp_schedule *s = v->schedule;
  const int32_t last_round = (int32_t)dcp_max(v->problem->options.divisions - 2, 0);
  for (int32_t o = 0; o < s->operands.count; o++)
    for (int32_t i = 0; i < s->operands.items[o].readers; i++)
      DCP_TRY(list_routes(v, o, s->operands.items[o].first_reader + i));
  DCP_TRY(DCP_NEW(&v->arena, v->by_block, s->routes.count));
  DCP_TRY(DCP_NEW(&v->arena, v->by_device, s->tiles.count));
  DCP_TRY(DCP_NEW(&v->arena, v->total, v->problem->devices));
  DCP_TRY(DCP_NEW(&v->arena, v->used, v->problem->devices));
  DCP_EACH (r, s->routes)
    v->by_block[r - s->routes.items] =
        (dcp_keyed){block_key(v, r->gateway, r->operand, r->start), r - s->routes.items};
  for (int64_t i = 0; i < s->tiles.count; i++)
    v->by_device[i] = (dcp_keyed){(uint64_t)s->tiles.items[i].device, i};
  DCP_TRY(dcp_sort(v->by_block, s->routes.count));
  DCP_TRY(dcp_sort(v->by_device, s->tiles.count));
  for (int64_t first = 0, end = 0; first < s->tiles.count; first = end) {
    while (end < s->tiles.count && v->by_device[end].key == v->by_device[first].key) end++;
    DCP_TRY(divide_device(v, v->by_device + first, end - first, last_round));
  }
  s->first_return = last_round + 2;
  return dcp_schedule_time_readers(s);
}

dcp_status dcp_route_divisions(const dcp_problem *problem, dcp_plan *plan, dcp_error *error) {
  divider v = {.problem = problem, .schedule = &plan->schedule};
  const dcp_status status = divide(&v);
  dcp_arena_clear(&v.arena);
  DCP_TRY(status);
  /* With one division, nothing overlaps the fetch. */
  return dcp_plan_price(problem, plan,
                        problem->options.divisions == 1 ? DCP_LOCAL_AFTER_FETCH : DCP_LOCAL_FIRST, error);
}
