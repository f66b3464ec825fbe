/* Binds cells to the holdings that a router made, and turns the schedule into a plan. */
#include "core/sort.h"
#include "planner/cost/simulate.h"
#include "planner/schedule/stages.h"

typedef struct binder {
  dcp_arena arena;
  const dcp_schedule *schedule;
  dcp_keyed *index; /* all holdings, by place_key */
  dcp_cells bound;
} binder;

static uint64_t place_key(int64_t home, int64_t device, int64_t token) {
  return (uint64_t)home << 40 | (uint64_t)device << 26 | (uint64_t)token;
}

/* Where in the index the holding of this token is. Those of the tokens after it follow. */
static const dcp_keyed *find(const binder *b, int32_t home, int32_t device, int64_t token) {
  const uint64_t key = place_key(home, device, token);
  const dcp_keyed *first = b->index;
  for (int64_t count = b->schedule->holdings.count; count > 1; count -= count / 2)
    first += first[count / 2 - 1].key < key ? count / 2 : 0;
  return first;
}

static dcp_status bind_cell(binder *b, const dcp_cell *cell) {
  const dcp_holding *holdings = b->schedule->holdings.items;
  const dcp_slice slice = dcp_tile_slice(&cell->tile);
  if (holdings[cell->tile.queries].device == cell->device && holdings[cell->tile.keys].device == cell->device)
    return DCP_PUSH(&b->arena, b->bound, *cell);
  if (b->bound.count > DCP_MAX_TILES) return dcp_schedule_too_large(b->schedule->error);
  for (const dcp_keyed *q = find(b, cell->tile.queries, cell->device, slice.q0);; q++) {
    const dcp_holding *queries = &holdings[q->index];
    dcp_slice rows, part;
    dcp_slice_rows(&slice, queries->start, queries->end, &rows);
    for (const dcp_keyed *k = find(b, cell->tile.keys, cell->device, rows.k0);; k++) {
      const dcp_holding *keys = &holdings[k->index];
      dcp_slice_columns(&rows, keys->start, keys->end, &part);
      const dcp_cell piece = {dcp_tile_of(q->index, k->index, &part), cell->device,
                              (int32_t)dcp_max(dcp_max(queries->stage, keys->stage), cell->stage)};
      DCP_TRY(DCP_PUSH(&b->arena, b->bound, piece));
      if (keys->end >= rows.k1) break;
    }
    if (queries->end >= slice.q1) return DCP_OK;
  }
}

static uint64_t cell_order(const void *item) {
  const dcp_cell *c = item;
  /* Cells of the same keys go together, so that the keys' gradients can leave early. */
  return (uint64_t)c->device << 50 | (uint64_t)c->stage << 25 | (uint64_t)c->tile.keys;
}

static dcp_status bind(binder *b) {
  const dcp_schedule *s = b->schedule;
  DCP_TRY(DCP_NEW(&b->arena, b->index, s->holdings.count));
  for (int64_t i = 0; i < s->holdings.count; i++) {
    const dcp_holding *h = &s->holdings.items[i];
    b->index[i] = (dcp_keyed){place_key(h->home, h->device, h->end - 1), i};
  }
  DCP_TRY(dcp_sort(b->index, s->holdings.count));
  DCP_TRY(DCP_RESERVE(&b->arena, b->bound, s->cells.count + s->holdings.count - s->homes));
  DCP_EACH (cell, s->cells) DCP_TRY(bind_cell(b, cell));
  return dcp_sort_by(b->bound.items, b->bound.count, sizeof(dcp_cell), cell_order);
}

static dcp_status copy_placement(const dcp_schedule *s, dcp_plan *plan) {
  const dcp_problem *p = s->problem;
  const dcp_spans *spans = &s->placement->layout->spans;
  plan->op = p->op;
  memcpy(plan->nodes, p->node_of, (size_t)p->devices * sizeof *plan->nodes);
  DCP_TRY(DCP_RESERVE(&plan->arena, plan->placement, s->placement->tiles.count));
  DCP_EACH (tile, s->placement->tiles) plan->placement.items[plan->placement.count++] = *tile;
  return dcp_layout_create(p->batch, p->devices, spans->items, spans->count, &plan->layout, s->error);
}

static dcp_status fill_plan(binder *b, bool spread, dcp_plan *plan) {
  DCP_TRY(bind(b));
  DCP_TRY(copy_placement(b->schedule, plan));
  for (int pass = 0; pass < 2; pass++) {
    dcp_stages stages = {.pass = pass};
    dcp_status status = dcp_stages_assign(b->schedule, &b->bound, spread, &stages);
    if (status == DCP_OK) status = dcp_emit_pass(b->schedule, &stages, plan);
    dcp_arena_clear(&stages.arena);
    DCP_TRY(status);
    DCP_TRY(dcp_simulate(b->schedule->problem, plan, pass, &plan->info.predicted_seconds[pass]));
  }
  dcp_plan_tally(plan);
  return DCP_OK;
}

dcp_status dcp_schedule_build(dcp_schedule *s, bool spread, dcp_plan **out) {
  dcp_plan *plan;
  DCP_TRY(dcp_plan_allocate(s->problem->devices, &plan));
  binder b = {.schedule = s};
  const dcp_status status = fill_plan(&b, spread, plan);
  dcp_arena_clear(&b.arena);
  if (status == DCP_OK)
    *out = plan;
  else
    dcp_plan_release(plan);
  return status;
}
