/* Lays all tokens on a line, those with more than the mean work first. Each group in turn takes some from
 * the heavy end and the rest of its quota from the light end, in the mix that gives it its share of work. */
#include "core/sort.h"
#include "planner/search/board.h"

enum { SAMPLES = 32 }; /* per long lot, to tell its heavy tokens from its light ones */

/* A run lies on the line from its last token to its first, because later rows tend to have more work. */
typedef struct run {
  dcp_lot lot;
  uint64_t key;
  int64_t tokens_before;
  double work_before;
} run;

typedef struct dealer {
  dcp_arena arena;
  const dcp_board *board;
  dcp_deal_order order;
  DCP_LIST(run) runs;   /* and one past the last, with the totals */
  double density;       /* the mean work per token */
  int64_t heavy, light; /* what is left of the line */
} dealer;

static double work_of(const dealer *d, const dcp_lot *lot, int64_t start, int64_t end) {
  return lot->share * dcp_sketches_work(d->board->sketches, lot->sequence, DCP_KEYS, start, end) +
         dcp_sketches_work(d->board->sketches, lot->sequence, DCP_QUERIES, start, end);
}

/* Edges are paid once per range, whatever its length, and must not count as the density of a sample. */
static double density_of(const dealer *d, const dcp_lot *lot, int64_t start, int64_t end) {
  return (work_of(d, lot, lot->start, end) - work_of(d, lot, lot->start, start)) / (double)(end - start);
}

static dcp_status add_run(dealer *d, const dcp_lot *lot, int64_t start, int64_t end, double lot_density) {
  run r = {.lot = *lot};
  r.lot.start = (int32_t)start;
  r.lot.end = (int32_t)end;
  const bool whole = start == lot->start && end == lot->end;
  const double density = whole ? lot_density : dcp_fmax(density_of(d, lot, start, end), 0);
  const uint64_t rank = dcp_falling_key(d->order == DCP_DEAL_BY_DENSITY ? density : lot_density);
  if (density >= d->density || d->order == DCP_DEAL_IN_LINE)
    r.key = rank;
  else
    r.key = whole || d->order == DCP_DEAL_BY_DENSITY ? UINT64_C(1) << 32 | rank : (UINT64_C(3) << 32) - rank;
  return DCP_PUSH(&d->arena, d->runs, r);
}

/* A lot that is more than a group can take has to be cut anyway, and is cut where it crosses the mean. */
static dcp_status add_lot(dealer *d, const dcp_lot *lot, int64_t quota) {
  const int64_t length = lot->end - lot->start, samples = dcp_min(SAMPLES, length);
  const double work = work_of(d, lot, lot->start, lot->end), density = work / (double)length;
  int64_t end = lot->end;
  if (d->order != DCP_DEAL_IN_LINE && (length > quota || work > d->density * (double)quota)) {
    bool heavy = false;
    for (int64_t i = samples - 1; i >= 0; i--) {
      const int64_t from = lot->start + length * i / samples, to = lot->start + length * (i + 1) / samples;
      const bool is_heavy = density_of(d, lot, from, to) >= d->density;
      if (i < samples - 1 && is_heavy != heavy && (i > 0 || !is_heavy)) {
        DCP_TRY(add_run(d, lot, to, end, density));
        end = to;
      }
      heavy = is_heavy;
    }
  }
  return add_run(d, lot, lot->start, end, density);
}

static uint64_t run_key(const void *item) { return ((const run *)item)->key; }

static dcp_status lay_line(dealer *d, const dcp_lot *lots, int64_t count) {
  for (const dcp_lot *lot = lots; lot < lots + count; lot++) {
    d->density += work_of(d, lot, lot->start, lot->end);
    d->light += lot->end - lot->start;
  }
  d->density /= (double)dcp_max(d->light, 1);
  for (const dcp_lot *lot = lots; lot < lots + count; lot++)
    if (lot->start < lot->end) DCP_TRY(add_lot(d, lot, dcp_ceil_div(d->light, d->board->count)));
  DCP_TRY(dcp_sort_by(d->runs.items, d->runs.count, sizeof(run), run_key));
  DCP_TRY(DCP_PUSH(&d->arena, d->runs, (run){0}));
  for (run *r = d->runs.items; r + 1 < d->runs.items + d->runs.count; r++) {
    r[1].tokens_before = r->tokens_before + r->lot.end - r->lot.start;
    r[1].work_before = r->work_before + work_of(d, &r->lot, r->lot.start, r->lot.end);
  }
  return DCP_OK;
}

static const run *run_at(const dealer *d, int64_t position) {
  const run *r = d->runs.items;
  for (int64_t count = d->runs.count; count > 1; count -= count / 2)
    r += r[count / 2].tokens_before <= position ? count / 2 : 0;
  return r;
}

static double work_between(const dealer *d, int64_t from, int64_t to) {
  if (from == to) return 0;
  const run *first = run_at(d, from), *last = run_at(d, to - 1);
  const int64_t end = first->lot.end - (from - first->tokens_before),
                start = last->lot.end - (to - last->tokens_before);
  if (first == last) return work_of(d, &first->lot, start, end);
  return work_of(d, &first->lot, first->lot.start, end) + last->work_before - first[1].work_before +
         work_of(d, &last->lot, start, last->lot.end);
}

static double mix_work(const dealer *d, int64_t quota, int64_t heavy) {
  return work_between(d, d->heavy, d->heavy + heavy) + work_between(d, d->light - (quota - heavy), d->light);
}

/* How many tokens to take from the heavy end. A mix that spares a cut wins if it is within `slack`. */
static int64_t choose_mix(const dealer *d, int64_t quota, double target, double slack) {
  const bool rising = mix_work(d, quota, 0) <= mix_work(d, quota, quota);
  int64_t low = 0, high = quota;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if ((mix_work(d, quota, middle) < target) == rising)
      low = middle + 1;
    else
      high = middle;
  }
  const int64_t light_start = d->light - quota;
  const run *a = run_at(d, dcp_min(d->heavy + low, d->light - 1)),
            *b = run_at(d, dcp_min(light_start + low, d->light - 1));
  const int64_t neat[] = {quota,
                          0,
                          a->tokens_before - d->heavy,
                          a[1].tokens_before - d->heavy,
                          b->tokens_before - light_start,
                          b[1].tokens_before - light_start};
  for (int i = 0; i < DCP_COUNT(neat); i++) {
    if (neat[i] < 0 || neat[i] > quota) continue;
    const double miss = mix_work(d, quota, neat[i]) - target;
    if (miss <= slack && miss >= -slack) return neat[i];
  }
  return low;
}

static dcp_status give(const dealer *d, int64_t from, int64_t to, int32_t group, dcp_arena *arena,
                       dcp_portions *out) {
  for (const run *r = run_at(d, from); from < to && r->tokens_before < to; r++) {
    dcp_portion portion = {r->lot, group};
    portion.lot.start = r->lot.end - (int32_t)(dcp_min(to, r[1].tokens_before) - r->tokens_before);
    portion.lot.end = r->lot.end - (int32_t)dcp_max(from - r->tokens_before, 0);
    DCP_TRY(DCP_PUSH(arena, *out, portion));
  }
  return DCP_OK;
}

static dcp_status deal_line(dealer *d, dcp_arena *arena, dcp_portions *out) {
  const dcp_board *board = d->board;
  const dcp_problem *p = board->sketches->problem;
  const double tile_work = p->cluster.tile_seconds / (p->op.heads * p->pair_seconds[DCP_FORWARD]);
  int64_t devices = 0;
  for (int32_t g = 0; g < board->count; g++) devices += board->groups[g].devices;
  for (int32_t g = 0; g < board->count; devices -= board->groups[g++].devices) {
    const int64_t quota = board->groups[g].quota;
    if (quota == 0) continue;
    const double target = work_between(d, d->heavy, d->light) * board->groups[g].devices / (double)devices;
    const bool mixes = d->order != DCP_DEAL_IN_LINE && quota < d->light - d->heavy;
    const int64_t heavy = mixes ? choose_mix(d, quota, target, 0.002 * target + tile_work) : quota;
    DCP_TRY(give(d, d->heavy, d->heavy + heavy, g, arena, out));
    DCP_TRY(give(d, d->light - (quota - heavy), d->light, g, arena, out));
    d->heavy += heavy;
    d->light -= quota - heavy;
  }
  return DCP_OK;
}

dcp_status dcp_deal(const dcp_board *board, const dcp_lot *lots, int64_t count, dcp_deal_order order,
                    dcp_arena *arena, dcp_portions *portions) {
  dealer d = {.board = board, .order = order};
  dcp_status status = lay_line(&d, lots, count);
  if (status == DCP_OK) status = deal_line(&d, arena, portions);
  dcp_arena_clear(&d.arena);
  return status;
}
