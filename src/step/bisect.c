/* A bisection deals whole subtrees to the two sides, largest first, and cuts at most one of them in two.
 * Where that leaves the sides uneven, it also tries smaller subtrees, and single groups. */
#include "step/bisect.h"

#include "step/tuning.h"
#include <string.h>

/* Consecutive members that go to one side. Its load leaves out what it shares with its neighbours. */
typedef struct run {
  dcp_step_load load;
  int32_t first, count, side;
} run;

enum { ANY_COUNT = -1 };

typedef struct recipe {
  int64_t front;  /* the members of side 0, or ANY_COUNT */
  int32_t depth;  /* neighbours that share more than this stay in one run */
  bool may_cut;   /* for the sake of even sides */
  bool by_tokens; /* and not by work */
} recipe;

typedef struct dcp_bisection {
  const dcp_bisector *bisector;
  const int32_t *members;
  int64_t count;
  dcp_sides sides;
  int32_t *links;      /* [count + 1] with the member before; `base` at both ends */
  dcp_step_load *sums; /* [count + 1] of the members before each, without the base */
  dcp_step_load base;  /* what all members share, and so every bin repeats */
  run *runs;
  dcp_keyed *order;
  int64_t run_count;
  dcp_step_load loads[2]; /* of the runs on each side */
  uint8_t *side_of, *best;
  int32_t *spare;
  double best_cost, free_cost; /* of what meets the counts, and of anything */
  int64_t free_front;
  bool overflows; /* the best does */
} bisection;

dcp_status dcp_bisector_init(dcp_bisector *bisector, dcp_arena *arena, const dcp_groups *groups) {
  *bisector = (dcp_bisector){.groups = groups};
  DCP_TRY(DCP_NEW(arena, bisector->scratch, 1));
  bisection *b = bisector->scratch;
  DCP_TRY(DCP_NEW(arena, b->links, groups->count + 1));
  DCP_TRY(DCP_NEW(arena, b->sums, groups->count + 1));
  DCP_TRY(DCP_NEW(arena, b->runs, groups->count));
  DCP_TRY(DCP_NEW(arena, b->order, groups->count));
  DCP_TRY(DCP_NEW(arena, b->side_of, groups->count));
  DCP_TRY(DCP_NEW(arena, b->best, groups->count));
  return DCP_NEW(arena, b->spare, groups->count);
}

double dcp_bisection_cost(const dcp_bisector *b, const int64_t bins[2], const dcp_step_load loads[2]) {
  double cost = b->evenness * dcp_fmax(loads[0].work, loads[1].work) * (double)(bins[0] + bins[1]);
  const double overflow_cost = STEP_OVERFLOW_COST * (1 + b->groups->pair_cost * b->capacity);
  for (int s = 0; s < 2; s++)
    cost += (double)bins[s] *
            ((1 - b->evenness) * loads[s].work + overflow_cost * dcp_fmax(0, loads[s].tokens - b->capacity));
  return cost;
}

static dcp_step_load per_bin(const bisection *b, dcp_step_load load, int64_t bins) {
  return dcp_step_load_add(b->base, (dcp_step_load){load.tokens / (double)bins, load.work / (double)bins});
}

static double price(const bisection *b, dcp_step_load front, dcp_step_load back) {
  const int64_t *bins = b->sides.bins;
  return dcp_bisection_cost(b->bisector, bins,
                            (dcp_step_load[]){per_bin(b, front, bins[0]), per_bin(b, back, bins[1])});
}

static dcp_step_load prefix(const bisection *b, int32_t tokens) {
  return dcp_prefix_load(b->bisector->groups, tokens);
}

/* Of members [first, end), past their first `shared` tokens. */
static dcp_step_load range_load(const bisection *b, int64_t first, int64_t end, int32_t shared) {
  return dcp_step_load_add(dcp_step_load_sub(b->sums[end], b->sums[first]),
                           dcp_step_load_sub(prefix(b, b->links[first]), prefix(b, shared)));
}

static double weight(dcp_step_load load, recipe r) { return r.by_tokens ? load.tokens : load.work; }

/* Returns their weight. Where counts are fixed, a run of many members is large too. */
static double list_runs(bisection *b, recipe r) {
  const double per_member = r.front == ANY_COUNT ? 0 : weight(b->sums[b->count], r) / (double)b->count;
  double total = 0;
  b->run_count = 0;
  for (int32_t first = 0, end = 1; first < b->count; first = end++) {
    while (b->links[end] > r.depth) end++;
    const dcp_step_load load = range_load(b, first, end, (int32_t)dcp_max(b->links[first], b->links[end]));
    const double size = dcp_fmax(0, weight(load, r) + per_member * (end - first));
    b->order[b->run_count] = (dcp_keyed){dcp_falling_key(size) >> STEP_IGNORED_BITS, b->run_count};
    b->runs[b->run_count++] = (run){load, first, end - first};
    total += weight(load, r);
  }
  return total;
}

static void put(bisection *b, run *x, int side) {
  x->side = side;
  b->loads[side] = dcp_step_load_add(b->loads[side], x->load);
}

/* Cuts the run where that costs least. Side 0 must get `wanted` of its members, unless that is ANY_COUNT. */
static void cut(bisection *b, run *x, int64_t wanted) {
  const int32_t end = x->first + x->count, shared = (int32_t)dcp_max(b->links[x->first], b->links[end]);
  run best[2] = {*x, *x};
  double min_cost = -1;
  for (int32_t at = x->first + 1; at < end; at++)
    for (int side = 0; side < 2; side++) {
      if (wanted != ANY_COUNT && wanted != (side ? end - at : at - x->first)) continue;
      const run parts[] = {{range_load(b, x->first, at, shared), x->first, at - x->first},
                           {range_load(b, at, end, shared), at, end - at}};
      const double cost = price(b, dcp_step_load_add(b->loads[0], parts[side].load),
                                dcp_step_load_add(b->loads[1], parts[!side].load));
      if (min_cost >= 0 && cost >= min_cost) continue;
      min_cost = cost;
      best[0] = parts[side];
      best[1] = parts[!side];
    }
  *x = best[0];
  put(b, x, 0);
  b->runs[b->run_count] = best[1];
  put(b, &b->runs[b->run_count++], 1);
}

/* A run goes to the side that then looks lighter, counting its free places as filled with average members. */
static void deal_runs(bisection *b, recipe r, double total) {
  const double bins[] = {(double)b->sides.bins[0], (double)b->sides.bins[1]};
  const double share = total / (bins[0] + bins[1]), room = b->bisector->capacity - b->base.tokens;
  const bool is_free = r.front == ANY_COUNT;
  int64_t places[] = {is_free ? b->count : r.front, is_free ? b->count : b->count - r.front};
  run *left_over = NULL;
  b->loads[0] = b->loads[1] = (dcp_step_load){0};
  for (int64_t i = 0; i < b->run_count; i++) {
    run *x = &b->runs[b->order[i].index];
    const double w = weight(x->load, r), has[] = {weight(b->loads[0], r), weight(b->loads[1], r)};
    const bool fits[] = {x->count <= places[0], x->count <= places[1]};
    const bool is_large = has[0] + w > share * bins[0] && has[1] + w > share * bins[1];
    if ((!fits[0] && !fits[1]) || (r.may_cut && is_large && x->count > 1 && !left_over)) {
      left_over = x;
      continue;
    }
    total -= w;
    const double mean = is_free ? 0 : total / (double)dcp_max(1, places[0] + places[1] - x->count);
    const double front = has[0] + mean * (double)places[0], back = has[1] + mean * (double)places[1];
    const double more = w - mean * x->count;
    int side = dcp_fmax(front * bins[1], (back + more) * bins[0]) <
               dcp_fmax((front + more) * bins[1], back * bins[0]);
    if (b->loads[side].tokens + x->load.tokens > room * bins[side] &&
        b->loads[!side].tokens + x->load.tokens <= room * bins[!side])
      side = !side;
    if (!fits[side]) side = !side;
    places[side] -= x->count;
    put(b, x, side);
  }
  if (left_over) cut(b, left_over, is_free ? ANY_COUNT : places[0]);
}

/* Few runs are dealt badly. Makes the best exchange of two, or move of one, while there is a gain. */
static void exchange_runs(bisection *b, recipe r) {
  run nothing = {0}, *const end = b->runs + b->run_count;
  for (int64_t round = 0; round < b->run_count; round++) {
    double min_cost = price(b, b->loads[0], b->loads[1]);
    run *best[2] = {NULL, NULL};
    for (run *i = b->runs; i <= end; i++)
      for (run *j = b->runs; j <= end && (i == end || i->side == 0); j++) {
        run *x = i < end ? i : &nothing, *y = j < end ? j : &nothing;
        if ((j < end && y->side == 0) || (r.front != ANY_COUNT && x->count != y->count)) continue;
        const dcp_step_load moved = dcp_step_load_sub(x->load, y->load);
        const double cost =
            price(b, dcp_step_load_sub(b->loads[0], moved), dcp_step_load_add(b->loads[1], moved));
        if (cost >= min_cost) continue;
        min_cost = cost;
        best[0] = x;
        best[1] = y;
      }
    if (!best[0]) return;
    for (int side = 0; side < 2; side++) {
      b->loads[side] = dcp_step_load_sub(b->loads[side], best[side]->load);
      put(b, best[side], !side);
    }
  }
}

/* Prices the sides with all that they share, and keeps them if they are the best so far. */
static void judge(bisection *b) {
  dcp_step_load loads[2] = {0};
  int32_t links[] = {b->links[0], b->links[0]};
  int64_t front = 0;
  for (const run *x = b->runs; x < b->runs + b->run_count; x++)
    for (int32_t i = x->first; i < x->first + x->count; i++) b->side_of[i] = (uint8_t)x->side;
  for (int64_t i = 0; i < b->count; i++) {
    const int side = b->side_of[i];
    const dcp_step_load own = b->bisector->groups->loads[b->members[i]];
    loads[side] = dcp_step_load_add(loads[side], dcp_step_load_sub(own, prefix(b, links[side])));
    links[side] = b->links[i + 1];
    links[!side] = (int32_t)dcp_min(links[!side], b->links[i + 1]);
    front += !side;
  }
  const double cost = price(b, loads[0], loads[1]);
  if (b->free_cost < 0 || cost < b->free_cost) {
    b->free_cost = cost;
    b->free_front = front;
  }
  if (front < b->sides.min || front > b->sides.max || front % b->sides.step != 0) return;
  if (b->best_cost >= 0 && cost >= b->best_cost) return;
  b->best_cost = cost;
  b->overflows = dcp_fmax(per_bin(b, loads[0], b->sides.bins[0]).tokens,
                          per_bin(b, loads[1], b->sides.bins[1]).tokens) > b->bisector->capacity;
  memcpy(b->best, b->side_of, (size_t)b->count);
}

/* Whether the best is close to two even sides that repeat nothing but the base. */
static bool is_good(const bisection *b, double tolerance) {
  const int64_t *bins = b->sides.bins;
  const dcp_step_load mean = per_bin(b, b->sums[b->count], bins[0] + bins[1]);
  const double ideal = dcp_bisection_cost(b->bisector, bins, (dcp_step_load[]){mean, mean});
  return b->best_cost >= 0 && b->best_cost <= ideal * (1 + tolerance * b->bisector->evenness);
}

static dcp_status follow(bisection *b, recipe r) {
  const double total = list_runs(b, r);
  DCP_TRY(dcp_sort(b->order, b->run_count));
  deal_runs(b, r, total);
  if (b->run_count <= STEP_FEW_RUNS) exchange_runs(b, r);
  judge(b);
  if (!b->overflows || r.by_tokens || b->bisector->groups->pair_cost == 0) return DCP_OK;
  r.by_tokens = true;
  return follow(b, r);
}

/* Lets the counts fall as they will. If they are not allowed, fixes them at the nearest that are. */
static dcp_status try_depth(bisection *b, int32_t depth) {
  const dcp_sides *s = &b->sides;
  if (s->min == s->max) return follow(b, (recipe){s->min, depth});
  b->free_cost = -1;
  DCP_TRY(follow(b, (recipe){ANY_COUNT, depth}));
  if (b->run_count < b->count && !is_good(b, STEP_CLOSE))
    DCP_TRY(follow(b, (recipe){ANY_COUNT, depth, true}));
  if (b->best_cost >= 0 && b->best_cost <= b->free_cost) return DCP_OK;
  const int64_t below = dcp_clamp(b->free_front / s->step * s->step, s->min, s->max);
  const int64_t above = dcp_clamp(dcp_round_up(b->free_front, s->step), s->min, s->max);
  DCP_TRY(follow(b, (recipe){below, depth}));
  return above == below || is_good(b, STEP_CLOSE) ? DCP_OK : follow(b, (recipe){above, depth});
}

dcp_status dcp_bisect_groups(dcp_bisector *bisector, int32_t *members, int64_t count, dcp_sides sides,
                             int64_t *front) {
  *front = sides.max;
  if (count < 2) return DCP_OK;
  const dcp_groups *g = bisector->groups;
  bisection *b = bisector->scratch;
  b->bisector = bisector;
  b->members = members;
  b->count = count;
  b->sides = sides;
  b->best_cost = -1;
  b->overflows = false;
  int32_t min_link = INT32_MAX, second = INT32_MAX, max_link = 0;
  for (int64_t i = 1; i < count; i++) {
    b->links[i] = dcp_groups_link(g, members[i - 1], members[i]);
    if (b->links[i] != min_link) second = (int32_t)dcp_min(second, dcp_max(min_link, b->links[i]));
    min_link = (int32_t)dcp_min(min_link, b->links[i]);
    max_link = (int32_t)dcp_max(max_link, b->links[i]);
  }
  b->links[0] = b->links[count] = min_link;
  b->base = prefix(b, min_link);
  for (int64_t i = 0; i < count; i++)
    b->sums[i + 1] =
        dcp_step_load_add(b->sums[i], dcp_step_load_sub(g->loads[members[i]], prefix(b, b->links[i])));
  DCP_TRY(try_depth(b, min_link));
  if (second < max_link && !is_good(b, STEP_FAR)) DCP_TRY(try_depth(b, second));
  if (min_link < max_link && !is_good(b, STEP_FAR)) DCP_TRY(try_depth(b, max_link));
  int64_t back = *front = 0;
  for (int64_t i = 0; i < count; i++) *(b->best[i] ? &b->spare[back++] : &members[(*front)++]) = members[i];
  memcpy(members + *front, b->spare, (size_t)back * sizeof *members);
  return DCP_OK;
}

dcp_status dcp_divide(dcp_bisector *bisector, int32_t *members, int64_t count, dcp_division d,
                      int64_t first_bin, int32_t *bin_of) {
  if (d.parts == 1) d = (dcp_division){d.pools, 1, d.step ? count / d.pools : 0};
  if (d.parts == 1 || count < 2) {
    for (int64_t i = 0; i < count; i++) bin_of[members[i]] = (int32_t)first_bin;
    return DCP_OK;
  }
  /* No part is empty while another has two groups. */
  const int64_t step = dcp_max(d.step, 1), parts[] = {d.parts - d.parts / 2, d.parts / 2};
  const int64_t a = dcp_min(parts[0] * step, count), z = dcp_max(count - parts[1] * step, 0);
  const dcp_sides sides = {{parts[0] * d.pools, parts[1] * d.pools}, dcp_min(a, z), dcp_max(a, z), step};
  int64_t front;
  DCP_TRY(dcp_bisect_groups(bisector, members, count, sides, &front));
  DCP_TRY(dcp_divide(bisector, members, front, (dcp_division){parts[0], d.pools, d.step}, first_bin, bin_of));
  return dcp_divide(bisector, members + front, count - front, (dcp_division){parts[1], d.pools, d.step},
                    first_bin + sides.bins[0], bin_of);
}
