#include "planner/search/search.h"

#include "core/pool.h"
#include "core/random.h"
#include "core/sort.h"

enum { MOST_STARTS = 64, MOST_RUNS = 8 };

typedef struct candidate {
  dcp_arena arena;
  dcp_pieces pieces;
  dcp_outcome outcome;
  dcp_annealing annealing;
  dcp_status status;
} candidate;

typedef struct searcher {
  dcp_arena arena;
  const dcp_problem *problem;
  dcp_board board;
  int32_t *group_of; /* by device */
  candidate starts[MOST_STARTS], runs[MOST_RUNS];
  int start_count, run_count;
  uint64_t seed;
} searcher;

static dcp_status form_groups(searcher *s, const dcp_sketches *sketches) {
  const dcp_problem *p = s->problem;
  dcp_group *groups;
  const int32_t count = p->nodes > 1 ? p->nodes : p->devices;
  DCP_TRY(DCP_NEW(&s->arena, groups, count));
  DCP_TRY(DCP_NEW(&s->arena, s->group_of, p->devices));
  for (int32_t d = 0; d < p->devices; d++) {
    s->group_of[d] = p->nodes > 1 ? p->topology.node_of[d] : d;
    dcp_group *g = &groups[s->group_of[d]];
    g->devices++;
    g->quota += p->quota[d];
    g->most_tokens += p->quota[d] + p->spare_tokens;
  }
  s->board = (dcp_board){sketches, count, groups, p->nodes > 1, p->options.layout != NULL};
  return DCP_OK;
}

static dcp_status add_start(searcher *s, const dcp_pieces *pieces) {
  candidate *c = &s->starts[s->start_count++];
  c->pieces = *pieces;
  return dcp_anneal(&s->board, (dcp_annealing){0}, &s->arena, &c->pieces, &c->outcome);
}

/* The same pieces, with each sequence that fills at least `fan` groups split by heads. */
static dcp_status add_fanned_start(searcher *s, const dcp_pieces *plain, int32_t fan) {
  const dcp_batch *batch = s->problem->batch;
  dcp_pieces pieces = {0};
  bool changed = false;
  DCP_TRY(DCP_RESERVE(&s->arena, pieces, plain->count));
  DCP_EACH (p, *plain) {
    const dcp_sequence *sequence = &batch->sequences.items[p->sequence];
    const bool large = (double)sequence->pairs * s->board.count >= 0.9 * fan * (double)batch->pairs;
    pieces.items[pieces.count] = *p;
    pieces.items[pieces.count++].fan = (int16_t)(large ? fan : 1);
    changed |= large;
  }
  return changed ? add_start(s, &pieces) : DCP_OK;
}

static dcp_status add_starts(searcher *s, dcp_pieces *pieces) {
  DCP_TRY(dcp_sort_by(pieces->items, pieces->count, sizeof(dcp_piece), dcp_piece_order));
  DCP_TRY(add_start(s, pieces));
  const int last = s->start_count + MOST_STARTS / DCP_DEAL_ORDERS - 1;
  for (int32_t fan = 2; fan <= s->problem->op.heads && s->board.sketches->masks == 1 && s->start_count < last;
       fan++)
    if (dcp_fan_fits(&s->board, fan)) DCP_TRY(add_fanned_start(s, pieces, fan));
  return DCP_OK;
}

static dcp_status start_from_layout(searcher *s, const dcp_layout *layout) {
  dcp_pieces pieces = {0};
  DCP_EACH (span, layout->spans) {
    const int16_t group = (int16_t)s->group_of[span->device];
    DCP_TRY(DCP_PUSH(&s->arena, pieces,
                     (dcp_piece){span->sequence, (int32_t)span->start, (int32_t)span->end, group, group, 1}));
  }
  return add_starts(s, &pieces);
}

static dcp_status start_from_deals(searcher *s) {
  const dcp_batch *batch = s->problem->batch;
  dcp_lot *lots;
  dcp_portions portions = {0};
  DCP_TRY(DCP_NEW(&s->arena, lots, batch->sequences.count));
  for (int32_t i = 0; i < batch->sequences.count; i++)
    lots[i] = (dcp_lot){i, 0, (int32_t)batch->sequences.items[i].length, 0, 1};
  /* With very many sequences to a group, the first deal is as good as any. */
  const int orders = batch->sequences.count > 256 * (int64_t)s->board.count ? 1 : DCP_DEAL_ORDERS;
  for (int order = 0; order < orders; order++, portions.count = 0) {
    dcp_pieces pieces = {0};
    DCP_TRY(dcp_deal(&s->board, lots, batch->sequences.count, (dcp_deal_order)order, &s->arena, &portions));
    DCP_EACH (p, portions) {
      const int16_t group = (int16_t)p->group;
      DCP_TRY(DCP_PUSH(&s->arena, pieces,
                       (dcp_piece){p->lot.sequence, p->lot.start, p->lot.end, group, group, 1}));
    }
    DCP_TRY(add_starts(s, &pieces));
  }
  return DCP_OK;
}

static uint64_t fastest_first(const void *item) {
  return UINT32_MAX - dcp_falling_key(((const candidate *)item)->outcome.seconds);
}

static void anneal_run(void *job, int64_t index, int32_t thread) {
  searcher *s = job;
  candidate *c = &s->runs[index];
  (void)thread;
  c->status = dcp_anneal(&s->board, c->annealing, &c->arena, &c->pieces, &c->outcome);
}

/* Anneals the first `count` runs, and sorts all. */
static dcp_status anneal_runs(searcher *s, dcp_pool *pool, int count, int64_t steps, double heat) {
  for (int i = 0; i < count; i++)
    s->runs[i].annealing = (dcp_annealing){dcp_mix(++s->seed), steps / count, heat * (i < 2 ? 1 : 3)};
  dcp_pool_run(pool, count, anneal_run, s);
  for (int i = 0; i < count; i++) DCP_TRY(s->runs[i].status);
  return dcp_sort_by(s->runs, s->run_count, sizeof *s->runs, fastest_first);
}

static bool is_fanned(const candidate *c) {
  DCP_EACH (p, c->pieces) {
    if (p->fan > 1) return true;
  }
  return false;
}

/* Splitting by heads hides its transfers less well than the search assumes. So the second place goes to the
 * best candidate without, and the simulator has the last word. */
static void keep_a_plain_second(candidate *sorted, int count) {
  int plain = 0;
  while (plain < count && is_fanned(&sorted[plain])) plain++;
  if (plain < 2 || plain == count) return;
  const candidate second = sorted[plain];
  memmove(sorted + 2, sorted + 1, (size_t)(plain - 1) * sizeof *sorted);
  sorted[1] = second;
}

/* Short runs from the best starts show which are worth more. Each later round goes on with the best. */
static dcp_status anneal_starts(searcher *s, dcp_pool *pool) {
  static const struct {
    int runs, finalists, rounds;
    int64_t steps; /* per group and round */
  } EFFORTS[] = {{1, 1, 1, 6000}, {2, 1, 2, 19000}, {MOST_RUNS, 4, 3, 820000}};
  const int effort = s->problem->options.effort;
  const int64_t steps = EFFORTS[effort].steps * dcp_min(s->board.count + 2, 256);
  DCP_TRY(dcp_sort_by(s->starts, s->start_count, sizeof *s->starts, fastest_first));
  keep_a_plain_second(s->starts, s->start_count);
  s->run_count = EFFORTS[effort].runs;
  for (int i = 0; i < s->run_count; i++) s->runs[i] = s->starts[i % dcp_min(s->start_count, 4)];
  DCP_TRY(anneal_runs(s, pool, s->run_count, steps, 1));
  for (int round = 1; round < EFFORTS[effort].rounds; round++) {
    keep_a_plain_second(s->runs, s->run_count);
    for (int i = 2; i < EFFORTS[effort].finalists; i++) s->runs[i].pieces = s->runs[0].pieces;
    DCP_TRY(anneal_runs(s, pool, EFFORTS[effort].finalists, steps, 0.25));
  }
  keep_a_plain_second(s->runs, s->run_count);
  return DCP_OK;
}

static dcp_status search(searcher *s, const dcp_sketches *sketches, dcp_placement *placements, int *count,
                         dcp_error *error) {
  const dcp_plan_options *options = &s->problem->options;
  DCP_TRY(form_groups(s, sketches));
  DCP_TRY(options->layout ? start_from_layout(s, options->layout) : start_from_deals(s));
  dcp_pool *pool = NULL;
  if (options->threads > 1)
    DCP_TRY(dcp_pool_create((int32_t)dcp_min(options->threads, MOST_RUNS), &pool, error));
  const dcp_status status = anneal_starts(s, pool);
  dcp_pool_destroy(pool);
  DCP_TRY(status);
  const bool close = s->run_count > 1 && s->runs[1].outcome.seconds < 1.1 * s->runs[0].outcome.seconds;
  *count = close && is_fanned(&s->runs[0]) ? 2 : 1;
  for (int i = 0; i < *count; i++) {
    DCP_TRY(dcp_place_on_devices(&s->board, &s->runs[i].pieces, &s->runs[i].outcome, &placements[i]));
  }
  return DCP_OK;
}

dcp_status dcp_search(const dcp_sketches *sketches, dcp_placement placements[DCP_MOST_PLACEMENTS], int *count,
                      dcp_error *error) {
  searcher s = {.problem = sketches->problem};
  const dcp_status status = search(&s, sketches, placements, count, error);
  for (int i = 0; i < s.run_count; i++) dcp_arena_clear(&s.runs[i].arena);
  dcp_arena_clear(&s.arena);
  return status;
}
