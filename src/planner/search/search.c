#include "planner/search/search.h"

#include "core/pool.h"
#include "core/random.h"
#include "core/sort.h"
#include "planner/search/anneal.h"
#include "planner/search/start.h"
#include "planner/tuning.h"
#include <assert.h>
#include <string.h>

enum { MAX_RUNS = 64 };

typedef struct candidate {
  dcp_solution solution;
  dcp_arena arena; /* of a run, which may have a thread of its own */
  dcp_annealing annealing;
  dcp_status status;
} candidate;

typedef struct searcher {
  dcp_arena *arena;
  const dcp_problem *problem;
  dcp_level *level;
  int32_t *group_of; /* by device */
  DCP_LIST(candidate) starts, runs;
  uint64_t seed;
  bool prices_tokens;
} searcher;

static dcp_status form_groups(searcher *s, const dcp_summaries *summaries) {
  const dcp_problem *p = s->problem;
  dcp_group *groups;
  const int32_t count = p->nodes > 1 ? p->nodes : p->devices;
  const int64_t spare = s->prices_tokens ? p->max_tokens - p->quota[0] : p->spare_tokens;
  DCP_TRY(DCP_NEW(s->arena, groups, count));
  DCP_TRY(DCP_NEW(s->arena, s->group_of, p->devices));
  for (int32_t d = 0; d < p->devices; d++) {
    s->group_of[d] = p->nodes > 1 ? p->topology.node_of[d] : d;
    dcp_group *g = &groups[s->group_of[d]];
    g->devices++;
    g->quota += p->quota[d];
    g->max_tokens += p->quota[d] + spare;
  }
  *s->level = (dcp_level){summaries, count, groups, p->nodes > 1, p->options.layout != NULL, spare};
  for (int32_t m = 0; s->prices_tokens && m < summaries->masks; m++)
    s->level->token_seconds += summaries->layers[m] * p->token_seconds;
  return DCP_OK;
}

/* ---- Starts ---- */

static dcp_status add_start(searcher *s, const dcp_pieces *pieces) {
  candidate c = {.solution.pieces = *pieces};
  DCP_TRY(dcp_anneal(s->level, (dcp_annealing){0}, s->arena, &c.solution.pieces, &c.solution.estimate));
  return DCP_PUSH(s->arena, s->starts, c);
}

/* The same pieces, with each sequence that fills a team split by heads. From a zigzag, that makes "usp". */
static dcp_status add_split_start(searcher *s, const dcp_pieces *whole, int32_t head_groups) {
  const dcp_batch *batch = s->problem->batch;
  const double min_pairs = DCP_TEAM_FILL * head_groups * (double)batch->pairs / s->level->count;
  dcp_pieces pieces = {0};
  bool changed = false;
  DCP_TRY(DCP_RESERVE(s->arena, pieces, whole->count));
  DCP_EACH (p, *whole) {
    const bool large = (double)batch->sequences.items[p->sequence].pairs >= min_pairs;
    pieces.items[pieces.count] = *p;
    pieces.items[pieces.count++].head_groups = (int16_t)(large ? head_groups : 1);
    changed |= large;
  }
  return changed ? add_start(s, &pieces) : DCP_OK;
}

static dcp_status add_starts(searcher *s, dcp_pieces *pieces) {
  DCP_TRY(dcp_sort_by(pieces->items, pieces->count, sizeof(dcp_piece), dcp_piece_order));
  DCP_TRY(add_start(s, pieces));
  for (int32_t head_groups = 2; head_groups <= dcp_min(s->problem->op.heads, s->level->count); head_groups++)
    if (dcp_can_split_heads(s->level, head_groups)) DCP_TRY(add_split_start(s, pieces, head_groups));
  return DCP_OK;
}

static dcp_piece piece_on(int32_t group, int32_t sequence, int64_t start, int64_t end) {
  return (dcp_piece){sequence, (int32_t)start, (int32_t)end, (int16_t)group, (int16_t)group, 1};
}

static dcp_status start_from_layout(searcher *s, const dcp_layout *layout) {
  dcp_pieces pieces = {0};
  DCP_EACH (span, layout->spans)
    DCP_TRY(DCP_PUSH(s->arena, pieces,
                     piece_on(s->group_of[span->device], span->sequence, span->start, span->end)));
  return add_starts(s, &pieces);
}

static dcp_status start_from_lines(searcher *s) {
  const dcp_batch *batch = s->problem->batch;
  dcp_token_range *sequences;
  dcp_token_ranges parts = {0};
  DCP_TRY(DCP_NEW(s->arena, sequences, batch->sequences.count));
  for (int32_t i = 0; i < batch->sequences.count; i++)
    sequences[i] = (dcp_token_range){i, 0, (int32_t)batch->sequences.items[i].length, .share = 1};
  const bool very_many = batch->sequences.count > DCP_SEQUENCES_FOR_ONE_START * (int64_t)s->level->count;
  for (int order = 0; order < (very_many ? 1 : DCP_LINE_ORDERS); order++, parts.count = 0) {
    dcp_pieces pieces = {0};
    DCP_TRY(dcp_split_tokens(s->level, sequences, batch->sequences.count, (dcp_line_order)order, s->arena,
                             &parts));
    DCP_EACH (p, parts)
      DCP_TRY(DCP_PUSH(s->arena, pieces, piece_on(p->group, p->sequence, p->start, p->end)));
    DCP_TRY(add_starts(s, &pieces));
  }
  return DCP_OK;
}

/* ---- Runs ---- */

static uint64_t fastest_first(const void *item) {
  return UINT32_MAX - dcp_falling_key(((const candidate *)item)->solution.estimate.seconds);
}

static bool splits_heads(const candidate *c) {
  DCP_EACH (p, c->solution.pieces) {
    if (p->head_groups > 1) return true;
  }
  return false;
}

/* Splitting by heads hides its transfers less well than the search assumes. So the second place goes to the
 * best candidate that does not, and the cost model has the last word. */
static dcp_status rank(candidate *all, int64_t count) {
  DCP_TRY(dcp_sort_by(all, count, sizeof *all, fastest_first));
  int64_t whole = 0;
  while (whole < count && splits_heads(&all[whole])) whole++;
  if (whole < 2 || whole == count) return DCP_OK;
  const candidate second = all[whole];
  memmove(all + 2, all + 1, (size_t)(whole - 1) * sizeof *all);
  all[1] = second;
  return DCP_OK;
}

static void anneal_run(void *job, int64_t index, int32_t thread) {
  const searcher *s = job;
  candidate *c = &s->runs.items[index];
  (void)thread;
  c->status = dcp_anneal(s->level, c->annealing, &c->arena, &c->solution.pieces, &c->solution.estimate);
}

/* A few single devices take little time to search, and their plans hang on which whole sequences go together.
 */
static bool is_small(const searcher *s) {
  return s->problem->options.effort == DCP_EFFORT_DEFAULT && s->problem->devices == s->level->count &&
         s->level->count < DCP_FEW_DEVICES;
}

static int64_t count_runs(const searcher *s) {
  return is_small(s) ? DCP_SMALL_RUNS : (int64_t)DCP_RUNS[s->problem->options.effort];
}

/* Successive halving: short runs from the best starts show which are worth more. In each later round the
 * better half goes on, for twice as long. */
static dcp_status anneal_starts(searcher *s, dcp_pool *pool) {
  const int effort = s->problem->options.effort;
  const int64_t runs = count_runs(s), rounds = (int64_t)DCP_HALVINGS[effort] + 1;
  const int64_t groups = is_small(s) ? DCP_FEW_DEVICES : dcp_min(s->level->count, DCP_MAX_SEARCHED_GROUPS);
  const int64_t steps = (int64_t)DCP_STEPS[effort] * groups;
  assert(runs <= MAX_RUNS && runs >> (rounds - 1) >= 1);
  DCP_TRY(rank(s->starts.items, s->starts.count));
  for (int64_t i = 0; i < runs; i++)
    DCP_TRY(DCP_PUSH(s->arena, s->runs, s->starts.items[i % dcp_min(s->starts.count, DCP_STARTS_USED)]));
  for (int64_t round = 0; round < rounds; round++) {
    const int64_t count = runs >> round;
    for (int64_t i = 0; i < count; i++)
      s->runs.items[i].annealing =
          (dcp_annealing){dcp_mix(++s->seed), steps / rounds / count, round ? DCP_SKIPPED_LATER : 0};
    dcp_pool_run(pool, count, anneal_run, s);
    DCP_EACH (run, s->runs) DCP_TRY(run->status);
    DCP_TRY(rank(s->runs.items, runs));
  }
  return DCP_OK;
}

static dcp_status keep(const dcp_solution *solution, dcp_search_result *result) {
  dcp_solution *copy = &result->best[result->count++];
  copy->estimate = solution->estimate;
  DCP_EACH (p, solution->pieces) DCP_TRY(DCP_PUSH(&result->arena, copy->pieces, *p));
  return DCP_OK;
}

static dcp_status search(searcher *s, const dcp_summaries *summaries, dcp_search_result *result,
                         dcp_error *error) {
  const dcp_plan_options *options = &s->problem->options;
  DCP_TRY(form_groups(s, summaries));
  DCP_TRY(options->layout ? start_from_layout(s, options->layout) : start_from_lines(s));
  dcp_pool *pool = NULL;
  const int32_t threads = (int32_t)dcp_min(options->threads, count_runs(s));
  if (threads > 1) DCP_TRY(dcp_pool_create(threads, &pool, error));
  const dcp_status status = anneal_starts(s, pool);
  dcp_pool_destroy(pool);
  DCP_TRY(status);
  /* The search's estimate knows no rounds, so where pricing is cheap the cost model chooses among the best.
   */
  if (s->problem->devices <= DCP_FEW_DEVICES && s->runs.count >= DCP_MAX_SOLUTIONS) {
    for (int i = 0; i < DCP_MAX_SOLUTIONS; i++) DCP_TRY(keep(&s->runs.items[i].solution, result));
    return DCP_OK;
  }
  const candidate *first = s->runs.items,
                  *second = s->runs.count > 1 ? first + 1 : &s->starts.items[s->starts.count > 1];
  const bool has_second =
      splits_heads(first) && !splits_heads(second) &&
      second->solution.estimate.seconds < DCP_SECOND_MARGIN * first->solution.estimate.seconds;
  /* On many devices there is time to price only one, and "usp" stands in for the one that splits heads. */
  if (!has_second || s->problem->devices <= DCP_DEVICES_FOR_TWO_SOLUTIONS)
    DCP_TRY(keep(&first->solution, result));
  return has_second ? keep(&second->solution, result) : DCP_OK;
}

dcp_status dcp_search(const dcp_summaries *summaries, bool prices_tokens, dcp_search_result *result,
                      dcp_error *error) {
  *result = (dcp_search_result){0};
  searcher s = {&result->arena, summaries->problem, &result->level, .prices_tokens = prices_tokens};
  const dcp_status status = search(&s, summaries, result, error);
  DCP_EACH (run, s.runs) dcp_arena_clear(&run->arena);
  return status;
}
