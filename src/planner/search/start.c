#include "planner/search/start.h"

#include "core/sort.h"
#include "planner/tuning.h"
#include <assert.h>

/* A run lies on the line from its last token to its first, because later rows tend to have more work. */
typedef struct run {
  dcp_token_range range;
  uint64_t key;
  int64_t tokens_before;
  double work_before;
} run;

typedef struct splitter {
  dcp_arena arena;
  const dcp_level *level;
  dcp_line_order order;
  DCP_LIST(run) runs;   /* and one past the last, with the totals */
  double density;       /* the mean work per token */
  int64_t heavy, light; /* what is left of the line */
} splitter;

static double work_of(const splitter *s, const dcp_token_range *range, int64_t start, int64_t end) {
  return range->share * dcp_summaries_work(s->level->summaries, range->sequence, DCP_KEYS, start, end) +
         dcp_summaries_work(s->level->summaries, range->sequence, DCP_QUERIES, start, end);
}

/* Edges are paid once per range, whatever its length, and must not count as the density of a sample. */
static double density_of(const splitter *s, const dcp_token_range *range, int64_t start, int64_t end) {
  return (work_of(s, range, range->start, end) - work_of(s, range, range->start, start)) /
         (double)(end - start);
}

static dcp_status add_run(splitter *s, const dcp_token_range *range, int64_t start, int64_t end,
                          double range_density) {
  run r = {.range = *range};
  r.range.start = (int32_t)start;
  r.range.end = (int32_t)end;
  const bool whole = start == range->start && end == range->end;
  const double density = whole ? range_density : dcp_fmax(density_of(s, range, start, end), 0);
  const uint64_t rank = dcp_falling_key(s->order == DCP_BY_DENSITY ? density : range_density);
  if (density >= s->density || s->order == DCP_CONSECUTIVE)
    r.key = rank;
  else
    r.key = whole || s->order == DCP_BY_DENSITY ? UINT64_C(1) << 32 | rank : (UINT64_C(3) << 32) - rank;
  return DCP_PUSH(&s->arena, s->runs, r);
}

/* A range that is more than a group can take has to be cut anyway, and is cut where it crosses the mean. */
static dcp_status add_range(splitter *s, const dcp_token_range *range, int64_t quota) {
  const int64_t length = range->end - range->start, samples = dcp_min(DCP_DENSITY_SAMPLES, length);
  const double work = work_of(s, range, range->start, range->end), density = work / (double)length;
  int64_t end = range->end;
  if (s->order != DCP_CONSECUTIVE && (length > quota || work > s->density * (double)quota)) {
    bool heavy = false;
    for (int64_t i = samples - 1; i >= 0; i--) {
      const int64_t from = range->start + length * i / samples,
                    to = range->start + length * (i + 1) / samples;
      const bool is_heavy = density_of(s, range, from, to) >= s->density;
      if (i < samples - 1 && is_heavy != heavy && (i > 0 || !is_heavy)) {
        DCP_TRY(add_run(s, range, to, end, density));
        end = to;
      }
      heavy = is_heavy;
    }
  }
  return add_run(s, range, range->start, end, density);
}

static uint64_t run_key(const void *item) { return ((const run *)item)->key; }

static dcp_status lay_line(splitter *s, const dcp_token_range *ranges, int64_t count) {
  for (const dcp_token_range *range = ranges; range < ranges + count; range++) {
    s->density += work_of(s, range, range->start, range->end);
    s->light += range->end - range->start;
  }
  s->density /= (double)dcp_max(s->light, 1);
  for (const dcp_token_range *range = ranges; range < ranges + count; range++)
    if (range->start < range->end) DCP_TRY(add_range(s, range, dcp_ceil_div(s->light, s->level->count)));
  DCP_TRY(dcp_sort_by(s->runs.items, s->runs.count, sizeof(run), run_key));
  DCP_TRY(DCP_PUSH(&s->arena, s->runs, (run){0}));
  for (run *r = s->runs.items; r + 1 < s->runs.items + s->runs.count; r++) {
    r[1].tokens_before = r->tokens_before + r->range.end - r->range.start;
    r[1].work_before = r->work_before + work_of(s, &r->range, r->range.start, r->range.end);
  }
  return DCP_OK;
}

static const run *run_at(const splitter *s, int64_t position) {
  const run *r = s->runs.items;
  for (int64_t count = s->runs.count; count > 1; count -= count / 2)
    r += r[count / 2].tokens_before <= position ? count / 2 : 0;
  return r;
}

static double work_between(const splitter *s, int64_t from, int64_t to) {
  if (from == to) return 0;
  const run *first = run_at(s, from), *last = run_at(s, to - 1);
  const int64_t end = first->range.end - (from - first->tokens_before),
                start = last->range.end - (to - last->tokens_before);
  if (first == last) return work_of(s, &first->range, start, end);
  return work_of(s, &first->range, first->range.start, end) + last->work_before - first[1].work_before +
         work_of(s, &last->range, start, last->range.end);
}

static double mix_work(const splitter *s, int64_t quota, int64_t heavy) {
  return work_between(s, s->heavy, s->heavy + heavy) + work_between(s, s->light - (quota - heavy), s->light);
}

/* How many tokens to take from the heavy end. A mix that spares a cut wins if it is within `slack`. */
static int64_t choose_mix(const splitter *s, int64_t quota, double target, double slack) {
  const bool rising = mix_work(s, quota, 0) <= mix_work(s, quota, quota);
  int64_t low = 0, high = quota;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if ((mix_work(s, quota, middle) < target) == rising)
      low = middle + 1;
    else
      high = middle;
  }
  const int64_t light_start = s->light - quota;
  const run *a = run_at(s, dcp_min(s->heavy + low, s->light - 1)),
            *b = run_at(s, dcp_min(light_start + low, s->light - 1));
  const int64_t uncut[] = {quota,
                           0,
                           a->tokens_before - s->heavy,
                           a[1].tokens_before - s->heavy,
                           b->tokens_before - light_start,
                           b[1].tokens_before - light_start};
  for (int i = 0; i < DCP_COUNT(uncut); i++) {
    if (uncut[i] < 0 || uncut[i] > quota) continue;
    const double miss = mix_work(s, quota, uncut[i]) - target;
    if (miss <= slack && miss >= -slack) return uncut[i];
  }
  return low;
}

static dcp_status give(const splitter *s, int64_t from, int64_t to, int32_t group, dcp_arena *arena,
                       dcp_token_ranges *out) {
  for (const run *r = run_at(s, from); from < to && r->tokens_before < to; r++) {
    dcp_token_range part = r->range;
    part.group = group;
    part.start = r->range.end - (int32_t)(dcp_min(to, r[1].tokens_before) - r->tokens_before);
    part.end = r->range.end - (int32_t)dcp_max(from - r->tokens_before, 0);
    DCP_TRY(DCP_PUSH(arena, *out, part));
  }
  return DCP_OK;
}

static dcp_status split_line(splitter *s, dcp_arena *arena, dcp_token_ranges *out) {
  const dcp_level *level = s->level;
  const dcp_problem *p = level->summaries->problem;
  const double tile_work = p->cluster.tile_seconds / (p->op.heads * p->pair_seconds[DCP_FORWARD]);
  int64_t devices = 0;
  for (int32_t g = 0; g < level->count; g++) devices += level->groups[g].devices;
  for (int32_t g = 0; g < level->count; devices -= level->groups[g++].devices) {
    const int64_t quota = level->groups[g].quota;
    if (quota == 0) continue;
    const double target = work_between(s, s->heavy, s->light) * level->groups[g].devices / (double)devices;
    const bool mixes = s->order != DCP_CONSECUTIVE && quota < s->light - s->heavy;
    const int64_t heavy = mixes ? choose_mix(s, quota, target, DCP_START_SLACK * target + tile_work) : quota;
    DCP_TRY(give(s, s->heavy, s->heavy + heavy, g, arena, out));
    DCP_TRY(give(s, s->light - (quota - heavy), s->light, g, arena, out));
    s->heavy += heavy;
    s->light -= quota - heavy;
  }
  assert(s->heavy == s->light);
  return DCP_OK;
}

dcp_status dcp_split_tokens(const dcp_level *level, const dcp_token_range *ranges, int64_t count,
                            dcp_line_order order, dcp_arena *arena, dcp_token_ranges *out) {
  splitter s = {.level = level, .order = order};
  dcp_status status = lay_line(&s, ranges, count);
  if (status == DCP_OK) status = split_line(&s, arena, out);
  dcp_arena_clear(&s.arena);
  return status;
}
