/* "auto" keeps the candidate with the best predicted time among those within the limits. */
#include "planner/schedule/routers.h"
#include "planner/search/search.h"
#include "planner/strategies.h"
#include <stdio.h>

typedef struct contest {
  dcp_arena arena;
  const dcp_problem *problem;
  dcp_sketches sketches;
  dcp_placement placements[DCP_MOST_PLACEMENTS];
  dcp_plan *best;
} contest;

/* Enters a plan that a strategy has just tried to make. One that could not be made is no error. */
static dcp_status enter(contest *c, dcp_status status, dcp_plan *const *made, const char *method) {
  if (status != DCP_OK) return status == DCP_ERR_UNSUPPORTED || status == DCP_ERR_LIMIT ? DCP_OK : status;
  snprintf((*made)->method, sizeof(*made)->method, "%s", method);
  if (dcp_problem_allows(c->problem, (*made)->layout))
    dcp_keep_better(&c->best, *made, c->problem->scratch_bytes);
  else
    dcp_plan_release(*made);
  return DCP_OK;
}

static dcp_status enter_search(contest *c, dcp_error *error) {
  int count = 0;
  DCP_TRY(dcp_sketches_add(&c->sketches, &c->arena, c->problem->batch, 1));
  DCP_TRY(dcp_search(&c->sketches, c->placements, &count, error));
  for (int i = 0; i < count; i++) {
    dcp_plan *plan;
    const dcp_status status = dcp_schedule_pipelined(c->problem, &c->placements[i], &plan, error);
    if (status == DCP_ERR_LIMIT && c->best) continue;
    DCP_TRY(status);
    snprintf(plan->method, sizeof plan->method, "search");
    dcp_keep_better(&c->best, plan, c->problem->scratch_bytes);
  }
  return DCP_OK;
}

static dcp_status enter_statics(contest *c, dcp_error *error) {
  static const double MOST_TILES[] = {2e4, 2e5, (double)DCP_MAX_TILES}; /* by effort */
  const dcp_problem *p = c->problem;
  dcp_plan *plan;
  for (int strategy = DCP_RING; strategy <= DCP_ALLGATHER; strategy++) {
    double seconds, tiles;
    const dcp_status status = dcp_estimate_static(p, (dcp_strategy)strategy, &seconds, &tiles, error);
    if (status == DCP_ERR_UNSUPPORTED) continue;
    DCP_TRY(status);
    /* A plan can beat its closed form by some percent. */
    const bool may_win =
        0.93 * seconds < dcp_plan_seconds(c->best) || c->best->info.scratch_bytes > p->scratch_bytes;
    if (may_win && tiles <= MOST_TILES[p->options.effort])
      DCP_TRY(enter(c, dcp_plan_static(p, (dcp_strategy)strategy, &plan, error), &plan,
                    dcp_strategy_name(strategy)));
  }
  /* Its token counts are uneven, but for luck. */
  if (p->options.effort == DCP_EFFORT_HIGH || p->spare_tokens > 0)
    DCP_TRY(enter(c, dcp_plan_hybrid(p, &plan, error), &plan, dcp_strategy_name(DCP_HYBRID)));
  return DCP_OK;
}

/* Worth its time at high effort, or if the search saw much of the work only roughly. */
static bool wants_hypergraph(const contest *c) {
  static const double MOST_BLOCKS[] = {0, 5e3, 5e4}; /* by effort */
  const dcp_problem *p = c->problem;
  const double side = (double)p->options.block_tokens;
  double rough = 0, blocks = 0;
  for (int64_t s = 0; s < p->batch->sequences.count; s++) {
    const dcp_sequence *sequence = &p->batch->sequences.items[s];
    const double across = (double)dcp_ceil_div(sequence->length, p->options.block_tokens);
    const bool is_rough = c->sketches.of[0][s].work_before != NULL;
    rough += is_rough ? (double)sequence->pairs : 0;
    blocks += across + (is_rough ? across * across / 2 : (double)sequence->pairs / side / side);
  }
  return blocks * p->op.kv_heads <= MOST_BLOCKS[p->options.effort] &&
         (p->options.effort == DCP_EFFORT_HIGH || rough > 0.25 * (double)p->batch->pairs);
}

static dcp_status enter_hypergraph(contest *c, dcp_error *error) {
  const char *name = dcp_strategy_name(DCP_HYPERGRAPH);
  dcp_placement *placement = &c->placements[0];
  dcp_plan *plan;
  dcp_placement_clear(placement);
  const dcp_status status = dcp_place_hypergraph(c->problem, placement, error);
  if (status != DCP_OK) return status == DCP_ERR_LIMIT ? DCP_OK : status;
  DCP_TRY(enter(c, dcp_schedule_pipelined(c->problem, placement, &plan, error), &plan, name));
  return enter(c, dcp_schedule_divisions(c->problem, placement, &plan, error), &plan, name);
}

static dcp_status hold(contest *c, dcp_error *error) {
  DCP_TRY(enter_search(c, error));
  if (c->problem->devices == 1) return DCP_OK;
  DCP_TRY(enter_statics(c, error));
  return wants_hypergraph(c) ? enter_hypergraph(c, error) : DCP_OK;
}

dcp_status dcp_plan_auto(const dcp_problem *problem, dcp_plan **plan, dcp_error *error) {
  contest c = {.problem = problem, .sketches.problem = problem};
  const dcp_status status = hold(&c, error);
  for (int i = 0; i < DCP_MOST_PLACEMENTS; i++) dcp_placement_clear(&c.placements[i]);
  dcp_arena_clear(&c.arena);
  if (status == DCP_OK)
    *plan = c.best;
  else
    dcp_plan_release(c.best);
  return status;
}
