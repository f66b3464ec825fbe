/* Over the epochs the temperature falls and the objective stiffens. The few tokens that are then still past a
 * group's limit are moved in the cheapest way that a few tries find. */
#include "planner/search/anneal.h"

#include "core/sort.h"
#include "planner/search/moves.h"
#include "planner/tuning.h"
#include <assert.h>
#include <math.h>

enum { EPOCHS = 1 << DCP_EPOCH_DOUBLINGS, DRAW_STEPS = 8 };

/* The factor per epoch that leads from range[0] to range[1]. Square roots are the same on all machines. */
static double per_epoch(const double range[2]) {
  double ratio = range[1] / range[0];
  for (int i = 0; i < DCP_EPOCH_DOUBLINGS; i++) ratio = sqrt(ratio);
  return ratio;
}

/* About exponentially distributed, with a mean of 1 and no call on libm. */
static double draw_exponential(dcp_random *random) {
  const uint64_t bits = dcp_random_bits(random);
  return 0.69 * (__builtin_clzll(bits | 0x10000) + (double)(bits & 0xffff) / 65536);
}

/* A move in the right direction mostly has the wrong size. One step of Newton's method finds a better one. */
static bool rescale(dcp_move *move, const dcp_trial *trial, double temperature) {
  if (trial->curvature <= 0) return false;
  const double factor = dcp_fmax(-trial->slope / (2 * trial->curvature), -DCP_MAX_SCALE);
  const double gain = -factor * (trial->slope + factor * trial->curvature);
  return factor < 1 && gain > DCP_SCALE_GAIN * temperature && dcp_scale_move(move, factor);
}

static dcp_status run_epoch(dcp_search_state *s, dcp_random *random, int64_t end_step, double temperature) {
  for (dcp_move move = {0}; s->counter.steps < end_step; s->counter.steps += DRAW_STEPS) {
    dcp_trial trial;
    dcp_draw_move(s, random, &move);
    if (move.count == 0) continue;
    const double allowed = temperature * draw_exponential(random);
    DCP_TRY(dcp_state_try(s, &move, &trial));
    if (trial.cost >= allowed && rescale(&move, &trial, temperature))
      DCP_TRY(dcp_state_try(s, &move, &trial));
    if (trial.cost < allowed) DCP_TRY(dcp_state_commit(s));
  }
  return DCP_OK;
}

static dcp_status repair_once(dcp_search_state *s, dcp_random *random, int32_t group) {
  dcp_move move, best = {0};
  dcp_trial trial;
  double best_cost = 0;
  for (int i = 0; i < DCP_REPAIR_TRIES; i++) {
    dcp_draw_repair(s, random, group, &move);
    DCP_TRY(dcp_state_try(s, &move, &trial));
    const double cost = trial.cost / move.handovers->tokens;
    if (i > 0 && cost >= best_cost) continue;
    best_cost = cost;
    best = move;
  }
  DCP_TRY(dcp_state_try(s, &best, &trial));
  return dcp_state_commit(s);
}

static dcp_status cool(dcp_search_state *s, dcp_annealing a, double seconds) {
  const int first = (int)(a.skipped * EPOCHS);
  const double factors[] = {per_epoch(DCP_TEMPERATURE), per_epoch(DCP_LOAD_SOFTNESS),
                            per_epoch(DCP_TOKEN_SOFTNESS)};
  double temperature = DCP_TEMPERATURE[0] * seconds / s->level->count;
  dcp_softness softness = {DCP_LOAD_SOFTNESS[0], DCP_TOKEN_SOFTNESS[0]};
  dcp_random random = {a.seed};
  assert(first >= 0 && first < EPOCHS);
  for (int epoch = 0; epoch < EPOCHS; epoch++) {
    if (epoch >= first) {
      dcp_objective_update(&s->objective, softness);
      DCP_TRY(run_epoch(s, &random, a.steps * (epoch + 1 - first) / (EPOCHS - first), temperature));
    }
    temperature *= factors[0];
    softness.loads *= factors[1];
    softness.tokens *= factors[2];
  }
  for (int32_t g = 0; g < s->level->count && !s->level->fixed_owners; g++)
    while (dcp_surplus(s, g) > 0) DCP_TRY(repair_once(s, &random, g));
  return DCP_OK;
}

/* Only the longest sequences move. The short ones are many and alike, and the start has spread them well. */
static dcp_status find_min_length(const dcp_level *level, const dcp_pieces *pieces, int64_t *min_length) {
  const int64_t movable = (int64_t)DCP_MOVABLE_PER_GROUP * level->count;
  dcp_arena arena = {0};
  dcp_keyed *lengths;
  int64_t count = 0;
  DCP_TRY(DCP_NEW(&arena, lengths, pieces->count));
  DCP_EACH (p, *pieces) {
    count += p->start == 0;
    lengths[count - 1].key = (uint64_t)p->end;
  }
  const dcp_status status = count > movable ? dcp_sort(lengths, count) : DCP_OK;
  *min_length = count > movable ? (int64_t)lengths[count - movable].key : 1;
  dcp_arena_clear(&arena);
  return status;
}

static dcp_status write_back(const dcp_search_state *s, dcp_arena *arena, dcp_pieces *pieces) {
  dcp_pieces fresh = {0};
  const dcp_movable *next = s->sequences.items, *end = next + s->sequences.count;
  int32_t written = -1; /* the last sequence that was taken from the state */
  DCP_EACH (old, *pieces) {
    if (next < end && next->pieces.items->sequence == old->sequence) {
      DCP_EACH (p, next->pieces) DCP_TRY(DCP_PUSH(arena, fresh, *p));
      written = old->sequence;
      next++;
    } else if (old->sequence != written) {
      DCP_TRY(DCP_PUSH(arena, fresh, *old));
    }
  }
  assert(next == end);
  *pieces = fresh;
  return DCP_OK;
}

static dcp_status improve(dcp_search_state *s, const dcp_level *level, dcp_annealing a, dcp_arena *arena,
                          dcp_pieces *pieces, dcp_estimate *estimate) {
  int64_t min_length = INT64_MAX;
  if (a.steps > 0 && level->count > 1) DCP_TRY(find_min_length(level, pieces, &min_length));
  DCP_TRY(dcp_state_init(s, level, pieces, min_length));
  *estimate = dcp_objective_estimate(&s->objective, s->cuts);
  if (s->sequences.count == 0) return DCP_OK;
  DCP_TRY(cool(s, a, estimate->seconds));
  const dcp_estimate reached = dcp_objective_estimate(&s->objective, s->cuts);
  if (reached.seconds >= estimate->seconds) return DCP_OK;
  *estimate = reached;
  return write_back(s, arena, pieces);
}

dcp_status dcp_anneal(const dcp_level *level, dcp_annealing annealing, dcp_arena *arena, dcp_pieces *pieces,
                      dcp_estimate *estimate) {
  dcp_search_state state = {0};
  const dcp_status status = improve(&state, level, annealing, arena, pieces, estimate);
  dcp_arena_clear(&state.arena);
  return status;
}
