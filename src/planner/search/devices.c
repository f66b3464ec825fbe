/* The second level. A node's tokens are dealt to its devices, and rows that it computes for other nodes top
 * up the devices that have least. Then the sequences whose rows stay with their tokens are annealed. */
#include "core/sort.h"
#include "planner/search/jobs.h"
#include "planner/search/search.h"

typedef struct placer {
  dcp_arena arena;
  const dcp_board *board;
  const dcp_problem *problem;
  const dcp_pieces *pieces;
  dcp_placement *out;
  int32_t *member_of; /* by device: its place in its group */
  int32_t *tangled;   /* by sequence: 1 + the last group in which its rows and its tokens part ways */

  /* Of the current group. */
  int32_t group;
  dcp_board inside;
  dcp_group *members;
  double *free_load; /* by member: the work of `free_pieces` */
  DCP_LIST(dcp_lot) lots;
  dcp_portions portions;
  dcp_pieces free_pieces; /* of the sequences that are not tangled */
  dcp_jobs jobs;
} placer;

/* The part of a piece's rows that falls to a group. It has no heads if there is none. */
static dcp_job job_of(const placer *p, const dcp_piece *piece, int32_t group, int32_t member) {
  const int32_t heads = p->problem->op.heads / piece->fan;
  const bool in_team = piece->worker / piece->fan == group / piece->fan;
  return (dcp_job){piece->sequence,     piece->start, piece->end, group % piece->fan * heads,
                   in_team ? heads : 0, member};
}

static dcp_status follow_layout(placer *p, const dcp_layout *layout) {
  DCP_EACH (lot, p->lots) {
    for (int64_t i = dcp_layout_find(layout, lot->sequence, lot->start), at = lot->start; at < lot->end;
         i++) {
      const dcp_span *span = &layout->spans.items[i];
      dcp_portion portion = {*lot, p->member_of[span->device]};
      portion.lot.start = (int32_t)at;
      at = portion.lot.end = (int32_t)dcp_min(span->end, lot->end);
      DCP_TRY(DCP_PUSH(&p->arena, p->portions, portion));
    }
  }
  return DCP_OK;
}

/* With loose limits the group may hold more or fewer tokens than its quota. */
static void share_tokens(placer *p) {
  const int32_t size = p->inside.count;
  int64_t surplus = -p->board->groups[p->group].quota;
  DCP_EACH (lot, p->lots) surplus += lot->end - lot->start;
  for (int32_t i = 0; i < size; i++) {
    const int64_t even = p->problem->quota[p->jobs.devices[i]],
                  quota = dcp_max(even + surplus / (size - i), 0);
    surplus -= quota - even;
    p->members[i] = (dcp_group){1, quota, even + p->problem->spare_tokens, 0};
  }
  for (int32_t i = 0; surplus < 0; i = (i + 1) % size)
    if (p->members[i].quota > 0) p->members[i].quota--, surplus++;
}

/* Wide rows are computed where their keys are, so their tile goes with the tokens. */
static dcp_status settle_tokens(placer *p, int32_t sequence, int64_t start, int64_t end, int32_t member) {
  const dcp_sketch *sketch = &p->board->sketches->of[0][sequence];
  const int32_t device = p->jobs.devices[member];
  p->jobs.load[member] += dcp_sketch_work(p->problem, sketch, DCP_QUERIES, start, end);
  p->members[member].most_tokens -= end - start;
  DCP_TRY(dcp_place_tokens(p->out, sequence, start, end, device));
  return dcp_place_tile(p->out, (dcp_placed_tile){sketch->wide_start, sketch->wide_end, start, end, sequence,
                                                  device, 0, p->problem->op.heads});
}

static dcp_status take_portion(placer *p, const dcp_portion *portion) {
  const dcp_lot *lot = &portion->lot;
  const int16_t member = (int16_t)portion->group;
  if (p->tangled[lot->sequence] != p->group + 1) {
    for (int side = 0; side < 2; side++)
      p->free_load[member] +=
          dcp_sketch_work(p->problem, &p->board->sketches->of[0][lot->sequence], side, lot->start, lot->end);
    return DCP_PUSH(&p->arena, p->free_pieces,
                    (dcp_piece){lot->sequence, lot->start, lot->end, member, member, 1});
  }
  dcp_job job = job_of(p, &p->pieces->items[lot->tag], p->group, member);
  job.start = lot->start;
  job.end = lot->end;
  DCP_TRY(dcp_jobs_add(&p->jobs, job));
  return settle_tokens(p, lot->sequence, lot->start, lot->end, member);
}

/* Gives the tokens that other groups hold pieces too, off the board. */
static dcp_status fill_gaps(placer *p) {
  dcp_pieces *list = &p->free_pieces;
  const int16_t off = (int16_t)p->inside.count;
  const int64_t count = list->count;
  DCP_TRY(dcp_sort_by(list->items, count, sizeof(dcp_piece), dcp_piece_order));
  for (int64_t i = 0; i < count; i++) {
    const dcp_piece piece = list->items[i];
    const bool first = i == 0 || list->items[i - 1].sequence != piece.sequence;
    const bool last = i + 1 == count || list->items[i + 1].sequence != piece.sequence;
    const int32_t next =
        last ? (int32_t)dcp_batch_length(p->problem->batch, piece.sequence) : list->items[i + 1].start;
    if (first && piece.start > 0)
      DCP_TRY(DCP_PUSH(&p->arena, *list, (dcp_piece){piece.sequence, 0, piece.start, off, off, 1}));
    if (piece.end < next)
      DCP_TRY(DCP_PUSH(&p->arena, *list, (dcp_piece){piece.sequence, piece.end, next, off, off, 1}));
  }
  return dcp_sort_by(list->items, list->count, sizeof(dcp_piece), dcp_piece_order);
}

static dcp_status anneal_inside(placer *p) {
  static const int64_t STEPS[] = {0, 500, 12000}; /* by effort, per pair of devices */
  const int64_t size = p->inside.count, devices = dcp_max(p->problem->devices, 1024);
  const int64_t steps = STEPS[p->problem->options.effort] * size * size * 1024 / devices;
  dcp_outcome outcome;
  for (int32_t i = 0; i < size; i++) p->members[i].work = p->jobs.load[i];
  DCP_TRY(fill_gaps(p));
  DCP_TRY(dcp_anneal(&p->inside, (dcp_annealing){(uint64_t)p->group, steps, 0.5}, &p->arena, &p->free_pieces,
                     &outcome));
  DCP_EACH (piece, p->free_pieces) {
    if (piece->owner == size) continue;
    DCP_TRY(settle_tokens(p, piece->sequence, piece->start, piece->end, piece->owner));
    for (int32_t member = piece->worker - piece->worker % piece->fan, left = piece->fan; left > 0;
         left--, member++)
      DCP_TRY(dcp_jobs_add(&p->jobs, job_of(p, piece, member, member)));
  }
  return DCP_OK;
}

/* `involved` lists the pieces that the group owns or works on. */
static dcp_status place_group(placer *p, const dcp_keyed *involved, int64_t count) {
  const dcp_problem *problem = p->problem;
  p->lots.count = p->portions.count = p->free_pieces.count = p->jobs.list.count = 0;
  for (int32_t i = 0; i < p->inside.count; i++) p->jobs.load[i] = p->free_load[i] = 0;
  for (int64_t i = 0; i < count; i++) {
    const dcp_piece *piece = &p->pieces->items[involved[i].index];
    const dcp_job job = job_of(p, piece, p->group, DCP_FLOATING);
    const dcp_lot lot = {job.sequence, job.start, job.end, (int32_t)involved[i].index,
                         (double)job.heads / problem->op.heads};
    if (piece->fan > 1 || piece->owner != piece->worker || p->inside.count == 1)
      p->tangled[piece->sequence] = p->group + 1;
    DCP_TRY(piece->owner == p->group ? DCP_PUSH(&p->arena, p->lots, lot) : dcp_jobs_add(&p->jobs, job));
  }
  share_tokens(p);
  DCP_TRY(problem->options.layout ? follow_layout(p, problem->options.layout)
                                  : dcp_deal(&p->inside, p->lots.items, p->lots.count, DCP_DEAL_BY_DENSITY,
                                             &p->arena, &p->portions));
  DCP_EACH (portion, p->portions) DCP_TRY(take_portion(p, portion));
  DCP_TRY(dcp_jobs_pour(&p->jobs, p->free_load));
  DCP_TRY(anneal_inside(p));
  const double enough =
      p->inside.floor[0].of[0] / (problem->op.heads * (problem->pair_seconds[0] + problem->pair_seconds[1]));
  DCP_TRY(dcp_jobs_relieve(&p->jobs, enough));
  DCP_TRY(dcp_jobs_pour(&p->jobs, NULL));
  return dcp_jobs_place(&p->jobs, p->out);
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
  for (int64_t first = 0, end = 0; p->group < p->board->count;
       p->group++, p->jobs.devices += p->jobs.size, first = end) {
    p->inside.count = p->jobs.size = p->board->groups[p->group].devices;
    for (int32_t i = 0; i < p->jobs.size; i++) p->member_of[p->jobs.devices[i]] = i;
    while (end < involved.count && involved.items[end].key == (uint64_t)p->group) end++;
    DCP_TRY(place_group(p, involved.items + first, end - first));
  }
  return DCP_OK;
}

static dcp_status place(placer *p, const dcp_outcome *outcome) {
  const int32_t devices = p->problem->devices;
  DCP_TRY(DCP_NEW(&p->arena, p->member_of, devices));
  DCP_TRY(DCP_NEW(&p->arena, p->tangled, p->problem->batch->sequences.count));
  DCP_TRY(DCP_NEW(&p->arena, p->members, devices));
  DCP_TRY(DCP_NEW(&p->arena, p->free_load, devices));
  DCP_TRY(DCP_RESERVE(&p->arena, p->lots, 1));
  p->jobs =
      (dcp_jobs){.arena = &p->arena, .sketches = p->board->sketches, .devices = p->problem->topology.by_node};
  DCP_TRY(DCP_NEW(&p->arena, p->jobs.load, devices));
  p->inside = (dcp_board){
      .sketches = p->board->sketches, .groups = p->members, .fixed_owners = p->board->fixed_owners};
  memcpy(p->inside.floor, outcome->most, sizeof outcome->most);
  /* A little lower, since the smoothed maximum falls short of the true one. */
  for (int m = 0; m < DCP_MAX_MASKS; m++) p->inside.floor[m].of[0] *= 0.97;
  return place_groups(p);
}

dcp_status dcp_place_on_devices(const dcp_board *board, const dcp_pieces *pieces, const dcp_outcome *outcome,
                                dcp_placement *placement) {
  placer p = {.board = board, .problem = board->sketches->problem, .pieces = pieces, .out = placement};
  const dcp_status status = place(&p, outcome);
  dcp_arena_clear(&p.arena);
  return status;
}
