/* The planner's public functions. */
#include "planner/auto.h"
#include "planner/cost/bound.h"
#include "planner/search/search.h"
#include "planner/strategies.h"
#include <assert.h>
#include <math.h>
#include <stdio.h>

/* Whatever the plan, a device keeps fp32 gradients of its own tokens, and rowsum(dO * O). */
static dcp_status check_scratch_bound(const dcp_problem *p, dcp_error *error) {
  const dcp_operator *op = &p->op;
  const int64_t tokens =
      p->options.layout ? dcp_layout_fullest(p->options.layout) : dcp_ceil_div(p->batch->tokens, p->devices);
  const int64_t values = op->heads * (op->head_dim + 1) + op->kv_heads * (op->head_dim + op->value_dim);
  const int64_t bytes = tokens * values * (int64_t)sizeof(float);
  if (p->options.scratch_bytes == 0 || p->options.scratch_bytes >= bytes) return DCP_OK;
  return DCP_FAIL(error, DCP_ERR_LIMIT,
                  "any plan needs %" PRId64 " bytes of scratch for a device's %" PRId64
                  " tokens, and scratch_bytes allows %" PRId64 "; raise it, or use fewer tokens",
                  bytes, tokens, p->options.scratch_bytes);
}

static dcp_status make_plan(const dcp_problem *p, dcp_plan **made, dcp_error *error) {
  dcp_strategy strategy;
  dcp_error why = {""};
  DCP_TRY(dcp_find_strategy(p, &strategy, error));
  dcp_contest contest = {p, &why, strategy == DCP_AUTO,
                         strategy == DCP_AUTO || p->options.scratch_bytes ? p->scratch_bytes : INT64_MAX};
  DCP_TRY(check_scratch_bound(p, error));
  dcp_status status =
      strategy == DCP_AUTO ? dcp_enter_auto(&contest) : dcp_enter_strategy(&contest, strategy);
  *made = contest.best;
  if (status == DCP_OK && !contest.best) status = contest.refusal;
  assert(status != DCP_OK || contest.best);
  if (status != DCP_OK)
    return DCP_FAIL(error, status, "%s cannot plan this batch: %s", dcp_strategy_name(strategy), why.message);
  dcp_plan *plan = *made;
  if (p->options.scratch_bytes && plan->info.scratch_bytes > p->options.scratch_bytes)
    return DCP_FAIL(error, DCP_ERR_LIMIT,
                    "%s needs %" PRId64 " bytes of scratch, and scratch_bytes allows %" PRId64,
                    dcp_strategy_name(strategy), plan->info.scratch_bytes, p->options.scratch_bytes);
  snprintf(plan->strategy, sizeof plan->strategy, "%s", dcp_strategy_name(strategy));
  plan->info.hash = dcp_plan_hash(plan);
  DCP_TRY(dcp_batch_clone(p->batch, &plan->batch));
  plan->schedule.batch = plan->batch;
  return DCP_OK;
}

dcp_status dcp_plan_create(const dcp_batch *batch, const dcp_operator *op, const dcp_cluster *cluster,
                           const dcp_plan_options *options, dcp_plan **out, dcp_error *error) {
  if (!out) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the plan is NULL");
  dcp_problem problem;
  dcp_plan *plan = NULL;
  dcp_status status = dcp_problem_init(&problem, batch, op, cluster, options, error);
  if (status == DCP_OK) status = make_plan(&problem, &plan, error);
  dcp_arena_clear(&problem.arena);
  if (status == DCP_OK)
    *out = plan;
  else
    dcp_plan_release(plan);
  return dcp_finish(status, error);
}

static dcp_status estimate(const dcp_problem *p, double *seconds, dcp_error *error) {
  dcp_strategy strategy;
  dcp_error why = {"only the static schemes that split every sequence alike have a closed form"};
  DCP_TRY(dcp_find_strategy(p, &strategy, error));
  if (strategy == DCP_AUTO) return *seconds = dcp_lower_bound(p), DCP_OK;
  const dcp_status status = strategy >= DCP_RING && strategy <= DCP_ALLGATHER
                                ? dcp_estimate_static(p, strategy, seconds, &why)
                                : DCP_ERR_UNSUPPORTED;
  return status == DCP_OK
             ? DCP_OK
             : DCP_FAIL(error, status, "%s has no estimate: %s", dcp_strategy_name(strategy), why.message);
}

dcp_status dcp_plan_estimate(const dcp_batch *batch, const dcp_operator *op, const dcp_cluster *cluster,
                             const dcp_plan_options *options, double *seconds, dcp_error *error) {
  if (!seconds) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the time is NULL");
  dcp_problem problem;
  dcp_status status = dcp_problem_init(&problem, batch, op, cluster, options, error);
  if (status == DCP_OK) status = estimate(&problem, seconds, error);
  dcp_arena_clear(&problem.arena);
  return dcp_finish(status, error);
}

static dcp_status check_masks(const dcp_batch *const *batches, const double *layers, int32_t count,
                              dcp_error *error) {
  if (!batches || !layers || count < 1 || count > DCP_MAX_MASKS)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "a layout needs from 1 to %d batches with their layers, not %d",
                    DCP_MAX_MASKS, batches && layers ? count : 0);
  for (int32_t m = 0; m < count; m++) {
    if (!batches[m] || !(layers[m] > 0 && layers[m] <= 1e9))
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "batch %d is NULL, or its layers (%g) are not above 0", m,
                      layers[m]);
    for (int64_t s = 0; s < dcp_max(batches[0]->sequences.count, batches[m]->sequences.count); s++)
      if (dcp_batch_length(batches[0], s) != dcp_batch_length(batches[m], s))
        return DCP_FAIL(error, DCP_ERR_ARGUMENT, "batches 0 and %d differ in the length of sequence %" PRId64,
                        m, s);
  }
  return DCP_OK;
}

static dcp_status copy_layout(const dcp_problem *p, const dcp_layout *from, dcp_layout **layout,
                              dcp_error *error) {
  return dcp_layout_create(p->batch, p->devices, from->spans.items, from->spans.count, layout, error);
}

/* The search's layout or, if tokens have a price and it is estimated to be faster, that of "packed". */
static dcp_status search_layout(dcp_problem *p, const dcp_mask_set *masks, dcp_layout **layout,
                                dcp_error *error) {
  dcp_summaries summaries = {.problem = p};
  double packed_seconds = INFINITY, layers = 0;
  for (int32_t m = 0; m < masks->count; layers += masks->layers[m++])
    DCP_TRY(dcp_summaries_add(&summaries, &p->arena, masks->batches[m], masks->layers[m]));
  dcp_search_result found;
  dcp_placement searched = {0}, packed = {0};
  dcp_status status = dcp_search(&summaries, false, &found, error);
  if (status == DCP_OK && p->token_seconds > 0 && !p->options.layout)
    status = dcp_pack_sequences(p, masks, &packed, &packed_seconds);
  const bool is_packed = packed_seconds - layers * dcp_even_token_seconds(p) <
                         DCP_SEARCH_OPTIMISM * found.best->estimate.seconds;
  if (status == DCP_OK && !is_packed) status = dcp_place_on_devices(&found.level, found.best, &searched);
  const dcp_spans *spans = is_packed ? &packed.spans : &searched.spans;
  if (status == DCP_OK)
    status = dcp_layout_create(p->batch, p->devices, spans->items, spans->count, layout, error);
  dcp_arena_clear(&searched.arena);
  dcp_arena_clear(&packed.arena);
  dcp_arena_clear(&found.arena);
  return status;
}

/* Any other strategy, and "auto" with one mask, take the layout of their plan for the heaviest mask. */
static dcp_status choose_layout(dcp_problem *p, const dcp_batch *const *batches, const double *layers,
                                int32_t count, dcp_layout **layout, dcp_error *error) {
  dcp_strategy strategy;
  DCP_TRY(dcp_find_strategy(p, &strategy, error));
  if (strategy == DCP_AUTO && count > 1)
    return search_layout(p, &(dcp_mask_set){batches, layers, count}, layout, error);
  int32_t heaviest = 0;
  for (int32_t m = 1; m < count; m++)
    if (layers[m] * (double)batches[m]->pairs > layers[heaviest] * (double)batches[heaviest]->pairs)
      heaviest = m;
  p->batch = batches[heaviest];
  dcp_plan *plan = NULL;
  dcp_status status = make_plan(p, &plan, error);
  if (status == DCP_OK) status = copy_layout(p, plan->layout, layout, error);
  dcp_plan_release(plan);
  return status;
}

dcp_status dcp_layout_search(const dcp_batch *const *batches, const double *layers, int32_t count,
                             const dcp_operator *op, const dcp_cluster *cluster,
                             const dcp_plan_options *options, dcp_layout **layout, dcp_error *error) {
  if (!layout) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the layout is NULL");
  DCP_TRY(check_masks(batches, layers, count, error));
  dcp_problem problem;
  dcp_status status = dcp_problem_init(&problem, batches[0], op, cluster, options, error);
  if (status == DCP_OK) status = choose_layout(&problem, batches, layers, count, layout, error);
  dcp_arena_clear(&problem.arena);
  return dcp_finish(status, error);
}
