#include "planner/auto.h"

#include "planner/cost/links.h"
#include "planner/search/search.h"
#include "planner/strategies.h"

static bool is_latency_bound(const dcp_contest *c) {
  const dcp_problem *p = c->problem;
  const double round = dcp_fmax(p->cluster.round_seconds, dcp_latency(p, p->nodes > 1));
  return c->best && p->devices > 1 && dcp_plan_seconds(c->best) < DCP_LATENCY_BOUND_ROUNDS * round;
}

/* With so few tokens on a device that traffic sets the time, it can pay to move both queries and keys. */
static bool is_spread_thin(const dcp_contest *c) {
  const dcp_problem *p = c->problem;
  const double compute = (double)p->batch->pairs * p->op.heads * dcp_pair_seconds(p) / p->devices;
  return c->best && p->devices <= DCP_THIN_DEVICES &&
         p->batch->tokens <= p->devices * p->options.block_tokens &&
         dcp_plan_seconds(c->best) > DCP_THIN_SLOWDOWN * compute;
}

/* Worth its time, if the blocks are not many, where the search is weak: when the time hangs on rounds, when
 * the batch is spread thin, and when it saw much of the work only in coarse summaries. */
static bool wants_hypergraph(const dcp_contest *c, const dcp_summaries *summaries) {
  const dcp_problem *p = summaries->problem;
  const double side = (double)p->options.block_tokens;
  double coarse = 0, blocks = 0;
  for (int64_t s = 0; s < p->batch->sequences.count; s++) {
    const dcp_sequence *sequence = &p->batch->sequences.items[s];
    const double across = (double)dcp_ceil_div(sequence->length, p->options.block_tokens);
    const bool is_coarse = summaries->of[0][s].work_before != NULL;
    coarse += is_coarse ? (double)sequence->pairs : 0;
    blocks += across + (is_coarse ? across * across / 2 : (double)sequence->pairs / side / side);
  }
  if (blocks * p->op.kv_heads <= DCP_HYPERGRAPH_FEW_BLOCKS && is_latency_bound(c)) return true;
  return blocks * p->op.kv_heads <= DCP_HYPERGRAPH_BLOCKS[p->options.effort] &&
         (is_spread_thin(c) || coarse > DCP_HYPERGRAPH_COARSE_SHARE * (double)p->batch->pairs);
}

/* With every query computed where it lies, only keys are borrowed, and each for one round. So with enough
 * rounds this needs hardly more scratch than the sums of a device's own tokens, which every plan has. */
static dcp_status enter_in_place(dcp_contest *c, const dcp_spans *spans, dcp_routing routing) {
  dcp_placement placement = {0};
  dcp_status status = DCP_OK;
  DCP_EACH (span, *spans) {
    if (status == DCP_OK)
      status = dcp_place_rows(c->problem, &placement, span->sequence, span->start, span->end, span->device);
  }
  if (status == DCP_OK) status = dcp_enter(c, &placement, routing);
  dcp_arena_clear(&placement.arena);
  return status;
}

/* The search counts bytes and not rounds. If the best plan is so short that its rounds matter, it may pay to
 * spare those that relay rows, and the one in which results of the forward pass return. */
static dcp_status enter_variants(dcp_contest *c, const dcp_placement *placement) {
  const dcp_problem *p = c->problem;
  if (c->last_too_large) DCP_TRY(enter_in_place(c, &placement->spans, DCP_PIPELINED));
  /* On slow links the bytes that this adds are certain to cost, while the time of a round is an estimate. */
  const double far_byte_seconds = p->node_byte_seconds * p->devices / p->nodes;
  const bool slow_links = p->nodes > 1 && far_byte_seconds > DCP_SLOW_LINK_RATIO * p->intra_byte_seconds;
  if (slow_links || !is_latency_bound(c)) return DCP_OK;
  if (p->nodes > 1 && p->nodes < p->devices) DCP_TRY(dcp_enter(c, placement, DCP_DIRECT));
  return enter_in_place(c, &placement->spans, DCP_DIRECT);
}

static dcp_status enter_solution(dcp_contest *c, const dcp_level *level, const dcp_solution *solution) {
  dcp_placement placement = {0};
  const double optimism = c->problem->devices > DCP_FEW_DEVICES ? DCP_SEARCH_OPTIMISM : 1;
  if (!dcp_may_win(c, optimism * solution->estimate.seconds)) return DCP_OK;
  c->method = "search";
  dcp_status status = dcp_place_on_devices(level, solution, &placement);
  if (status == DCP_OK) status = dcp_enter(c, &placement, DCP_PIPELINED);
  if (status == DCP_OK) status = enter_variants(c, &placement);
  dcp_arena_clear(&placement.arena);
  return status;
}

/* Those that are likely to be best come first, so that fewer of the others need pricing. */
static dcp_status enter_all(dcp_contest *c, const dcp_search_result *found) {
  static const dcp_strategy RIVALS[] = {DCP_PACKED, DCP_DOCUMENT,  DCP_ULYSSES, DCP_HYBRID,
                                        DCP_ZIGZAG, DCP_ALLGATHER, DCP_RING};
  if (c->problem->devices == 1) return enter_solution(c, &found->level, found->best);
  double usp_seconds;
  DCP_TRY(dcp_estimate_static(c->problem, DCP_USP, &usp_seconds, c->error));
  const bool usp_first = usp_seconds < DCP_SEARCH_OPTIMISM * found->best->estimate.seconds;
  if (usp_first) DCP_TRY(dcp_enter_strategy(c, DCP_USP));
  for (int i = 0; i < found->count; i++) DCP_TRY(enter_solution(c, &found->level, &found->best[i]));
  if (!usp_first) DCP_TRY(dcp_enter_strategy(c, DCP_USP));
  for (int i = 0; i < DCP_COUNT(RIVALS); i++) {
    /* If no plan is found, the last refusal is the reason given, and one about heads would mislead. */
    if (RIVALS[i] == DCP_ULYSSES && c->problem->op.heads % c->problem->devices != 0) continue;
    DCP_TRY(dcp_enter_strategy(c, RIVALS[i]));
  }
  return wants_hypergraph(c, found->level.summaries) ? dcp_enter_strategy(c, DCP_HYPERGRAPH) : DCP_OK;
}

/* A second search, with a price on uneven tokens, is worth its time if the best plan is far from even
 * compute. */
static bool wants_uneven_search(const dcp_contest *c) {
  const dcp_problem *p = c->problem;
  if (p->token_seconds == 0 || p->options.layout || p->options.token_multiple > 1 ||
      p->max_tokens <= p->quota[0])
    return false;
  for (int32_t node = 1; node < p->nodes; node++)
    if (dcp_node_size(&p->topology, node) != dcp_node_size(&p->topology, 0)) return false;
  const double compute = (double)p->batch->pairs * p->op.heads * dcp_pair_seconds(p) / p->devices;
  return dcp_may_win(c, compute + DCP_UNEVEN_GAIN[p->options.effort] * (compute + dcp_even_token_seconds(p)));
}

static dcp_status enter_uneven(dcp_contest *c, const dcp_summaries *summaries) {
  dcp_search_result found;
  dcp_status status = dcp_search(summaries, true, &found, c->error);
  for (int i = 0; i < found.count && status == DCP_OK; i++)
    status = enter_solution(c, &found.level, &found.best[i]);
  dcp_arena_clear(&found.arena);
  return status;
}

/* If tokens have a price, a layout that keeps sequences whole is fastest with no message at all. */
static dcp_status enter_given_layout(dcp_contest *c) {
  const dcp_layout *layout = c->problem->options.layout;
  if (!layout || c->problem->token_seconds == 0 || layout->spans.count > layout->sequences) return DCP_OK;
  c->method = dcp_strategy_name(DCP_PACKED);
  return enter_in_place(c, &layout->spans, DCP_PIPELINED);
}

dcp_status dcp_enter_auto(dcp_contest *c) {
  dcp_arena arena = {0};
  dcp_summaries summaries = {.problem = c->problem};
  dcp_search_result found = {0};
  dcp_status status = dcp_summaries_add(&summaries, &arena, c->problem->batch, 1);
  if (status == DCP_OK) status = dcp_search(&summaries, false, &found, c->error);
  if (status == DCP_OK) status = enter_given_layout(c);
  if (status == DCP_OK) status = enter_all(c, &found);
  if (status == DCP_OK && wants_uneven_search(c)) status = enter_uneven(c, &summaries);
  dcp_arena_clear(&found.arena);
  dcp_arena_clear(&arena);
  return status;
}
