#include "planner/search/objective.h"

#include "planner/cost/links.h"
#include "planner/tuning.h"
#include <math.h>

enum { TOKENS = DCP_RESOURCES };

/* The kinds of load [first, end) that use each resource. */
static const struct {
  int first, end;
} KINDS[] = {[DCP_COMPUTE] = {DCP_WORK, DCP_WORK + 1},
             [DCP_FORWARD_LINK] = {DCP_FORWARD_IN, DCP_FORWARD_OUT + 1},
             [DCP_BACKWARD_LINK] = {DCP_BACKWARD_IN, DCP_BACKWARD_OUT + 1},
             [TOKENS] = {DCP_TOKENS, DCP_TOKENS + 1}};

static dcp_account *accounts_of(const dcp_objective *o, int32_t mask) {
  return o->accounts + (int64_t)mask * o->level->count;
}

dcp_status dcp_objective_init(dcp_objective *o, const dcp_level *level, dcp_arena *arena) {
  const dcp_summaries *all = level->summaries;
  const dcp_problem *p = all->problem;
  *o = (dcp_objective){.level = level};
  DCP_TRY(DCP_NEW(arena, o->accounts, (int64_t)all->masks * level->count));
  for (int32_t mask = 0; mask < all->masks; mask++) {
    const double cut_seconds =
        (double)p->options.cut_bytes * dcp_byte_seconds(p, level->between_nodes, level->groups->devices) +
        DCP_CUT_LAUNCHES * p->cluster.launch_seconds +
        DCP_CUT_SHARE * all->pairs[mask] * p->op.heads * dcp_pair_seconds(p) / p->devices;
    o->piece_price += all->layers[mask] * cut_seconds / level->count;
    o->volume_price[mask] = (float)(DCP_VOLUME_PRICE * all->layers[mask] / level->count);
    for (int32_t g = 0; g < level->count; g++) accounts_of(o, mask)[g].mask = mask;
  }
  for (int32_t g = 0; g < level->count; g++)
    o->accounts[g].load.of[DCP_WORK] =
        (float)(level->groups[g].work * p->op.heads * dcp_pair_seconds(p) / level->groups[g].devices);
  o->min_excess.of[DCP_TOKENS] = level->spare_tokens > 0 ? 0 : -INFINITY;
  return DCP_OK;
}

/* ---- The true time ---- */

static void find_busiest(const dcp_objective *o, int32_t mask, double busiest[DCP_RESOURCES]) {
  dcp_load max = {{0}};
  for (int32_t g = 0; g < o->level->count; g++)
    for (int half = 0; half < 2; half++)
      max.lanes[half] = dcp_lanes_max(max.lanes[half], accounts_of(o, mask)[g].load.lanes[half]);
  for (int r = 0; r < DCP_RESOURCES; r++)
    busiest[r] = dcp_fmax(max.of[KINDS[r].first], max.of[KINDS[r].end - 1]);
}

/* How much of `a` counts in dcp_overlapped(a, b, share), with the corner rounded off. */
static double weight_beside(double a, double b, double share) {
  double ratio = dcp_fmin(dcp_fmax(b / (a + 1e-30), 1e-3), 1e3);
  for (int i = 0; i < DCP_CORNER_SQUARINGS; i++) ratio *= ratio;
  return share + (1 - share) / (1 + ratio);
}

/* The time of one layer, and its derivative by each resource. */
static double layer_seconds(const dcp_objective *o, int32_t mask, const double busiest[DCP_RESOURCES],
                            double weights[DCP_RESOURCES]) {
  const dcp_problem *p = o->level->summaries->problem;
  const double *elsewhere = o->level->elsewhere[mask];
  const double share = dcp_fmax(p->cluster.overlap_share, DCP_MIN_OVERLAP_SHARE);
  double all[DCP_RESOURCES], seconds = 0;
  for (int r = 0; r < DCP_RESOURCES; r++) all[r] = dcp_overlapped(busiest[r], elsewhere[r], DCP_SHADOW_SHARE);
  weights[DCP_COMPUTE] = 0;
  for (int pass = 0; pass < 2; pass++) {
    const double part = p->pair_seconds[pass] / dcp_pair_seconds(p);
    const double compute = part * all[DCP_COMPUTE], link = all[DCP_FORWARD_LINK + pass];
    seconds += dcp_overlapped(compute, link, share);
    weights[DCP_COMPUTE] += part * weight_beside(compute, link, share);
    weights[DCP_FORWARD_LINK + pass] = weight_beside(link, compute, share);
  }
  for (int r = 0; r < DCP_RESOURCES; r++)
    weights[r] *= weight_beside(busiest[r], elsewhere[r], DCP_SHADOW_SHARE);
  return seconds;
}

dcp_estimate dcp_objective_estimate(const dcp_objective *o, int64_t cuts) {
  const dcp_summaries *all = o->level->summaries;
  dcp_estimate estimate = {o->piece_price * (double)cuts};
  for (int32_t mask = 0; mask < all->masks; mask++) {
    double weights[DCP_RESOURCES];
    find_busiest(o, mask, estimate.busiest[mask]);
    estimate.seconds += all->layers[mask] * layer_seconds(o, mask, estimate.busiest[mask], weights);
  }
  if (o->level->token_seconds == 0) return estimate;
  estimate.fullest = o->level->tokens_elsewhere;
  for (int32_t g = 0; g < o->level->count; g++)
    estimate.fullest =
        dcp_fmax(estimate.fullest, (double)o->accounts[g].load.of[DCP_TOKENS] / o->level->groups->devices);
  const double mean = (double)all->problem->batch->tokens / all->problem->devices;
  estimate.seconds += o->level->token_seconds * dcp_fmax(estimate.fullest - mean, 0);
  return estimate;
}

/* ---- The thresholds ---- */

/* The bound above which the loads, each raised by its multiplier, sum to `excess`. Each pass drops the loads
 * that are below the last bound, so the bounds rise until none is dropped. */
static double find_bound(const dcp_account *accounts, int32_t count, int resource, double per_multiplier,
                         double excess) {
  double bound = -INFINITY;
  for (int32_t above = 0, before = -1; above != before;) {
    double sum = 0;
    before = above;
    above = 0;
    for (const dcp_account *a = accounts; a < accounts + count; a++)
      for (int kind = KINDS[resource].first; kind < KINDS[resource].end; kind++) {
        const double raised = a->load.of[kind] + per_multiplier * a->multiplier.of[kind];
        sum += (raised > bound) * raised;
        above += raised > bound;
      }
    if (above > 0) bound = dcp_fmax(bound, (sum - excess) / above);
  }
  return bound;
}

static void set_threshold(const dcp_objective *o, dcp_account *a, int kind, double bound, double step) {
  const double rate = 2.0 * o->stiffness[a->mask].of[kind], multiplier = a->multiplier.of[kind];
  const double excess = dcp_fmax(a->load.of[kind] - bound + multiplier / rate, o->min_excess.of[kind]);
  a->multiplier.of[kind] = (float)(multiplier + step * (rate * excess - multiplier));
  a->threshold.of[kind] = (float)(bound - a->multiplier.of[kind] / rate);
}

/* At each bound, the cost rises with the loads above it as fast as the true time does with the busiest. */
static double update_mask(dcp_objective *o, int32_t mask, double softness) {
  const int32_t count = o->level->count;
  const double layers = o->level->summaries->layers[mask];
  dcp_account *accounts = accounts_of(o, mask);
  double busiest[DCP_RESOURCES], weights[DCP_RESOURCES];
  find_busiest(o, mask, busiest);
  const double seconds = layer_seconds(o, mask, busiest, weights) + 1e-15;
  for (int r = 0; r < DCP_RESOURCES; r++) {
    const double size = r == DCP_COMPUTE ? seconds : DCP_LINK_SOFTNESS * seconds;
    const double excess = count * softness * size, stiffness = layers * weights[r] / (2 * excess);
    const double bound = find_bound(accounts, count, r, 1 / (2 * stiffness), excess);
    for (int kind = KINDS[r].first; kind < KINDS[r].end; kind++) {
      o->stiffness[mask].of[kind] = (float)stiffness;
      for (int32_t g = 0; g < count; g++)
        set_threshold(o, &accounts[g], kind, bound, DCP_LOAD_MULTIPLIER_STEP);
    }
  }
  return layers * seconds;
}

void dcp_objective_update(dcp_objective *o, dcp_softness softness) {
  const dcp_level *level = o->level;
  double seconds = 0, tokens = 1;
  for (int32_t mask = 0; mask < level->summaries->masks; mask++)
    seconds += update_mask(o, mask, softness.loads);
  if (level->fixed_owners) return;
  for (int32_t g = 0; g < level->count; g++) tokens += o->accounts[g].load.of[DCP_TOKENS];
  /* At an excess of `softness.tokens`, one more token costs the mean time per token. */
  double stiffness = seconds * level->count / (2 * softness.tokens * tokens * tokens), bound = INFINITY;
  /* Priced tokens are one more resource, until the bound that they would take is past the limit. */
  if (level->token_seconds > 0) {
    const double price = level->token_seconds / level->groups->devices;
    const double excess = level->count * softness.loads * dcp_fmin(seconds / price, tokens / level->count);
    bound = dcp_fmax(find_bound(o->accounts, level->count, TOKENS, excess / price, excess),
                     level->tokens_elsewhere * level->groups->devices);
    stiffness = dcp_fmax(price / (2 * excess), bound < (double)level->groups->max_tokens ? 0 : stiffness);
  }
  o->stiffness->of[DCP_TOKENS] = (float)stiffness;
  for (int32_t g = 0; g < level->count; g++)
    set_threshold(o, &o->accounts[g], DCP_TOKENS, dcp_fmin(bound, (double)level->groups[g].max_tokens),
                  DCP_TOKEN_MULTIPLIER_STEP);
}
