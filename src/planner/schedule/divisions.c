/* The paper's greedy schedule. The first division needs no transfer. Each of the next takes the blocks whose
 * fetches fit in 1 / T of what the device fetches from each peer, and the last takes the rest. Results return
 * after all. The limits are per receiver, so the order in which devices choose does not matter. */
#include "core/sort.h"
#include "planner/schedule/routers.h"

/* The rows of one data block that one device reads. */
typedef struct fetch {
  int32_t home, start, end;
  int32_t division; /* 0 until it is scheduled */
} fetch;

typedef struct divider {
  dcp_schedule schedule;
  DCP_LIST(fetch) fetches; /* of the current device */
  DCP_LIST(dcp_keyed) uses;
  int32_t (*fetch_of)[2]; /* by cell and side; -1 for the device's own rows */
  double *total, *used;   /* [devices] bytes from each peer */
} divider;

static uint64_t cell_device(const void *item) { return (uint64_t)((const dcp_cell *)item)->device; }

static double fetch_bytes(const divider *v, const fetch *f) {
  const dcp_holding *h = &v->schedule.holdings.items[f->home];
  return (double)(f->end - f->start) * h->heads * v->schedule.problem->fetch_bytes[DCP_FORWARD][h->side];
}

static int32_t peer_of(const divider *v, const fetch *f) {
  return v->schedule.holdings.items[f->home].device;
}

static fetch rows_read(const dcp_cell *c, int side) {
  const dcp_tile *t = &c->tile;
  return side == DCP_QUERIES ? (fetch){t->queries, t->q0, t->q1, 0} : (fetch){t->keys, t->k0, t->k1, 0};
}

static dcp_status list_fetches(divider *v, int64_t first, int64_t end) {
  dcp_schedule *s = &v->schedule;
  v->uses.count = v->fetches.count = 0;
  for (int64_t use = 2 * first; use < 2 * end; use++) {
    const fetch f = rows_read(&s->cells.items[use / 2], (int)(use % 2));
    const uint64_t block = (uint64_t)f.home << 32 | (uint64_t)(f.start / s->problem->options.block_tokens);
    v->fetch_of[use / 2][use % 2] = -1;
    if (peer_of(v, &f) != s->cells.items[first].device)
      DCP_TRY(DCP_PUSH(&s->arena, v->uses, (dcp_keyed){block, use}));
  }
  DCP_TRY(dcp_sort(v->uses.items, v->uses.count));
  DCP_EACH (use, v->uses) {
    const fetch f = rows_read(&s->cells.items[use->index / 2], (int)(use->index % 2));
    if (use == v->uses.items || use->key != use[-1].key) DCP_TRY(DCP_PUSH(&s->arena, v->fetches, f));
    fetch *block = &v->fetches.items[v->fetches.count - 1];
    block->start = (int32_t)dcp_min(block->start, f.start);
    block->end = (int32_t)dcp_max(block->end, f.end);
    v->fetch_of[use->index / 2][use->index % 2] = (int32_t)v->fetches.count - 1;
  }
  return DCP_OK;
}

/* Fetches what a cell still lacks in `division`, if that keeps each peer within `share` of its total. */
static void try_cell(divider *v, int64_t cell, int32_t division, double share) {
  fetch *lacking[2];
  int count = 0;
  for (int side = 0; side < 2; side++) {
    const int32_t index = v->fetch_of[cell][side];
    if (index >= 0 && v->fetches.items[index].division == 0) lacking[count++] = &v->fetches.items[index];
  }
  bool fits = true;
  for (int i = 0; i < count; i++) {
    const int32_t peer = peer_of(v, lacking[i]);
    fits &= (v->used[peer] += fetch_bytes(v, lacking[i])) <= share * v->total[peer];
  }
  for (int i = 0; i < count; i++) {
    if (fits)
      lacking[i]->division = division;
    else
      v->used[peer_of(v, lacking[i])] -= fetch_bytes(v, lacking[i]);
  }
}

static dcp_status divide_device(divider *v, int64_t first, int64_t end) {
  dcp_schedule *s = &v->schedule;
  const int32_t divisions = (int32_t)s->problem->options.divisions, last = (int32_t)dcp_max(divisions - 1, 1);
  DCP_TRY(list_fetches(v, first, end));
  DCP_EACH (f, v->fetches) v->total[peer_of(v, f)] += fetch_bytes(v, f);
  for (int32_t division = 1; division <= last; division++) {
    for (int64_t cell = first; cell < end; cell++)
      try_cell(v, cell, division, division == last ? 1 : 1.0 / divisions);
    DCP_EACH (f, v->fetches) v->used[peer_of(v, f)] = 0;
  }
  DCP_EACH (f, v->fetches) {
    v->total[peer_of(v, f)] = 0;
    DCP_TRY(dcp_schedule_hold(s, f->home, s->cells.items[first].device, f->start, f->end, f->division - 1));
    s->holdings.items[s->holdings.count - 1].return_round = last + 1;
  }
  /* With one division, nothing overlaps the fetch. */
  for (int64_t cell = first; cell < end; cell++) s->cells.items[cell].stage = divisions == 1;
  return DCP_OK;
}

static dcp_status divide(divider *v, dcp_plan **plan) {
  dcp_schedule *s = &v->schedule;
  DCP_TRY(DCP_NEW(&s->arena, v->fetch_of, s->cells.count));
  DCP_TRY(DCP_NEW(&s->arena, v->total, s->problem->devices));
  DCP_TRY(DCP_NEW(&s->arena, v->used, s->problem->devices));
  DCP_TRY(dcp_sort_by(s->cells.items, s->cells.count, sizeof(dcp_cell), cell_device));
  for (int64_t first = 0, end = 0; first < s->cells.count; first = end) {
    while (end < s->cells.count && s->cells.items[end].device == s->cells.items[first].device) end++;
    DCP_TRY(divide_device(v, first, end));
  }
  return dcp_schedule_build(s, false, plan);
}

dcp_status dcp_schedule_divisions(const dcp_problem *problem, const dcp_placement *placement, dcp_plan **plan,
                                  dcp_error *error) {
  divider v = {0};
  dcp_status status = dcp_schedule_begin(&v.schedule, problem, placement, error);
  if (status == DCP_OK) status = divide(&v, plan);
  dcp_arena_clear(&v.schedule.arena);
  return status;
}
