/* A cell that needs a transfer runs as soon as its rows are there. The others are free, and are poured
 * into each device's rounds so that all devices reach the end of a round at about the same time. */
#include "planner/schedule/stages.h"

#include "core/sort.h"

enum { ROW_GRAIN = 64 }; /* free cells are cut at multiples of this, which kernels run well */

typedef struct pourer {
  const dcp_schedule *schedule;
  dcp_stages *stages;
  double *length; /* [rounds] how long a round lasts without free cells */
  bool *talks;    /* [devices][rounds] whether the device has messages */
  double *busy, *room; /* [rounds] of the current device */
} pourer;

static bool is_free(const dcp_schedule *s, const dcp_cell *cell) {
  return cell->tile.queries < s->homes && cell->tile.keys < s->homes;
}

static void wait_for_cell(dcp_stages *st, const dcp_cell *cell) {
  for (int side = 0; side < 2; side++) {
    int32_t *done = &st->done[dcp_cell_holding(cell, side)];
    *done = (int32_t)dcp_max(*done, cell->stage + 1);
  }
}

/* A result leaves after its last cell, and after all that flow into it have arrived. */
static dcp_status time_results(const dcp_schedule *s, const dcp_cells *bound, dcp_stages *st) {
  const dcp_holding *holdings = s->holdings.items;
  int32_t *awaited;
  DCP_TRY(DCP_NEW(&st->arena, st->done, s->holdings.count));
  DCP_TRY(DCP_NEW(&st->arena, awaited, s->holdings.count));
  for (int64_t i = s->homes; i < s->holdings.count; i++) {
    st->done[i] = (int32_t)dcp_max(holdings[i].return_round, holdings[i].stage + 1);
    st->rounds = (int32_t)dcp_max(st->rounds, holdings[i].stage);
    awaited[holdings[i].sink]++;
  }
  DCP_EACH(cell, *bound) {
    wait_for_cell(st, cell);
    st->rounds = (int32_t)dcp_max(st->rounds, cell->stage);
  }
  for (int64_t i = s->homes; i < s->holdings.count; i++)
    for (int64_t h = i; h >= s->homes && awaited[h] == 0 && dcp_has_results(st->pass, &holdings[h]);) {
      const int32_t sink = holdings[h].sink;
      st->done[sink] = (int32_t)dcp_max(st->done[sink], st->done[h] + 1);
      st->rounds = (int32_t)dcp_max(st->rounds, st->done[h]);
      awaited[h] = -1;
      awaited[sink]--;
      h = sink;
    }
  st->rounds += 2;
  return DCP_OK;
}

/* `links` is [rounds][2]: the seconds of the mean link inside nodes, and between them. */
static void count_message(pourer *p, double *links, int32_t a, int32_t b, int64_t round, double bytes) {
  const dcp_problem *problem = p->schedule->problem;
  const bool far = problem->node_of[a] != problem->node_of[b];
  double *link = &links[2 * round + far];
  if (*link == 0) *link = dcp_link_latency(&problem->cluster, far);
  *link += dcp_link_seconds(&problem->cluster, far, bytes) / (far ? problem->nodes : problem->devices);
  p->talks[(int64_t)a * p->stages->rounds + round] = p->talks[(int64_t)b * p->stages->rounds + round] = true;
}

/* Adds up one device's cells into `busy`, and returns the seconds of the free ones. */
static double sum_device(pourer *p, const dcp_cell *cells, int64_t count) {
  double spare = 0;
  memset(p->busy, 0, (size_t)p->stages->rounds * sizeof *p->busy);
  for (const dcp_cell *c = cells; c < cells + count; c++)
    *(is_free(p->schedule, c) ? &spare : &p->busy[c->stage]) += dcp_cell_seconds(p->schedule, p->stages->pass, c);
  return spare;
}

static int64_t device_run(const dcp_cells *cells, int64_t first) {
  int64_t end = first;
  while (end < cells->count && cells->items[end].device == cells->items[first].device) end++;
  return end - first;
}

static dcp_status measure_rounds(pourer *p, const dcp_cells *bound) {
  const dcp_schedule *s = p->schedule;
  dcp_stages *st = p->stages;
  double *links;
  DCP_TRY(DCP_NEW(&st->arena, links, 2 * (int64_t)st->rounds));
  for (int64_t i = s->homes; i < s->holdings.count; i++) {
    const dcp_holding *h = &s->holdings.items[i];
    const double rows = (double)(h->end - h->start) * h->heads;
    count_message(p, links, h->device, s->holdings.items[h->source].device, h->fetch_round,
                  rows * s->problem->fetch_bytes[st->pass][h->side]);
    if (dcp_has_results(st->pass, h))
      count_message(p, links, h->device, s->holdings.items[h->sink].device, st->done[i],
                    rows * s->problem->return_bytes[st->pass][h->side]);
  }
  for (int64_t r = 0; r < st->rounds; r++) p->length[r] = dcp_fmax(links[2 * r], links[2 * r + 1]);
  for (int64_t first = 0, count; first < bound->count; first += count) {
    count = device_run(bound, first);
    sum_device(p, bound->items + first, count);
    for (int32_t r = 0; r < st->rounds; r++) p->length[r] = dcp_fmax(p->length[r], p->busy[r]);
  }
  return DCP_OK;
}

/* Sets `room` to the seconds of free cells that each stage should take, `spare` in all. A round in which the
 * device has no messages counts as part of the next one that has. */
static void level(pourer *p, int32_t device, double spare) {
  const int32_t rounds = p->stages->rounds;
  const bool *talks = p->talks + (int64_t)device * rounds;
  double length = 0, busy = 0;
  for (int32_t r = 0; r < rounds; r++) {
    length += p->length[r];
    busy += p->busy[r];
    p->room[r] = talks[r] ? length : 0;
    p->busy[r] = busy;
    if (talks[r]) length = busy = 0;
  }
  /* Stretch all rounds by one factor, leaving out those that are full even so. */
  double stretch = 0;
  for (bool changed = true; changed;) {
    double total = spare, width = 0;
    for (int32_t r = 0; r < rounds; r++) {
      total += p->room[r] > 0 ? p->busy[r] : 0;
      width += p->room[r];
    }
    stretch = width > 0 ? total / width : 0;
    changed = false;
    for (int32_t r = 0; r < rounds; r++)
      if (p->room[r] > 0 && stretch * p->room[r] < p->busy[r]) {
        p->room[r] = 0;
        changed = true;
      }
  }
  for (int32_t r = 0; r < rounds; r++) p->room[r] = p->room[r] > 0 ? stretch * p->room[r] - p->busy[r] : 0;
}

static dcp_cell cell_rows(const dcp_cell *cell, int64_t q0, int64_t q1) {
  const dcp_slice whole = dcp_tile_slice(&cell->tile);
  dcp_slice part;
  dcp_slice_rows(&whole, q0, q1, &part);
  return (dcp_cell){dcp_tile_of(cell->tile.queries, cell->tile.keys, &part), cell->device, cell->stage};
}

/* How many of a cell's first rows fit in `seconds`. */
static int64_t rows_within(const pourer *p, const dcp_cell *cell, double seconds) {
  int64_t low = 0, high = (cell->tile.q1 - cell->tile.q0) / ROW_GRAIN - 1;
  while (low < high) {
    const int64_t middle = (low + high + 1) / 2;
    const dcp_cell head = cell_rows(cell, cell->tile.q0, cell->tile.q0 + middle * ROW_GRAIN);
    if (dcp_cell_seconds(p->schedule, p->stages->pass, &head) <= seconds)
      low = middle;
    else
      high = middle - 1;
  }
  return low * ROW_GRAIN;
}

static int32_t next_room(const pourer *p, int32_t after) {
  do after++;
  while (after < p->stages->rounds && p->room[after] <= 0);
  return after;
}

static dcp_status pour_device(pourer *p, const dcp_cell *cells, int64_t count) {
  dcp_stages *st = p->stages;
  const double dust = 2 * p->schedule->problem->cluster.launch_seconds;
  level(p, cells->device, sum_device(p, cells, count));
  int32_t stage = next_room(p, -1) % st->rounds, next = next_room(p, stage);
  double left = p->room[stage];
  for (const dcp_cell *c = cells; c < cells + count; c++) {
    dcp_cell cell = *c;
    while (is_free(p->schedule, c)) {
      const double seconds = dcp_cell_seconds(p->schedule, st->pass, &cell);
      cell.stage = stage;
      const int64_t rows = next < st->rounds && left > dust && seconds > left + dust ? rows_within(p, &cell, left) : 0;
      if (rows > 0) {
        const dcp_cell head = cell_rows(&cell, cell.tile.q0, cell.tile.q0 + rows);
        DCP_TRY(DCP_PUSH(&st->arena, st->cells, head));
        left -= dcp_cell_seconds(p->schedule, st->pass, &head);
        cell = cell_rows(&cell, cell.tile.q0 + rows, cell.tile.q1);
      } else if (next == st->rounds || seconds <= left + dcp_fmin(left, dust)) {
        left -= seconds;
        break;
      }
      stage = next;
      next = next_room(p, stage);
      left += p->room[stage];
    }
    wait_for_cell(st, &cell);
    DCP_TRY(DCP_PUSH(&st->arena, st->cells, cell));
  }
  return DCP_OK;
}

static dcp_status pour(const dcp_schedule *s, const dcp_cells *bound, dcp_stages *st) {
  pourer p = {.schedule = s, .stages = st};
  DCP_TRY(DCP_NEW(&st->arena, p.length, st->rounds));
  DCP_TRY(DCP_NEW(&st->arena, p.busy, st->rounds));
  DCP_TRY(DCP_NEW(&st->arena, p.room, st->rounds));
  DCP_TRY(DCP_NEW(&st->arena, p.talks, (int64_t)s->problem->devices * st->rounds));
  DCP_TRY(measure_rounds(&p, bound));
  for (int64_t first = 0, count; first < bound->count; first += count) {
    count = device_run(bound, first);
    DCP_TRY(pour_device(&p, bound->items + first, count));
  }
  return DCP_OK;
}

static uint64_t cell_stage(const void *item) { return (uint64_t)((const dcp_cell *)item)->stage; }

dcp_status dcp_stages_assign(const dcp_schedule *s, const dcp_cells *bound, bool spread, dcp_stages *st) {
  DCP_TRY(time_results(s, bound, st));
  DCP_TRY(DCP_RESERVE(&st->arena, st->cells, bound->count + 4 * (int64_t)s->problem->devices));
  if (spread)
    DCP_TRY(pour(s, bound, st));
  else
    DCP_EACH(cell, *bound) st->cells.items[st->cells.count++] = *cell;
  for (int64_t first = 0, count; first < st->cells.count; first += count) {
    count = device_run(&st->cells, first);
    DCP_TRY(dcp_sort_by(st->cells.items + first, count, sizeof(dcp_cell), cell_stage));
  }
  return DCP_OK;
}
