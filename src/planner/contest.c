#include "planner/contest.h"

#include "core/sort.h"
#include "planner/cost/price.h"
#include "planner/cost/traffic.h"
#include "planner/routing/routing.h"
#include "planner/tuning.h"
#include <math.h>
#include <stdio.h>

/* What other layers spend on a layout's cuts, if all links share their traffic. */
static double cut_seconds(const dcp_problem *p, const dcp_layout *layout) {
  if (!p->options.cut_bytes) return 0;
  int64_t cuts = 0;
  DCP_EACH (span, layout->spans) cuts += span->start > 0;
  const double byte_seconds =
      p->nodes > 1 ? p->node_byte_seconds / p->nodes : p->intra_byte_seconds / p->devices;
  return (double)cuts * (double)p->options.cut_bytes * byte_seconds;
}

/* The contest counts a layer's time without what even tokens take, which no plan can save. */
static double score(const dcp_problem *p, const dcp_plan *plan) {
  return plan->info.layer_seconds - dcp_even_token_seconds(p) + cut_seconds(p, plan->layout);
}

static bool beats_the_best(const dcp_contest *c, const dcp_plan *plan) {
  if (!c->best) return true;
  const int64_t mine = dcp_max(plan->info.scratch_bytes, c->scratch_bytes),
                theirs = dcp_max(c->best->info.scratch_bytes, c->scratch_bytes);
  return mine < theirs || (mine == theirs && score(c->problem, plan) < score(c->problem, c->best));
}

static double seconds_to_beat(const dcp_contest *c) {
  return !c->best || c->best->info.scratch_bytes > c->scratch_bytes ? INFINITY : score(c->problem, c->best);
}

bool dcp_may_win(const dcp_contest *c, double seconds) { return seconds < seconds_to_beat(c); }

dcp_status dcp_note_refusal(dcp_contest *c, dcp_status status) {
  if (status != DCP_ERR_UNSUPPORTED && status != DCP_ERR_LIMIT) return status;
  c->refusal = status;
  return DCP_OK;
}

static bool refuse_layout(dcp_contest *c) {
  c->refusal =
      DCP_FAIL(c->error, DCP_ERR_UNSUPPORTED, "it has a layout of its own, which does not keep to %s",
               c->problem->options.layout ? "the one given" : "token_multiple");
  return false;
}

bool dcp_admits_tokens(dcp_contest *c, const int64_t *tokens) {
  const dcp_plan_options *o = &c->problem->options;
  for (int32_t d = 0; o->max_tokens && d < c->problem->devices; d++) {
    if (tokens[d] <= o->max_tokens) continue;
    c->refusal = DCP_FAIL(c->error, DCP_ERR_LIMIT,
                          "it gives a device %" PRId64 " tokens, and max_tokens allows %" PRId64, tokens[d],
                          o->max_tokens);
    return false;
  }
  const bool bound = c->is_auto || o->layout || o->token_multiple > 1;
  return !bound || dcp_problem_allows(c->problem, tokens) || refuse_layout(c);
}

static uint64_t tile_sequence(const void *item) {
  return (uint64_t)((const dcp_placed_tile *)item)->sequence;
}

/* The device with the slowest attention has at least the tokens of the emptiest. */
static double attention_to_beat(const dcp_contest *c, const dcp_layout *layout) {
  const dcp_problem *p = c->problem;
  int64_t emptiest = INT64_MAX;
  for (int32_t d = 0; d < p->devices; d++) emptiest = dcp_min(emptiest, layout->tokens[d]);
  return seconds_to_beat(c) + dcp_even_token_seconds(p) - p->token_seconds * (double)emptiest;
}

/* `*priced` stays false if the plan cannot win. */
static dcp_status build(dcp_contest *c, const dcp_placement *placement, dcp_routing routing, dcp_plan *plan,
                        bool *priced) {
  const dcp_problem *p = c->problem;
  dcp_schedule *s = &plan->schedule;
  DCP_TRY(dcp_layout_create(p->batch, p->devices, placement->spans.items, placement->spans.count,
                            &plan->layout, c->error));
  if (!dcp_admits_tokens(c, plan->layout->tokens)) return DCP_OK;
  if (p->options.layout && !dcp_layout_equal(plan->layout, p->options.layout))
    return refuse_layout(c), DCP_OK;
  s->batch = p->batch;
  s->layout = plan->layout;
  DCP_TRY(DCP_RESERVE(&s->arena, s->tiles, placement->tiles.count));
  DCP_EACH (tile, placement->tiles) s->tiles.items[s->tiles.count++] = *tile;
  DCP_TRY(dcp_sort_by(s->tiles.items, s->tiles.count, sizeof *s->tiles.items, tile_sequence));
  DCP_TRY(dcp_schedule_analyse(s, c->error));
  *priced = dcp_may_win(c, dcp_layer_floor(p, s) - dcp_even_token_seconds(p) + placement->min_overhead);
  if (!*priced) return DCP_OK;
  if (routing != DCP_ON_MESHES) DCP_TRY(dcp_check_reads(s, c->error));
  if (routing == DCP_PIPELINED || routing == DCP_DIRECT)
    return dcp_route_pipelined(p, plan, routing == DCP_PIPELINED, attention_to_beat(c, s->layout), priced,
                               c->error);
  if (routing == DCP_DIVISIONS) return dcp_route_divisions(p, plan, c->error);
  DCP_EACH (mesh, placement->meshes) DCP_TRY(DCP_PUSH(&s->arena, s->meshes, *mesh));
  /* On one long ring, the local work is about that of one round. */
  const bool one_long_ring = s->meshes.count == 1 && s->meshes.items->ring > DCP_LONG_RING;
  return dcp_plan_price(p, plan, one_long_ring ? DCP_LOCAL_FIRST : DCP_LOCAL_BEST, c->error);
}

dcp_status dcp_enter(dcp_contest *c, const dcp_placement *placement, dcp_routing routing) {
  const dcp_problem *p = c->problem;
  dcp_plan *plan;
  bool priced = false;
  DCP_TRY(dcp_plan_allocate(&p->op, p->devices, p->topology.node_of, &plan));
  const dcp_status status = build(c, placement, routing, plan, &priced);
  snprintf(plan->method, sizeof plan->method, "%s", c->method);
  const bool wins = status == DCP_OK && priced && beats_the_best(c, plan);
  c->last_too_large = plan->info.scratch_bytes > c->scratch_bytes && dcp_may_win(c, dcp_plan_seconds(plan));
  dcp_plan_release(wins ? c->best : plan);
  if (wins) c->best = plan;
  return dcp_note_refusal(c, status);
}
