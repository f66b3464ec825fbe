/* The second level. A node's tokens are split among its devices, and rows that it computes for other nodes go
 * to the devices with the least work. Then the sequences whose rows stay with their tokens are annealed. */
#include "core/sort.h"
#include "planner/search/anneal.h"
#include "planner/search/jobs.h"
#include "planner/search/search.h"
#include "planner/search/start.h"
#include "planner/tuning.h"
#include <string.h>

typedef struct placer {
  dcp_arena arena;
  const dcp_level *level;
  const dcp_problem *problem;
  const dcp_pieces *pieces;
  dcp_placement *out;
  int32_t *member_of; /* by device: its place in its group */
  int32_t *has_jobs;  /* by sequence: 1 + the last group that computes other rows of it than it owns */

  /* Of the current group. */
  int32_t group;
  dcp_level inside;
  dcp_group *members;
  double *piece_work; /* by member: the work of `inside_pieces` */
  dcp_token_ranges owned;
  dcp_token_ranges parts;
  dcp_pieces inside_pieces; /* of the sequences that are annealed; the others are jobs from the start */
  dcp_jobs jobs;
} placer;

/* The part of a piece's rows that falls to a group. It has no heads if there is none. */
static dcp_job job_of(const placer *p, const dcp_piece *piece, int32_t group, int32_t member) {
  const int32_t heads = p->problem->op.heads / piece->head_groups;
  const bool in_team = piece->worker / piece->head_groups == group / piece->head_groups;
  return (dcp_job){piece->sequence,     piece->start, piece->end, group % piece->head_groups * heads,
                   in_team ? heads : 0, member};
}

static dcp_status follow_layout(placer *p, const dcp_layout *layout) {
  DCP_EACH (range, p->owned) {
    for (int64_t i = dcp_layout_find(layout, range->sequence, range->start), at = range->start;
         at < range->end; i++) {
      const dcp_span *span = &layout->spans.items[i];
      dcp_token_range part = *range;
      part.group = p->member_of[span->device];
      part.start = (int32_t)at;
      at = part.end = (int32_t)dcp_min(span->end, range->end);
      DCP_TRY(DCP_PUSH(&p->arena, p->parts, part));
    }
  }
  return DCP_OK;
}

/* With loose limits the group may hold more or fewer tokens than its quota. */
static void share_tokens(placer *p) {
  const int32_t size = p->inside.count;
  int64_t surplus = -p->level->groups[p->group].quota;
  DCP_EACH (range, p->owned) surplus += range->end - range->start;
  for (int32_t i = 0; i < size; i++) {
    const int64_t even = p->problem->quota[p->jobs.devices[i]],
                  quota = dcp_max(even + surplus / (size - i), 0);
    surplus -= quota - even;
    p->members[i] = (dcp_group){1, quota, even + p->level->spare_tokens, 0};
  }
  for (int32_t i = 0; surplus < 0; i = (i + 1) % size)
    if (p->members[i].quota > 0) p->members[i].quota--, surplus++;
}

/* Wide rows are computed where their keys are, so their tile goes with the tokens. */
static dcp_status place_tokens(placer *p, int32_t sequence, int64_t start, int64_t end, int32_t member) {
  const dcp_summary *summary = &p->level->summaries->of[0][sequence];
  const int32_t device = p->jobs.devices[member];
  p->jobs.work[member] += dcp_summary_work(p->problem, summary, DCP_QUERIES, start, end);
  p->members[member].max_tokens -= end - start;
  DCP_TRY(dcp_place_tokens(p->out, sequence, start, end, device));
  return dcp_place_tile(p->out, (dcp_placed_tile){summary->wide_start, summary->wide_end, start, end,
                                                  sequence, device, 0, p->problem->op.heads});
}

static dcp_status take_part(placer *p, const dcp_token_range *range) {
  const int16_t member = (int16_t)range->group;
  if (p->has_jobs[range->sequence] != p->group + 1) {
    for (int side = 0; side < 2; side++)
      p->piece_work[member] += dcp_summary_work(p->problem, &p->level->summaries->of[0][range->sequence],
                                                side, range->start, range->end);
    return DCP_PUSH(&p->arena, p->inside_pieces,
                    (dcp_piece){range->sequence, range->start, range->end, member, member, 1});
  }
  dcp_job job = job_of(p, &p->pieces->items[range->tag], p->group, member);
  job.start = range->start;
  job.end = range->end;
  DCP_TRY(dcp_jobs_add(&p->jobs, job));
  return place_tokens(p, range->sequence, range->start, range->end, member);
}

/* Gives the tokens that other groups hold pieces too. */
static dcp_status fill_gaps(placer *p) {
  dcp_pieces *list = &p->inside_pieces;
  const int16_t outside = (int16_t)p->inside.count;
  const int64_t count = list->count;
  DCP_TRY(dcp_sort_by(list->items, count, sizeof(dcp_piece), dcp_piece_order));
  for (int64_t i = 0; i < count; i++) {
    const dcp_piece piece = list->items[i];
    const bool first = i == 0 || list->items[i - 1].sequence != piece.sequence;
    const bool last = i + 1 == count || list->items[i + 1].sequence != piece.sequence;
    const int32_t next =
        last ? (int32_t)dcp_batch_length(p->problem->batch, piece.sequence) : list->items[i + 1].start;
    if (first && piece.start > 0)
      DCP_TRY(DCP_PUSH(&p->arena, *list, (dcp_piece){piece.sequence, 0, piece.start, outside, outside, 1}));
    if (piece.end < next)
      DCP_TRY(DCP_PUSH(&p->arena, *list, (dcp_piece){piece.sequence, piece.end, next, outside, outside, 1}));
  }
  return dcp_sort_by(list->items, list->count, sizeof(dcp_piece), dcp_piece_order);
}

static dcp_status anneal_inside(placer *p) {
  const int64_t size = p->inside.count;
  const double share = dcp_fmin((double)DCP_MAX_SEARCHED_DEVICES / p->problem->devices, 1);
  const int64_t steps = (int64_t)(DCP_STEPS_INSIDE[p->problem->options.effort] * share) * size * (size - 1);
  dcp_estimate estimate;
  for (int32_t i = 0; i < size; i++) p->members[i].work = p->jobs.work[i];
  DCP_TRY(fill_gaps(p));
  DCP_TRY(dcp_anneal(&p->inside, (dcp_annealing){(uint64_t)p->group, steps, DCP_SKIPPED_INSIDE}, &p->arena,
                     &p->inside_pieces, &estimate));
  DCP_EACH (piece, p->inside_pieces) {
    if (piece->owner == size) continue;
    DCP_TRY(place_tokens(p, piece->sequence, piece->start, piece->end, piece->owner));
    for (int32_t member = dcp_team_of(piece), left = piece->head_groups; left > 0; left--, member++)
      DCP_TRY(dcp_jobs_add(&p->jobs, job_of(p, piece, member, member)));
  }
  return DCP_OK;
}

/* `involved` lists the pieces that the group owns or works on. */
static dcp_status place_group(placer *p, const dcp_keyed *involved, int64_t count) {
  const dcp_problem *problem = p->problem;
  p->owned.count = p->parts.count = p->inside_pieces.count = p->jobs.list.count = 0;
  for (int32_t i = 0; i < p->inside.count; i++) p->jobs.work[i] = p->piece_work[i] = 0;
  for (int64_t i = 0; i < count; i++) {
    const dcp_piece *piece = &p->pieces->items[involved[i].index];
    const dcp_job job = job_of(p, piece, p->group, DCP_UNASSIGNED);
    const dcp_token_range range = {job.sequence, job.start, job.end, (int32_t)involved[i].index,
                                   (double)job.heads / problem->op.heads};
    if (piece->head_groups > 1 || piece->owner != piece->worker || p->inside.count == 1)
      p->has_jobs[piece->sequence] = p->group + 1;
    DCP_TRY(piece->owner == p->group ? DCP_PUSH(&p->arena, p->owned, range) : dcp_jobs_add(&p->jobs, job));
  }
  share_tokens(p);
  DCP_TRY(problem->options.layout ? follow_layout(p, problem->options.layout)
                                  : dcp_split_tokens(&p->inside, p->owned.items, p->owned.count,
                                                     DCP_BY_DENSITY, &p->arena, &p->parts));
  DCP_EACH (part, p->parts) DCP_TRY(take_part(p, part));
  DCP_TRY(dcp_jobs_assign(&p->jobs, p->piece_work));
  DCP_TRY(anneal_inside(p));
  const double enough = p->inside.elsewhere[0][DCP_COMPUTE] / (problem->op.heads * dcp_pair_seconds(problem));
  DCP_TRY(dcp_jobs_offload(&p->jobs, enough));
  DCP_TRY(dcp_jobs_assign(&p->jobs, NULL));
  return dcp_jobs_place(&p->jobs, p->out);
}

static dcp_status place_groups(placer *p) {
  DCP_LIST(dcp_keyed) involved = {0};
  DCP_TRY(DCP_RESERVE(&p->arena, involved, p->pieces->count + 1));
  for (int64_t i = 0; i < p->pieces->count; i++) {
    const dcp_piece *piece = &p->pieces->items[i];
    const int32_t team = dcp_team_of(piece);
    DCP_TRY(DCP_PUSH(&p->arena, involved, (dcp_keyed){(uint64_t)piece->owner, i}));
    for (int32_t g = team; g < team + piece->head_groups; g++)
      if (g != piece->owner) DCP_TRY(DCP_PUSH(&p->arena, involved, (dcp_keyed){(uint64_t)g, i}));
  }
  DCP_TRY(dcp_sort(involved.items, involved.count));
  for (int64_t first = 0, end = 0; p->group < p->level->count;
       p->group++, p->jobs.devices += p->jobs.size, first = end) {
    p->inside.count = p->jobs.size = p->level->groups[p->group].devices;
    for (int32_t i = 0; i < p->jobs.size; i++) p->member_of[p->jobs.devices[i]] = i;
    while (end < involved.count && involved.items[end].key == (uint64_t)p->group) end++;
    DCP_TRY(place_group(p, involved.items + first, end - first));
  }
  return DCP_OK;
}

static dcp_status place(placer *p, const dcp_estimate *estimate) {
  const int32_t devices = p->problem->devices;
  DCP_TRY(DCP_NEW(&p->arena, p->member_of, devices));
  DCP_TRY(DCP_NEW(&p->arena, p->has_jobs, p->problem->batch->sequences.count));
  DCP_TRY(DCP_NEW(&p->arena, p->members, devices));
  DCP_TRY(DCP_NEW(&p->arena, p->piece_work, devices));
  DCP_TRY(DCP_RESERVE(&p->arena, p->owned, 1));
  p->jobs = (dcp_jobs){
      .arena = &p->arena, .summaries = p->level->summaries, .devices = p->problem->topology.by_node};
  DCP_TRY(DCP_NEW(&p->arena, p->jobs.work, devices));
  p->inside = (dcp_level){.summaries = p->level->summaries,
                          .groups = p->members,
                          .fixed_owners = p->level->fixed_owners,
                          .spare_tokens = p->level->spare_tokens,
                          .token_seconds = p->level->token_seconds,
                          .tokens_elsewhere = estimate->fullest};
  memcpy(p->inside.elsewhere, estimate->busiest, sizeof estimate->busiest);
  for (int m = 0; m < DCP_MAX_MASKS; m++) p->inside.elsewhere[m][DCP_COMPUTE] *= DCP_INSIDE_AIM;
  return place_groups(p);
}

dcp_status dcp_place_on_devices(const dcp_level *level, const dcp_solution *solution,
                                dcp_placement *placement) {
  placer p = {
      .level = level, .problem = level->summaries->problem, .pieces = &solution->pieces, .out = placement};
  const dcp_status status = place(&p, &solution->estimate);
  dcp_arena_clear(&p.arena);
  return status;
}
