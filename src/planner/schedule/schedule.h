/* From a placement to instructions.
 *
 * A pass is a series of rounds. In round r a device merges and packs, launches its messages, computes
 * stage r while they travel, and waits. So rows fetched in round r can be used or passed on from round
 * r + 1, and a result of stage r can leave in round r + 1.
 *
 *   dcp_schedule_begin   cuts the tiles into cells and makes a home for every row
 *   a router             adds a holding for each copy of rows on another device
 *   dcp_schedule_build   binds cells to holdings, gives them stages, and writes the instructions */
#ifndef DCP_PLANNER_SCHEDULE_SCHEDULE_H
#define DCP_PLANNER_SCHEDULE_SCHEDULE_H

#include "planner/placement.h"

enum { DCP_NO_HOLDING = -1 };

/* Tokens [start, end) of one span, for some heads of one side, on one device. Those on the span's own
 * device are homes. Any other lies within its source and its sink, and is disjoint from the others that
 * have the same home and device. */
typedef struct dcp_holding {
  int32_t home, span, device, start, end;
  int16_t side, head, heads;
  int32_t source, fetch_round; /* where its rows come from, and when */
  int32_t stage;               /* the first that may use it */
  int32_t sink, return_round;  /* where its partial results go, and when at the earliest */
} dcp_holding;

/* A tight slice in the sequence's positions, whose `queries` and `keys` are holdings. */
typedef struct dcp_cell {
  dcp_tile tile;
  int32_t device, stage;
} dcp_cell;

typedef DCP_LIST(dcp_cell) dcp_cells;

typedef struct dcp_schedule {
  dcp_arena arena;
  const dcp_problem *problem;
  const dcp_placement *placement;
  dcp_error *error;
  DCP_LIST(dcp_holding) holdings; /* the first `homes` are the homes, in the order of their spans */
  int64_t homes;
  dcp_cells cells; /* on homes */
} dcp_schedule;

/* Clear `schedule->arena` afterwards, also if this fails. */
dcp_status dcp_schedule_begin(dcp_schedule *schedule, const dcp_problem *problem,
                              const dcp_placement *placement, dcp_error *error);

/* Adds a holding of rows [start, end) of `source`, fetched in `round`. Its results go back the same way. */
dcp_status dcp_schedule_hold(dcp_schedule *schedule, int64_t source, int32_t device, int64_t start,
                             int64_t end, int64_t round);

/* Makes a plan that lacks only its batch, names and hash. With `spread`, cells that need no transfer fill the
 * stages in which a device would wait; without, they run first. */
dcp_status dcp_schedule_build(dcp_schedule *schedule, bool spread, dcp_plan **plan);

dcp_status dcp_schedule_too_large(dcp_error *error);

static inline int32_t dcp_cell_holding(const dcp_cell *cell, int side) {
  return side == DCP_QUERIES ? cell->tile.queries : cell->tile.keys;
}

static inline double dcp_cell_seconds(const dcp_schedule *s, int pass, const dcp_cell *cell) {
  return dcp_tile_seconds(s->problem, pass, &cell->tile, s->holdings.items[cell->tile.queries].heads);
}

static inline dcp_tile dcp_tile_of(int64_t queries, int64_t keys, const dcp_slice *s) {
  return (dcp_tile){(int32_t)queries, (int32_t)keys,  (int32_t)s->q0, (int32_t)s->q1,
                    (int32_t)s->k0,   (int32_t)s->k1, (int32_t)s->lo, (int32_t)s->hi};
}

#endif
