/* The loads that the pieces of one sequence put on the groups. This is the search's inner loop, so it works
 * on four pieces at a time, in floats. */
#ifndef DCP_PLANNER_SEARCH_LOADS_H
#define DCP_PLANNER_SEARCH_LOADS_H

#include "core/lanes.h"
#include "planner/search/level.h"

enum {
  DCP_FORWARD_IN,
  DCP_FORWARD_OUT,
  DCP_BACKWARD_IN,
  DCP_BACKWARD_OUT,
  DCP_WORK,
  DCP_TOKENS,
  DCP_LOAD_KINDS
};

/* Of one group under one mask. All kinds are in seconds, but for the tokens, which only the first mask has.
 */
typedef union dcp_load {
  float of[2 * DCP_LANES]; /* by kind */
  dcp_lanes lanes[2];
} dcp_load;

/* An account holds the load of one group under one mask. Its index is mask * groups + group. */
typedef struct dcp_charge {
  dcp_load load;
  int32_t account;
} dcp_charge;

typedef DCP_LIST(dcp_charge) dcp_charges;

/* Four pieces. */
typedef struct dcp_piece_lanes {
  dcp_lanes start, end, owner;
  dcp_lanes work, lent; /* of the side that is being counted: pairs of one head, and tokens */
  dcp_lanes borrowers;  /* its rows that read from other pieces, once for each slice */
} dcp_piece_lanes;

/* Tokens [start, end) that a team reads. */
typedef struct dcp_team_read {
  float start, end;
  int32_t team;
} dcp_team_read;

/* Rates, and room to work in. */
typedef struct dcp_load_counter {
  dcp_arena *arena;
  const dcp_level *level;
  dcp_lanes borrowing[2], lending[2]; /* by side: the link loads of one token */
  float *work_seconds;                /* by group: of one pair of all heads, in both passes */
  float borrower_pairs; /* the cost of a row that is loaded again, once what it borrows has come */
  int32_t *charge_of;   /* by group; -1 between uses */
  float *read_to;       /* by team: it has all that it needs before this token; 0 between uses */
  DCP_LIST(dcp_piece_lanes) pieces;
  DCP_LIST(dcp_team_read) reads;
  int64_t steps; /* of work done so far */
} dcp_load_counter;

dcp_status dcp_load_counter_init(dcp_load_counter *counter, const dcp_level *level, dcp_arena *arena);

/* Replaces `charges` with those of a sequence. Its pieces are sorted, and cover it. */
dcp_status dcp_count_loads(dcp_load_counter *counter, const dcp_pieces *pieces, dcp_charges *charges);

static inline void dcp_load_add(dcp_load *sum, const dcp_load *load, float sign) {
  for (int i = 0; i < 2; i++) sum->lanes[i] += sign * load->lanes[i];
}

#endif
