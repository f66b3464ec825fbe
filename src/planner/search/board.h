/* One level of the search: groups, which are nodes or devices, and the pieces of sequences that they get. */
#ifndef DCP_PLANNER_SEARCH_BOARD_H
#define DCP_PLANNER_SEARCH_BOARD_H

#include "planner/search/sketch.h"

/* Tokens [start, end) lie with `owner`. Their ordinary rows are computed by `worker`; or, if the sequence's
 * `fan` is above 1, by the aligned team of `fan` groups that includes it, each taking some of the heads. */
typedef struct dcp_piece {
  int32_t sequence, start, end;
  int16_t owner, worker, fan;
} dcp_piece;

typedef DCP_LIST(dcp_piece) dcp_pieces;

static inline uint64_t dcp_piece_order(const void *item) {
  const dcp_piece *p = item;
  return (uint64_t)p->sequence << 32 | (uint64_t)p->start;
}

typedef struct dcp_group {
  int32_t devices;
  int64_t quota, most_tokens;
  double work; /* that it has besides the pieces, under the first mask */
} dcp_group;

/* The seconds of compute over both passes, and of transfer in each. */
typedef struct dcp_strain {
  double of[3];
} dcp_strain;

typedef struct dcp_outcome {
  double seconds;
  dcp_strain most[DCP_MAX_MASKS]; /* over the groups */
} dcp_outcome;

typedef struct dcp_board {
  const dcp_sketches *sketches;
  int32_t count; /* as an owner and a worker, it means a group that is not on the board */
  const dcp_group *groups;
  bool between_nodes;
  bool fixed_owners;
  dcp_strain floor[DCP_MAX_MASKS]; /* what takes this long elsewhere need not be shorter here */
} dcp_board;

typedef enum dcp_deal_order {
  DCP_DEAL_BY_DENSITY,  /* the heaviest tokens meet the lightest */
  DCP_DEAL_BY_SEQUENCE, /* a sequence's heavy tokens meet its own light ones, as in zigzag */
  DCP_DEAL_IN_LINE,     /* consecutive tokens, whatever their work */
  DCP_DEAL_ORDERS
} dcp_deal_order;

/* Tokens to be dealt. `share` of the work of their ordinary rows stays with them. */
typedef struct dcp_lot {
  int32_t sequence, start, end;
  int32_t tag; /* the caller's */
  double share;
} dcp_lot;

typedef struct dcp_portion {
  dcp_lot lot;
  int32_t group;
} dcp_portion;

typedef DCP_LIST(dcp_portion) dcp_portions;

/* Gives each group its quota of the lots' tokens, with work in proportion to its devices and with few cuts.
 * Appends to `portions`, which grows in `arena`. */
dcp_status dcp_deal(const dcp_board *board, const dcp_lot *lots, int64_t count, dcp_deal_order order,
                    dcp_arena *arena, dcp_portions *portions);

typedef struct dcp_annealing {
  uint64_t seed;
  int64_t steps; /* about ten nanoseconds each; with 0 the pieces are only timed */
  double heat;   /* 1 lets the start be forgotten, and less keeps closer to it */
} dcp_annealing;

/* Improves pieces that cover some sequences, in batch order, within the limits on tokens. */
dcp_status dcp_anneal(const dcp_board *board, dcp_annealing annealing, dcp_arena *arena, dcp_pieces *pieces,
                      dcp_outcome *outcome);

/* Whether teams of this many groups can share the heads evenly. */
static inline bool dcp_fan_fits(const dcp_board *board, int32_t fan) {
  const dcp_operator *op = &board->sketches->problem->op;
  return board->count % fan == 0 && op->heads % fan == 0 &&
         (op->kv_heads % fan == 0 || fan % op->kv_heads == 0);
}

#endif
