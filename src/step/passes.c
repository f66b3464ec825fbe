/* A trial divides the groups among a number of passes, refines pairs of bins, and puts bins of like work side
 * by side. The search runs a few trials for each size of pool, and keeps the cheapest. */
#include "step/passes.h"

#include "step/bisect.h"
#include "step/tuning.h"
#include <string.h>

typedef struct search {
  const dcp_groups *groups;
  const dcp_step_options *options;
  const int64_t *owners;
  dcp_bisector bisector;
  dcp_passes *best;
  int64_t calls;             /* of each rank; 0 without a batch size */
  int64_t pool_ranks, pools; /* being tried */
  double pool_factor;        /* what pools of that size add to the cost */
  double waste;              /* of the last trial that fitted: its cost over that of each prefix once */
  int32_t *bin_of, *members, *spare, *turn_of; /* [groups] */
  /* The trial's own: */
  dcp_arena arena;
  int64_t bins;
  int32_t *first;       /* [bins + 1] into `members` */
  dcp_step_load *loads; /* [bins] */
  dcp_keyed *order;     /* [bins] */
} search;

static int32_t *members_of(const search *s, int64_t bin) { return s->members + s->first[bin]; }
static int64_t size_of(const search *s, int64_t bin) { return s->first[bin + 1] - s->first[bin]; }
static bool overflows(const search *s, int64_t bin) { return s->loads[bin].tokens > s->bisector.capacity; }
static int64_t call_groups(const search *s) { return s->options->ranks * s->options->batch_size; }

/* Lists and weighs the bins that `bin_of` names. */
static dcp_status weigh(search *s, int64_t bins) {
  if (bins > INT32_MAX) return DCP_ERR_MEMORY;
  s->bins = bins;
  DCP_TRY(DCP_NEW(&s->arena, s->first, bins + 1));
  DCP_TRY(DCP_NEW(&s->arena, s->loads, bins));
  DCP_TRY(DCP_NEW(&s->arena, s->order, bins));
  dcp_list_bins(s->bin_of, s->groups->count, bins, s->first, s->members);
  for (int64_t bin = 0; bin < bins; bin++)
    s->loads[bin] = dcp_groups_load(s->groups, members_of(s, bin), size_of(s, bin));
  return DCP_OK;
}

static bool any_overflows(const search *s) {
  for (int64_t bin = 0; bin < s->bins; bin++)
    if (overflows(s, bin)) return true;
  return false;
}

/* Fullest first. */
static dcp_status sort_bins(search *s) {
  const bool by_tokens = any_overflows(s);
  for (int64_t bin = 0; bin < s->bins; bin++)
    s->order[bin] = (dcp_keyed){dcp_falling_key(by_tokens ? s->loads[bin].tokens : s->loads[bin].work), bin};
  return dcp_sort(s->order, s->bins);
}

/* Bisects the members of two bins anew. With a `step` of 0 the bins keep their counts. */
static dcp_status refine_pair(search *s, const int64_t bin[2], int64_t step) {
  const int64_t sizes[] = {size_of(s, bin[0]), size_of(s, bin[1])}, count = sizes[0] + sizes[1],
                one[] = {1, 1};
  if (count < 2) return DCP_OK;
  const int32_t *a = members_of(s, bin[0]), *b = members_of(s, bin[1]);
  for (int64_t i = 0, j = 0; i + j < count;) {
    int32_t *next = &s->spare[i + j];
    *next = j == sizes[1] || (i < sizes[0] && a[i] < b[j]) ? a[i++] : b[j++];
  }
  const dcp_sides sides = {{1, 1}, step ? step : sizes[0], step ? count - step : sizes[0], dcp_max(step, 1)};
  int64_t front;
  DCP_TRY(dcp_bisect_groups(&s->bisector, s->spare, count, sides, &front));
  const dcp_step_load before[] = {s->loads[bin[0]], s->loads[bin[1]]};
  const dcp_step_load after[] = {dcp_groups_load(s->groups, s->spare, front),
                                 dcp_groups_load(s->groups, s->spare + front, count - front)};
  if (dcp_bisection_cost(&s->bisector, one, after) >= dcp_bisection_cost(&s->bisector, one, before))
    return DCP_OK;
  for (int64_t i = 0; i < count; i++) s->bin_of[s->spare[i]] = (int32_t)bin[i >= front];
  s->loads[bin[0]] = after[0];
  s->loads[bin[1]] = after[1];
  return DCP_OK;
}

/* Pairs full bins with empty ones, and with other partners in each round. Past its share of the effort it
 * goes on only for bins that overflow. */
static dcp_status refine(search *s, int64_t step) {
  const int64_t rounds = dcp_min(STEP_MAX_ROUNDS, 2 * s->bins - 3), full = STEP_EFFORT / 4 / s->groups->count;
  for (int64_t round = 0; round < rounds && (round <= full || any_overflows(s)); round++) {
    DCP_TRY(sort_bins(s));
    int64_t budget = round <= full ? s->groups->count : s->groups->count / 8;
    for (int64_t i = 0; i < s->bins && budget >= 0; i++) {
      const int64_t j = (3 * s->bins - 1 - round - i) % s->bins;
      const int64_t pair[] = {s->order[i].index, s->order[j].index};
      if (i >= j || (round > full && !overflows(s, pair[0]))) continue;
      budget -= size_of(s, pair[0]) + size_of(s, pair[1]);
      DCP_TRY(refine_pair(s, pair, step));
    }
    dcp_list_bins(s->bin_of, s->groups->count, s->bins, s->first, s->members);
  }
  return DCP_OK;
}

/* The pool that owns the most of a bin's groups, among those not taken. */
static int64_t choose_pool(const search *s, int64_t bin, const bool *taken, int32_t *votes, int64_t best) {
  const int32_t *members = members_of(s, bin);
  for (int64_t i = 0; s->owners && i < size_of(s, bin); i++) {
    const int64_t pool = s->owners[s->groups->id[members[i]]] / s->pool_ranks;
    if (!taken[pool] && ++votes[pool] > votes[best]) best = pool;
  }
  for (int64_t i = 0; s->owners && i < size_of(s, bin); i++)
    votes[s->owners[s->groups->id[members[i]]] / s->pool_ranks] = 0;
  return best;
}

/* A pass takes as long as its busiest pool, so bins of like work share one. With a batch size they must also
 * have equal counts. Passes that the caller asked for stay as even as they are. */
static dcp_status form_passes(search *s) {
  bool *taken;
  int32_t *votes;
  DCP_TRY(DCP_NEW(&s->arena, taken, s->bins));
  DCP_TRY(DCP_NEW(&s->arena, votes, s->pools));
  DCP_TRY(sort_bins(s));
  const bool keeps = s->bins == s->options->passes * s->pools && !any_overflows(s);
  for (dcp_keyed *x = s->order; x < s->order + s->bins; x++)
    x->key = (uint64_t)(keeps ? x->index / s->pools : s->calls ? size_of(s, x->index) : 0);
  DCP_TRY(dcp_sort(s->order, s->bins));
  for (int64_t first = 0; first < s->bins; first += s->pools)
    for (int64_t i = first, free_pool = 0; i < first + s->pools; i++) {
      while (taken[first + free_pool]) free_pool++;
      const int64_t bin = s->order[i].index,
                    place = first + choose_pool(s, bin, taken + first, votes, free_pool);
      taken[place] = true;
      for (int64_t m = 0; m < size_of(s, bin); m++) s->bin_of[members_of(s, bin)[m]] = (int32_t)place;
    }
  return weigh(s, s->bins);
}

/* Divides one call of one pool into few turns that fit, and sets `turn_of`. 0 turns means that none do. */
static dcp_status divide_call(search *s, int64_t bin, int64_t *turns) {
  const int64_t count = size_of(s, bin);
  *turns =
      dcp_clamp(dcp_ceil_div((int64_t)s->loads[bin].tokens, (int64_t)s->bisector.capacity), 1, s->pool_ranks);
  for (;; *turns = dcp_min(s->pool_ranks, *turns + 1 + *turns / 8)) {
    memcpy(s->spare, members_of(s, bin), (size_t)count * sizeof *s->spare);
    const dcp_division division = {*turns, 1, s->options->batch_size};
    DCP_TRY(dcp_divide(&s->bisector, s->spare, count, division, 0, s->turn_of));
    bool fits = true;
    for (int64_t first = 0, end = 1; fits && first < count; first = end++) {
      while (end < count && s->turn_of[s->spare[end]] == s->turn_of[s->spare[first]]) end++;
      fits = dcp_groups_load(s->groups, s->spare + first, end - first).tokens <= s->bisector.capacity;
    }
    if (fits) return DCP_OK;
    if (*turns == s->pool_ranks) break;
  }
  *turns = 0;
  return DCP_OK;
}

/* Replaces each pass that overflows with turns, and counts those passes. The count is -1 if that fails. */
static dcp_status take_turns(search *s, int64_t *calls_in_turns) {
  *calls_in_turns = -1;
  for (int64_t bin = 0; bin < s->bins; bin++)
    if (overflows(s, bin) && size_of(s, bin) != s->pool_ranks * s->options->batch_size) return DCP_OK;
  int64_t passes = 0, calls = 0;
  for (int64_t first = 0; first < s->bins; first += s->pools) {
    int64_t max_turns = 1;
    for (int64_t bin = first; bin < first + s->pools; bin++) {
      int64_t turns = 1;
      if (overflows(s, bin)) DCP_TRY(divide_call(s, bin, &turns));
      if (turns == 0) return DCP_OK;
      max_turns = dcp_max(max_turns, turns);
      for (const int32_t *m = members_of(s, bin); m < members_of(s, bin + 1); m++)
        s->bin_of[*m] = (int32_t)((passes + (turns > 1 ? s->turn_of[*m] : 0)) * s->pools + bin - first);
    }
    passes += max_turns;
    calls += max_turns > 1;
  }
  *calls_in_turns = calls;
  return weigh(s, passes * s->pools);
}

/* Keeps the weighed bins if they are the best plan so far. `fits` says whether they need no turns. */
static dcp_status judge(search *s, double factor, bool *fits) {
  int64_t calls_in_turns = 0;
  *fits = !any_overflows(s);
  if (!*fits && s->best->count > 0 && s->best->calls_in_turns == 0) return DCP_OK;
  if (!*fits) DCP_TRY(take_turns(s, &calls_in_turns));
  if (calls_in_turns < 0) return DCP_OK;
  const int64_t passes = s->bins / s->pools;
  double work = 0;
  for (int64_t first = 0; first < s->bins; first += s->pools) {
    double busiest = 0;
    for (int64_t bin = first; bin < first + s->pools; bin++) {
      busiest = dcp_fmax(busiest, s->loads[bin].work);
      work += (1 - STEP_EVENNESS) * s->loads[bin].work;
    }
    work += STEP_EVENNESS * busiest * (double)s->pools;
  }
  const double full_pass = dcp_fmin(s->bisector.capacity * (double)s->pools, s->groups->total.tokens + 1);
  const double cost = factor * s->pool_factor * (work + STEP_PASS_COST * full_pass * (double)passes);
  dcp_passes *best = s->best;
  if (best->count > 0 &&
      (calls_in_turns != best->calls_in_turns ? calls_in_turns > best->calls_in_turns : cost >= best->cost))
    return DCP_OK;
  *best = (dcp_passes){passes, s->pool_ranks, calls_in_turns, cost, best->bin_of};
  memcpy(best->bin_of, s->bin_of, (size_t)s->groups->count * sizeof *s->bin_of);
  s->waste = work - s->groups->total.work;
  return DCP_OK;
}

static dcp_status divide_all(search *s, dcp_division division, int64_t refining_step) {
  dcp_arena_clear(&s->arena);
  for (int32_t group = 0; group < s->groups->count; group++) s->members[group] = group;
  DCP_TRY(dcp_divide(&s->bisector, s->members, s->groups->count, division, 0, s->bin_of));
  DCP_TRY(weigh(s, division.parts * division.pools));
  return refine(s, refining_step);
}

static dcp_status try_passes(search *s, int64_t passes, bool *fits) {
  const int64_t step = !s->calls ? 1 : s->pools == 1 ? call_groups(s) : 0;
  DCP_TRY(divide_all(s, (dcp_division){passes, s->pools, call_groups(s)}, step));
  DCP_TRY(form_passes(s));
  return judge(s, 1 + STEP_MOVE_COST * (s->owners != NULL), fits);
}

/* With a batch size: the groups in their given order, on the ranks that it implies or with their owners. */
static dcp_status try_given_calls(search *s, int64_t passes, const int64_t *owners, bool *fits) {
  const int64_t size = s->options->batch_size, ranks = s->options->ranks;
  int64_t *made;
  *fits = false;
  dcp_arena_clear(&s->arena);
  DCP_TRY(DCP_NEW(&s->arena, made, ranks));
  for (int64_t id = 0; id < s->groups->count; id++) {
    const int64_t rank = owners ? owners[id] : id / size % ranks, call = made[rank]++ / size;
    if (call == s->calls) return DCP_OK;
    s->spare[id] = (int32_t)(call * passes / s->calls * s->pools + rank / s->pool_ranks);
  }
  for (int32_t group = 0; group < s->groups->count; group++)
    s->bin_of[group] = s->spare[s->groups->id[group]];
  DCP_TRY(weigh(s, passes * s->pools));
  return judge(s, 1, fits);
}

/* Without a batch size: each pool keeps its groups. */
static dcp_status try_owners_pools(search *s, int64_t passes) {
  bool fits;
  dcp_arena_clear(&s->arena);
  for (int32_t group = 0; group < s->groups->count; group++)
    s->bin_of[group] = (int32_t)(s->owners[s->groups->id[group]] / s->pool_ranks);
  DCP_TRY(weigh(s, s->pools));
  for (int64_t pool = 0; pool < s->pools; pool++) {
    if (s->loads[pool].tokens > s->bisector.capacity * (double)passes) return DCP_OK;
    DCP_TRY(dcp_divide(&s->bisector, members_of(s, pool), size_of(s, pool), (dcp_division){passes, 1}, 0,
                       s->turn_of));
  }
  for (int32_t group = 0; group < s->groups->count; group++)
    s->bin_of[group] += s->turn_of[group] * (int32_t)s->pools;
  DCP_TRY(weigh(s, passes * s->pools));
  return judge(s, 1, &fits);
}

static dcp_status try_staying(search *s, int64_t passes) {
  if (!s->calls) return s->owners && s->pools > 1 ? try_owners_pools(s, passes) : DCP_OK;
  for (int by_owners = s->owners != NULL; by_owners >= 0; by_owners--) {
    bool fits = false;
    if (passes < s->calls) DCP_TRY(try_given_calls(s, passes, by_owners ? s->owners : NULL, &fits));
    if (!fits) DCP_TRY(try_given_calls(s, s->calls, by_owners ? s->owners : NULL, &fits));
  }
  return DCP_OK;
}

/* The passes that the groups fill in their order. A division seldom needs more. */
static int64_t passes_in_order(const search *s) {
  const dcp_groups *g = s->groups;
  int64_t bins = 1;
  double tokens = 0;
  for (int32_t group = 0; group < g->count; group++) {
    tokens += g->loads[group].tokens - g->links[group];
    if (tokens <= s->bisector.capacity) continue;
    tokens = g->loads[group].tokens;
    bins++;
  }
  return dcp_ceil_div(bins, s->pools);
}

/* Finds a count of passes that fits, then fewer, then more for as long as they could save what they cost. */
static dcp_status search_passes(search *s) {
  const double full_pass = s->bisector.capacity * (double)s->pools;
  const int64_t asked = s->options->passes,
                max_passes = s->calls ? s->calls : dcp_max(s->groups->count, asked);
  const int64_t needed = dcp_ceil_div((int64_t)s->groups->total.tokens, (int64_t)full_pass);
  int64_t low = dcp_clamp(dcp_max(needed, asked), 1, max_passes),
          high = dcp_clamp(passes_in_order(s), low, max_passes);
  int64_t trials = dcp_min(STEP_MAX_TRIALS, STEP_EFFORT / s->groups->count);
  bool fits;
  for (int64_t more = 1 + high / 8;; more *= 2, trials--) {
    s->bisector.evenness = s->pools > 1 || high == asked ? STEP_EVENNESS : STEP_ONE_POOL_EVENNESS;
    DCP_TRY(try_passes(s, high, &fits));
    if (fits || high == max_passes) break;
    low = high + 1;
    high = dcp_min(max_passes, high + more);
  }
  int64_t above = high + 1;
  for (; fits && low < high && trials > 0; trials--) {
    const int64_t middle = (low + high) / 2;
    bool fewer_fit;
    if (middle == asked) s->bisector.evenness = STEP_EVENNESS;
    DCP_TRY(try_passes(s, middle, &fewer_fit));
    if (fewer_fit)
      high = middle;
    else
      low = middle + 1;
  }
  for (; high != asked && above <= max_passes && trials > 0; trials--, above += 1 + above / 8) {
    if (s->waste <= STEP_PASS_COST * full_pass * (double)(above - s->best->count)) break;
    DCP_TRY(try_passes(s, above, &fits));
  }
  return try_staying(s, s->best->count > 0 ? dcp_min(s->best->count, max_passes) : max_passes);
}

static int64_t next_divisor(int64_t ranks, int64_t after) {
  int64_t size = after + 1;
  while (size < ranks && ranks % size != 0) size++;
  return size;
}

/* The first divisor that is a node, or the last before the bound. */
static int64_t smallest_pool(const dcp_step_options *o) {
  int64_t size = 1;
  while (size < dcp_min(o->ranks, dcp_max(o->ranks_per_node, STEP_SMALL_POOL)) &&
         next_divisor(o->ranks, size) <= STEP_LARGE_POOL)
    size = next_divisor(o->ranks, size);
  return size;
}

static double pool_factor(int64_t size, int64_t smallest) {
  double factor = 1;
  for (; smallest < size; smallest *= 2) factor += STEP_POOL_COST;
  return factor;
}

/* What the other pools of a pass lose by waiting for the one with the largest group. */
static double waiting(const search *s, int64_t size) {
  const double pools = (double)s->options->ranks / (double)size;
  return STEP_EVENNESS *
         dcp_fmax(s->groups->largest_work * pools - s->groups->total.work / (double)s->best->count, 0);
}

/* The size to try next, or 0. All other waste is taken to fall in proportion as pools grow. */
static int64_t larger_pool(const search *s, int64_t smallest) {
  const dcp_step_options *o = s->options;
  const dcp_passes *best = s->best;
  int64_t size = next_divisor(o->ranks, s->pool_ranks), chosen = 0;
  if (size > o->ranks || o->pool_ranks) return 0;
  if (best->count == 0) return size;
  if (best->calls_in_turns > 0 && size <= STEP_LARGE_POOL &&
      s->groups->total.tokens <= s->bisector.capacity * (double)(s->pools * s->calls))
    return size;
  const double work = s->groups->total.work, other = dcp_fmax(s->waste - waiting(s, best->pool_ranks), 0);
  double min_cost = (work + s->waste) * pool_factor(best->pool_ranks, smallest);
  for (; size <= dcp_min(o->ranks, STEP_LARGE_POOL); size = next_divisor(o->ranks, size)) {
    const double cost = (work + waiting(s, size) + other * (double)best->pool_ranks / (double)size) *
                        pool_factor(size, smallest);
    if (cost >= min_cost) continue;
    min_cost = cost;
    chosen = size;
  }
  return chosen;
}

static dcp_status start(search *s, dcp_arena *arena) {
  DCP_TRY(DCP_NEW(arena, s->bin_of, s->groups->count));
  DCP_TRY(DCP_NEW(arena, s->members, s->groups->count));
  DCP_TRY(DCP_NEW(arena, s->spare, s->groups->count));
  DCP_TRY(DCP_NEW(arena, s->turn_of, s->groups->count));
  return dcp_bisector_init(&s->bisector, arena, s->groups);
}

dcp_status dcp_passes_search(dcp_passes *passes, dcp_arena *arena, const dcp_groups *groups,
                             const dcp_step_options *o, const int64_t *owners) {
  const int64_t smallest = o->pool_ranks ? o->pool_ranks : smallest_pool(o);
  *passes = (dcp_passes){.pool_ranks = smallest};
  if (groups->count == 0) return DCP_OK;
  search s = {groups, o, owners, .best = passes};
  s.calls = o->batch_size ? groups->count / call_groups(&s) : 0;
  DCP_TRY(DCP_NEW(arena, passes->bin_of, groups->count));
  dcp_status status = start(&s, arena);
  for (int64_t size = smallest; size && status == DCP_OK; size = larger_pool(&s, smallest)) {
    s.pool_ranks = size;
    s.pools = o->ranks / size;
    s.pool_factor = pool_factor(size, smallest);
    s.bisector.capacity = (double)(size * o->max_tokens);
    if (groups->largest_tokens <= s.bisector.capacity) status = search_passes(&s);
  }
  if (passes->count == 0) passes->pool_ranks = s.pool_ranks;
  dcp_arena_clear(&s.arena);
  return status;
}

dcp_status dcp_even_batches(dcp_arena *arena, const dcp_groups *groups, const dcp_step_options *o,
                            int32_t *batch_of) {
  search s = {groups, o};
  DCP_TRY(start(&s, arena));
  s.bisector.capacity = (double)((o->pool_ranks ? o->pool_ranks : o->ranks) * o->max_tokens);
  s.bisector.evenness = 1;
  const dcp_status status =
      divide_all(&s, (dcp_division){groups->count / o->batch_size, 1, o->batch_size}, 0);
  for (int32_t group = 0; group < groups->count; group++) batch_of[groups->id[group]] = s.bin_of[group];
  dcp_arena_clear(&s.arena);
  return status;
}
