/* Plays a pass round by round. All devices aim at one length for each round, since one that ends early only
 * waits for its peers. A round lasts at least as long as its messages, and longer only while every device has
 * work to fill it. Borrowed rows go first, so that their results leave and their memory is free. Cells that
 * need no transfer fill the gaps, and some are kept to hide the last returns. */
#include "planner/schedule/stages.h"

#include "core/sort.h"
#include <math.h>

enum { ROW_GRAIN = 64 }; /* cells are cut at multiples of this, which kernels run well */
enum { BORROWED = 0, OWN = 1, NONE = -1 };

/* Cells [next, end) are still to run, and those before `ready` have their rows. */
typedef struct queue {
  int64_t next, ready, end;
  double seconds, ready_seconds;
} queue;

typedef struct worker {
  queue queues[2];
  int64_t transfers; /* that are still to come */
  int32_t talked;    /* 1 + the last round in which it had one */
  double credit;     /* seconds that it is behind the common clock */
} worker;

typedef struct player {
  const dcp_schedule *schedule;
  dcp_stages *stages;
  dcp_cell *cells; /* by device and queue */
  worker *workers;
  int32_t *awaited; /* by holding: cells and partial results that it still lacks */
  /* Each round's transfers as a chain. Transfer 2h is the fetch of holding h, and 2h + 1 its return. */
  DCP_LIST(int32_t) first_transfer;
  int32_t *next_transfer;
  double (*link_seconds)[2];              /* [devices + nodes][out, in], zero between rounds */
  int32_t round, first_stage, last_stage; /* the stages in which borrowed rows first are ready */
  int64_t cells_left;
  double pace;      /* the even share of a stage in the busiest device's borrowed work */
  double link_time; /* the longest that a round's messages have taken */
} player;

static double seconds_of(const player *p, const dcp_cell *c) {
  return dcp_cell_seconds(p->schedule, p->stages->pass, c);
}

/* ---- Transfers ---- */

static dcp_status book(player *p, int32_t transfer, int32_t round) {
  DCP_TRY(DCP_RESERVE(&p->stages->arena, p->first_transfer, (int64_t)round + 1));
  while (p->first_transfer.count <= round) DCP_TRY(DCP_PUSH(&p->stages->arena, p->first_transfer, NONE));
  p->next_transfer[transfer] = p->first_transfer.items[round];
  p->first_transfer.items[round] = transfer;
  return DCP_OK;
}

/* A holding that lacks nothing more sends its result on, which may complete its sink. */
static dcp_status deliver(player *p, int32_t holding, int32_t round) {
  const dcp_schedule *s = p->schedule;
  int32_t *done = p->stages->done;
  for (;; round = done[holding] + 1, holding = s->holdings.items[holding].sink) {
    done[holding] = (int32_t)dcp_max(done[holding], round);
    if (--p->awaited[holding] > 0 || holding < s->homes ||
        !dcp_has_results(p->stages->pass, &s->holdings.items[holding]))
      return DCP_OK;
    DCP_TRY(book(p, 2 * holding + 1, done[holding]));
  }
}

/* Notes who talks in this round, and returns how long that takes. */
static double run_transfers(player *p) {
  const dcp_problem *problem = p->schedule->problem;
  const dcp_holding *holdings = p->schedule->holdings.items;
  double longest = 0;
  for (int32_t t = p->round < p->first_transfer.count ? p->first_transfer.items[p->round] : NONE; t != NONE;
       t = p->next_transfer[t]) {
    const dcp_holding *h = &holdings[t / 2];
    const int32_t ends[2] = {t % 2 ? h->device : holdings[h->source].device,
                             t % 2 ? holdings[h->sink].device : h->device};
    const bool far = problem->node_of[ends[0]] != problem->node_of[ends[1]];
    const double bytes = (t % 2 ? problem->return_bytes : problem->fetch_bytes)[p->stages->pass][h->side] *
                         (h->end - h->start) * h->heads;
    for (int way = 0; way < 2; way++) {
      double *link = &p->link_seconds[dcp_link_of(problem, ends[way], far)][way];
      *link += dcp_link_seconds(&problem->cluster, far, bytes);
      longest = dcp_fmax(longest, *link + dcp_link_latency(&problem->cluster, far));
      p->workers[ends[way]].transfers--;
      p->workers[ends[way]].talked = p->round + 1;
    }
  }
  memset(p->link_seconds, 0, (size_t)(problem->devices + problem->nodes) * sizeof *p->link_seconds);
  return longest;
}

/* ---- Cells ---- */

static dcp_cell cell_rows(const dcp_cell *cell, int64_t q0, int64_t q1) {
  const dcp_slice whole = dcp_tile_slice(&cell->tile);
  dcp_slice part;
  dcp_slice_rows(&whole, q0, q1, &part);
  return (dcp_cell){dcp_tile_of(cell->tile.queries, cell->tile.keys, &part), cell->device, cell->stage};
}

/* How many of a cell's first rows fit in `seconds`. */
static int64_t rows_within(const player *p, const dcp_cell *cell, double seconds) {
  int64_t low = 0, high = (cell->tile.q1 - cell->tile.q0) / ROW_GRAIN - 1;
  while (low < high) {
    const int64_t middle = (low + high + 1) / 2;
    const dcp_cell head = cell_rows(cell, cell->tile.q0, cell->tile.q0 + middle * ROW_GRAIN);
    if (seconds_of(p, &head) <= seconds)
      low = middle;
    else
      high = middle - 1;
  }
  return low * ROW_GRAIN;
}

/* Runs cells from a queue for about `*budget` seconds, and takes their time off it. To miss the budget by up
 * to `slack` is better than to cut a cell. */
static dcp_status run_cells(player *p, queue *q, double *budget, double slack) {
  while (q->next<q->ready && * budget> 0) {
    dcp_cell *cell = &p->cells[q->next], now = *cell;
    double seconds = seconds_of(p, cell), saved = seconds;
    const bool fits = seconds <= *budget + slack;
    if (!fits && *budget <= slack) break;
    const int64_t rows = fits ? 0 : rows_within(p, cell, *budget);
    if (rows > 0) {
      now = cell_rows(cell, cell->tile.q0, cell->tile.q0 + rows);
      *cell = cell_rows(cell, cell->tile.q0 + rows, cell->tile.q1);
      seconds = seconds_of(p, &now);
      saved -= seconds_of(p, cell);
    }
    now.stage = p->round;
    DCP_TRY(DCP_PUSH(&p->stages->arena, p->stages->cells, now));
    *budget -= seconds;
    q->seconds -= saved;
    q->ready_seconds -= saved;
    if (rows > 0) break;
    q->next++;
    p->cells_left--;
    for (int side = 0; side < 2; side++) DCP_TRY(deliver(p, dcp_cell_holding(&now, side), p->round + 1));
  }
  return DCP_OK;
}

static double work_left(const worker *w) { return w->queues[BORROWED].seconds + w->queues[OWN].seconds; }

/* What a device can spend of its own cells without laying bare the transfers to come. */
static double spare_seconds(const player *p, const worker *w) {
  return dcp_fmax(w->queues[OWN].seconds - 2 * p->link_time, 0);
}

static double choose_length(const player *p, double link_seconds) {
  const dcp_problem *problem = p->schedule->problem;
  const worker *const end = p->workers + problem->devices;
  double ready = 0, borrowed = 0, most = 0;
  for (const worker *w = p->workers; w < end; w++) {
    ready = dcp_fmax(ready, w->queues[BORROWED].ready_seconds);
    borrowed = dcp_fmax(borrowed, w->queues[BORROWED].seconds);
    most = dcp_fmax(most, work_left(w));
  }
  /* A backlog gets rounds of its own only if the returns that they hide outweigh their instructions. */
  if (p->round >= p->last_stage &&
      (p->link_time < 12 * problem->cluster.launch_seconds || p->round > 2 * p->last_stage))
    return dcp_fmax(link_seconds, ready);
  double length = dcp_fmin(ready, p->round < p->last_stage ? 1.1 * borrowed / (p->last_stage + 1 - p->round)
                                                           : 1.25 * p->pace);
  /* Spare work is spread and not left to the end: it then hides a link that is slower than predicted. */
  if (p->round < p->last_stage) length = dcp_fmax(length, most / (p->last_stage + 2 - p->round));
  for (const worker *w = p->workers; w < end && p->round < p->last_stage; w++)
    if (w->transfers > 0)
      length =
          dcp_fmin(length, w->queues[BORROWED].ready_seconds + spare_seconds(p, w) + most - work_left(w));
  return dcp_fmax(link_seconds, length);
}

/* `length` is infinite if cells are to run as soon as they can. */
static dcp_status run_device(player *p, worker *w, double length, double link_seconds) {
  const double slack = 2 * p->schedule->problem->cluster.launch_seconds + length / 8;
  const bool talks = w->talked == p->round + 1, unbound = w->transfers == 0 || length == INFINITY;
  double budget = unbound || p->round > 2 * p->last_stage ? INFINITY : length + w->credit;
  const double before = work_left(w);
  DCP_TRY(run_cells(p, &w->queues[BORROWED], &budget, slack));
  /* Without messages to hide, its own cells can as well wait for a round that has some. */
  const double spent = before - work_left(w);
  budget = unbound ? INFINITY
           : !talks
               ? 0
               : dcp_fmin(length + w->credit - spent, dcp_fmax(link_seconds - spent, spare_seconds(p, w)));
  DCP_TRY(run_cells(p, &w->queues[OWN], &budget, slack));
  w->credit += length - (before - work_left(w));
  if (talks) w->credit = dcp_fmin(w->credit, slack);
  return DCP_OK;
}

static dcp_status play(player *p, bool spread) {
  worker *const end = p->workers + p->schedule->problem->devices;
  for (; p->cells_left > 0; p->round++) {
    const double link_seconds = run_transfers(p);
    p->link_time = dcp_fmax(p->link_time, link_seconds);
    for (worker *w = p->workers; w < end; w++)
      for (queue *q = w->queues; q < w->queues + 2; q++)
        for (; q->ready < q->end && p->cells[q->ready].stage <= p->round; q->ready++)
          q->ready_seconds += seconds_of(p, &p->cells[q->ready]);
    const double length = spread ? choose_length(p, link_seconds) : INFINITY;
    for (worker *w = p->workers; w < end; w++) DCP_TRY(run_device(p, w, length, link_seconds));
  }
  p->stages->rounds = (int32_t)dcp_max(p->round, p->first_transfer.count) + 1;
  return DCP_OK;
}

/* ---- Setting up ---- */

static dcp_status line_up(player *p, const dcp_cells *bound) {
  DCP_TRY(DCP_NEW(&p->stages->arena, p->cells, bound->count));
  p->first_stage = INT32_MAX;
  DCP_EACH (cell, *bound) {
    const int kind = cell->stage == 0 ? OWN : BORROWED;
    queue *q = &p->workers[cell->device].queues[kind];
    if (q->end == 0) q->next = q->ready = p->cells_left;
    p->cells[p->cells_left++] = *cell;
    q->end = p->cells_left;
    q->seconds += seconds_of(p, cell);
    for (int side = 0; side < 2; side++) p->awaited[dcp_cell_holding(cell, side)]++;
    if (kind == OWN) continue;
    p->pace = dcp_fmax(p->pace, q->seconds);
    p->first_stage = (int32_t)dcp_min(p->first_stage, cell->stage);
    p->last_stage = (int32_t)dcp_max(p->last_stage, cell->stage);
  }
  p->pace /= (double)dcp_max((int64_t)p->last_stage + 1 - p->first_stage, 1);
  return DCP_OK;
}

static dcp_status book_holdings(player *p) {
  const dcp_schedule *s = p->schedule;
  for (int32_t i = (int32_t)s->homes; i < s->holdings.count; i++) {
    const dcp_holding *h = &s->holdings.items[i];
    const bool returns = dcp_has_results(p->stages->pass, h);
    p->awaited[i]++;
    p->awaited[h->sink] += returns;
    p->workers[h->device].transfers += 1 + returns;
    p->workers[s->holdings.items[h->source].device].transfers++;
    p->workers[s->holdings.items[h->sink].device].transfers += returns;
    DCP_TRY(book(p, 2 * i, h->fetch_round));
  }
  for (int32_t i = (int32_t)s->homes; i < s->holdings.count; i++)
    DCP_TRY(
        deliver(p, i, (int32_t)dcp_max(s->holdings.items[i].return_round, s->holdings.items[i].stage + 1)));
  return DCP_OK;
}

static uint64_t cell_blocks(const void *item) {
  const dcp_cell *c = item;
  return (uint64_t)c->tile.queries << 32 | (uint64_t)c->tile.keys;
}

static uint64_t cell_device(const void *item) { return (uint64_t)((const dcp_cell *)item)->device; }

static dcp_status sort_cells(dcp_cells *cells) {
  dcp_cell *c = cells->items;
  DCP_TRY(dcp_sort_by(c, cells->count, sizeof *c, cell_device));
  for (int64_t first = 0, end = 0; first < cells->count; first = end) {
    while (end < cells->count && c[end].device == c[first].device && c[end].stage == c[first].stage) end++;
    DCP_TRY(dcp_sort_by(c + first, end - first, sizeof *c, cell_blocks));
  }
  return DCP_OK;
}

dcp_status dcp_stages_assign(const dcp_schedule *s, const dcp_cells *bound, bool spread, dcp_stages *st) {
  player p = {.schedule = s, .stages = st};
  DCP_TRY(DCP_NEW(&st->arena, st->done, s->holdings.count));
  DCP_TRY(DCP_NEW(&st->arena, p.awaited, s->holdings.count));
  DCP_TRY(DCP_NEW(&st->arena, p.next_transfer, 2 * s->holdings.count));
  DCP_TRY(DCP_NEW(&st->arena, p.workers, s->problem->devices));
  DCP_TRY(DCP_NEW(&st->arena, p.link_seconds, s->problem->devices + s->problem->nodes));
  DCP_TRY(DCP_RESERVE(&st->arena, st->cells, bound->count + 8 * (int64_t)s->problem->devices));
  DCP_TRY(line_up(&p, bound));
  DCP_TRY(book_holdings(&p));
  DCP_TRY(play(&p, spread));
  return sort_cells(&st->cells);
}
