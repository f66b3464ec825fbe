/* Inside a node, links are fast and balance is what counts. The node's tokens are dealt to its devices, and
 * then rows whose tokens are elsewhere, or whose device has too much, top up those that have too little. */
#include "core/sort.h"
#include "planner/search/search.h"

/* The ordinary rows among tokens [start, end), for some heads. */
typedef struct task {
  int32_t sequence, start, end, head, heads;
  int32_t member; /* of the group; FLOATING until one is chosen */
} task;

enum { FLOATING = -1 };

typedef struct placer {
  dcp_arena arena;
  const dcp_board *board;
  const dcp_problem *problem;
  const dcp_pieces *pieces;
  dcp_placement *out;
  int32_t *member_of; /* by device: its place in its group */

  /* Of the current group. */
  int32_t group, size;
  const int32_t *devices;
  dcp_group *members;
  double *load;
  DCP_LIST(dcp_lot) lots;
  dcp_portions portions;
  DCP_LIST(task) tasks;
} placer;

static const dcp_sketch *sketch_of(const placer *p, int32_t sequence) { return &p->board->sketches->of[0][sequence]; }

static double task_work(const placer *p, const task *t, int64_t start, int64_t end) {
  return dcp_sketch_work(p->problem, sketch_of(p, t->sequence), DCP_KEYS, start, end) * t->heads / p->problem->op.heads;
}

/* The current group's part of a piece's rows. It has no heads if the group has no part. */
static task task_of(const placer *p, const dcp_piece *piece) {
  const int32_t heads = p->problem->op.heads / piece->fan;
  const bool in_team = piece->worker / piece->fan == p->group / piece->fan;
  return (task){piece->sequence, piece->start, piece->end, p->group % piece->fan * heads, in_team ? heads : 0, FLOATING};
}

/* ---- Tokens ---- */

static dcp_status follow_layout(placer *p, const dcp_layout *layout) {
  DCP_EACH(lot, p->lots) {
    for (int64_t i = dcp_layout_find(layout, lot->sequence, lot->start), at = lot->start; at < lot->end; i++) {
      const dcp_span *span = &layout->spans.items[i];
      dcp_portion portion = {*lot, p->member_of[span->device]};
      portion.lot.start = (int32_t)at;
      at = portion.lot.end = (int32_t)dcp_min(span->end, lot->end);
      DCP_TRY(DCP_PUSH(&p->arena, p->portions, portion));
    }
  }
  return DCP_OK;
}

static dcp_status deal_tokens(placer *p) {
  int64_t surplus = -p->board->groups[p->group].quota;
  DCP_EACH(lot, p->lots) surplus += lot->end - lot->start;
  for (int32_t i = 0; i < p->size; i++) {
    /* With loose limits the group may hold more or less than its quota. */
    const int64_t quota = dcp_max(p->problem->quota[p->devices[i]] + surplus / (p->size - i), 0);
    surplus -= quota - p->problem->quota[p->devices[i]];
    p->members[i] = (dcp_group){1, quota, quota};
  }
  for (int32_t i = 0; surplus < 0; i = (i + 1) % p->size)
    if (p->members[i].quota > 0) p->members[i].quota--, surplus++;
  const dcp_board inside = {.sketches = p->board->sketches, .count = p->size, .groups = p->members};
  return dcp_deal(&inside, p->lots.items, p->lots.count, DCP_DEAL_BY_DENSITY, &p->arena, &p->portions);
}

static dcp_status settle_portion(placer *p, const dcp_portion *portion) {
  const dcp_lot *lot = &portion->lot;
  const dcp_sketch *sketch = sketch_of(p, lot->sequence);
  const int32_t device = p->devices[portion->group];
  DCP_TRY(dcp_place_tokens(p->out, lot->sequence, lot->start, lot->end, device));
  DCP_TRY(dcp_place_tile(p->out, (dcp_placed_tile){sketch->wide_start, sketch->wide_end, lot->start, lot->end,
                                                   lot->sequence, device, 0, p->problem->op.heads}));
  p->load[portion->group] += dcp_sketch_work(p->problem, sketch, DCP_QUERIES, lot->start, lot->end);
  task t = task_of(p, &p->pieces->items[lot->tag]);
  t.start = lot->start;
  t.end = lot->end;
  t.member = portion->group;
  return t.heads > 0 ? DCP_PUSH(&p->arena, p->tasks, t) : DCP_OK;
}

/* ---- Work ---- */

/* Splits off the last rows of a task, with about `work`, as a floating task. */
static task split(const placer *p, task *t, double work) {
  int64_t low = t->start, high = t->end;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if (task_work(p, t, middle, t->end) > work)
      low = middle + 1;
    else
      high = middle;
  }
  task rest = *t;
  rest.start = t->end = (int32_t)low;
  rest.member = FLOATING;
  return rest;
}

/* Floats the densest rows of a member that is above `level` by more than moving them would cost. */
static dcp_status relieve(placer *p, int32_t member, double level, double slack) {
  const dcp_problem *problem = p->problem;
  const double bytes = problem->fetch_bytes[0][DCP_QUERIES] + problem->fetch_bytes[1][DCP_QUERIES] +
                       problem->return_bytes[0][DCP_QUERIES] + problem->return_bytes[1][DCP_QUERIES];
  const double row_cost = dcp_link_seconds(&problem->cluster, false, bytes) / (problem->pair_seconds[0] + problem->pair_seconds[1]);
  while (p->load[member] > level + slack) {
    task *best = NULL;
    double most = row_cost;
    DCP_EACH(t, p->tasks) {
      if (t->member != member || t->start == t->end) continue;
      const double density = task_work(p, t, t->start, t->end) / (t->end - t->start) * problem->op.heads / t->heads;
      if (density > most) best = t, most = density;
    }
    if (!best) break;
    p->load[member] -= task_work(p, best, best->start, best->end);
    const task rest = split(p, best, p->load[member] + task_work(p, best, best->start, best->end) - level);
    p->load[member] += task_work(p, best, best->start, best->end);
    if (rest.start == rest.end) break;
    DCP_TRY(DCP_PUSH(&p->arena, p->tasks, rest));
  }
  return DCP_OK;
}

static dcp_status level_work(placer *p) {
  const dcp_problem *problem = p->problem;
  double level = 0;
  DCP_EACH(t, p->tasks) *(t->member == FLOATING ? &level : &p->load[t->member]) += task_work(p, t, t->start, t->end);
  for (int32_t i = 0; i < p->size; i++) level += p->load[i];
  level /= p->size;
  const double seconds = problem->op.heads * (problem->pair_seconds[0] + problem->pair_seconds[1]);
  const double slack = 0.004 * level + 2 * problem->cluster.launch_seconds / seconds;
  for (int32_t i = 0; i < p->size; i++) DCP_TRY(relieve(p, i, level, 2 * slack));
  for (int64_t i = 0; i < p->tasks.count; i++) {
    task *t = &p->tasks.items[i];
    while (t->member == FLOATING) {
      int32_t idlest = 0;
      for (int32_t m = 1; m < p->size; m++) idlest = p->load[m] < p->load[idlest] ? m : idlest;
      const double room = level - p->load[idlest];
      task taken = task_work(p, t, t->start, t->end) > room + slack && room > slack ? split(p, t, room) : (task){0};
      task *given = taken.start < taken.end ? &taken : t;
      given->member = idlest;
      p->load[idlest] += task_work(p, given, given->start, given->end);
      if (given == &taken) DCP_TRY(DCP_PUSH(&p->arena, p->tasks, taken));
      t = &p->tasks.items[i];
    }
  }
  return DCP_OK;
}

static dcp_status place_task(placer *p, const task *t) {
  const dcp_sketch *sketch = sketch_of(p, t->sequence);
  dcp_placed_tile tile = {t->start,    dcp_min(t->end, sketch->wide_start), 0,       dcp_batch_length(p->problem->batch, t->sequence),
                          t->sequence, p->devices[t->member],               t->head, t->head + t->heads};
  DCP_TRY(dcp_place_tile(p->out, tile));
  tile.q0 = dcp_max(t->start, sketch->wide_end);
  tile.q1 = t->end;
  return dcp_place_tile(p->out, tile);
}

static uint64_t task_order(const void *item) {
  const task *t = item;
  return (uint64_t)t->sequence << 32 | (uint64_t)t->start;
}

/* Neighbouring tasks of one member become one tile. */
static dcp_status place_tasks(placer *p) {
  DCP_TRY(dcp_sort_by(p->tasks.items, p->tasks.count, sizeof(task), task_order));
  DCP_EACH(t, p->tasks) {
    if (t + 1 < p->tasks.items + p->tasks.count && t[1].sequence == t->sequence && t[1].start == t->end &&
        t[1].member == t->member)
      t[1].start = t->start;
    else
      DCP_TRY(place_task(p, t));
  }
  return DCP_OK;
}

/* `involved` lists the pieces that the group owns or works on. */
static dcp_status place_group(placer *p, const dcp_keyed *involved, int64_t count) {
  p->lots.count = p->portions.count = p->tasks.count = 0;
  memset(p->load, 0, (size_t)p->size * sizeof *p->load);
  for (int64_t i = 0; i < count; i++) {
    const dcp_piece *piece = &p->pieces->items[involved[i].index];
    const task t = task_of(p, piece);
    const dcp_lot lot = {t.sequence, t.start, t.end, (int32_t)involved[i].index, (double)t.heads / p->problem->op.heads};
    DCP_TRY(piece->owner == p->group ? DCP_PUSH(&p->arena, p->lots, lot) : DCP_PUSH(&p->arena, p->tasks, t));
  }
  DCP_TRY(p->problem->options.layout ? follow_layout(p, p->problem->options.layout) : deal_tokens(p));
  DCP_EACH(portion, p->portions) DCP_TRY(settle_portion(p, portion));
  DCP_TRY(level_work(p));
  return place_tasks(p);
}

static dcp_status place_groups(placer *p) {
  DCP_LIST(dcp_keyed) involved = {0};
  DCP_TRY(DCP_RESERVE(&p->arena, involved, p->pieces->count + 1));
  for (int64_t i = 0; i < p->pieces->count; i++) {
    const dcp_piece *piece = &p->pieces->items[i];
    const int32_t team = piece->worker - piece->worker % piece->fan;
    DCP_TRY(DCP_PUSH(&p->arena, involved, (dcp_keyed){(uint64_t)piece->owner, i}));
    for (int32_t g = team; g < team + piece->fan; g++)
      if (g != piece->owner) DCP_TRY(DCP_PUSH(&p->arena, involved, (dcp_keyed){(uint64_t)g, i}));
  }
  DCP_TRY(dcp_sort(involved.items, involved.count));
  DCP_TRY(DCP_NEW(&p->arena, p->member_of, p->problem->devices));
  DCP_TRY(DCP_NEW(&p->arena, p->members, p->problem->devices));
  DCP_TRY(DCP_NEW(&p->arena, p->load, p->problem->devices));
  p->devices = p->problem->by_node;
  for (int64_t first = 0, end = 0; p->group < p->board->count; p->group++, p->devices += p->size, first = end) {
    p->size = p->board->groups[p->group].devices;
    for (int32_t i = 0; i < p->size; i++) p->member_of[p->devices[i]] = i;
    while (end < involved.count && involved.items[end].key == (uint64_t)p->group) end++;
    DCP_TRY(place_group(p, involved.items + first, end - first));
  }
  return DCP_OK;
}

dcp_status dcp_place_on_devices(const dcp_board *board, const dcp_pieces *pieces, dcp_placement *placement) {
  placer p = {.board = board, .problem = board->sketches->problem, .pieces = pieces, .out = placement};
  const dcp_status status = place_groups(&p);
  dcp_arena_clear(&p.arena);
  return status;
}
