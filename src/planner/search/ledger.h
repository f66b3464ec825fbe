/* The state of the annealing: each sequence's pieces, the loads that they cause, and the time of it all.
 *
 * A move is drafted by painting ranges of tokens, then priced, and then committed or dropped. Pricing looks
 * only at the sequences and groups that the move touches. */
#ifndef DCP_PLANNER_SEARCH_LEDGER_H
#define DCP_PLANNER_SEARCH_LEDGER_H

#include "planner/search/board.h"

enum { DCP_MOST_DRAFTS = 5 };

/* Of a group under one mask: pairs of one head, and tokens of all heads by side. */
typedef struct dcp_load {
  double work, borrowed[2], lent[2];
} dcp_load;

typedef struct dcp_share {
  dcp_load load;
  int32_t slot; /* mask * groups + group */
} dcp_share;

/* One sequence. */
typedef struct dcp_line {
  dcp_pieces pieces;
  DCP_LIST(dcp_share) shares;
} dcp_line;

typedef DCP_LIST(int32_t) dcp_indices;

typedef struct dcp_slot {
  dcp_load load, trial;
  dcp_strain power, trial_power; /* the strain over the mask's scale, to the power of the norm */
  bool touched;
} dcp_slot;

typedef struct dcp_ledger {
  dcp_arena arena;
  const dcp_board *board;
  const dcp_problem *problem;
  DCP_LIST(dcp_line) lines; /* the sequences that may change */
  dcp_indices *lines_of;    /* by group: those on which it works */
  int64_t *tokens;          /* by group */
  int64_t cuts;
  dcp_slot *slots;
  dcp_strain scale[DCP_MAX_MASKS], sums[DCP_MAX_MASKS];
  int squarings;      /* the norm that stands in for the maximum has the power 2 ^ squarings */
  double token_price; /* seconds per token of excess */
  double cost;
  int64_t steps; /* of work done so far */

  /* The move in hand. */
  int drafts;
  int32_t drafted[DCP_MOST_DRAFTS];
  dcp_line draft[DCP_MOST_DRAFTS];
  dcp_indices touched;
  struct dcp_token_move {
    int32_t from, to, tokens;
  } moved[DCP_MOST_DRAFTS];
  int moves;

  /* For weighing a line; zero between uses. */
  struct dcp_tally {
    dcp_load load;
    int64_t read_to;
    bool used;
  } * tallies; /* by group */
  dcp_indices tallied;
  double work_seconds, forward_share, tile_work, piece_price, overlap_share;
  double volume_price[2];                           /* by side, per token */
  double fetch_seconds[2][2], return_seconds[2][2]; /* by pass and side, per token */
} dcp_ledger;

/* Sequences shorter than `least_length` count in the loads, but get no line. Clear `arena` afterwards. */
dcp_status dcp_ledger_open(dcp_ledger *ledger, const dcp_board *board, const dcp_pieces *pieces,
                           int64_t least_length);

/* Sets the norm and the price, and works out `cost` afresh. The outcome has true maxima. */
dcp_outcome dcp_ledger_retune(dcp_ledger *ledger, int squarings, double token_price);

/* Gives a range that lies within one piece the owner and the worker of `paint`. */
dcp_status dcp_ledger_paint(dcp_ledger *ledger, int32_t line, dcp_piece paint);
dcp_status dcp_ledger_set_fan(dcp_ledger *ledger, int32_t line, int32_t fan);

/* What the move changes in the price of excess tokens and of pieces. This is cheap. */
double dcp_ledger_surcharge(const dcp_ledger *ledger);
/* What it changes in the smoothed time. */
dcp_status dcp_ledger_weigh(dcp_ledger *ledger, double *change);
/* Only after weighing. */
dcp_status dcp_ledger_commit(dcp_ledger *ledger);
void dcp_ledger_drop(dcp_ledger *ledger);

/* How many tokens a group holds beyond its limit; negative if it has room. */
static inline int64_t dcp_ledger_over(const dcp_ledger *l, int32_t group) {
  return l->tokens[group] - l->board->groups[group].most_tokens;
}

#endif
