/* The state of the annealing: each sequence's pieces, and the loads that they cause. Trying a move looks only
 * at the sequences and groups that it touches, and changes nothing until it is committed. */
#ifndef DCP_PLANNER_SEARCH_STATE_H
#define DCP_PLANNER_SEARCH_STATE_H

#include "planner/search/objective.h"

enum { DCP_MAX_HANDOVERS = 4, DCP_ALL_WORKERS = -2 };

/* A sequence that the search may change. */
typedef struct dcp_movable {
  dcp_pieces pieces; /* sorted; neighbours differ in their owner or their worker */
  dcp_charges charges;
} dcp_movable;

/* Some tokens at one end of a piece go to the group `to`, or in equal parts to DCP_ALL_WORKERS of the
 * sequence. */
typedef struct dcp_handover {
  dcp_movable *sequence;
  const dcp_piece *piece;
  int32_t tokens, to;
  bool front;
} dcp_handover;

typedef struct dcp_move {
  int count;
  dcp_handover handovers[DCP_MAX_HANDOVERS]; /* from different pieces */
  bool keeps_owners;                         /* only the work moves */
  int32_t head_groups;                       /* if not 0, the sequences are split by heads afresh */
} dcp_move;

/* What a move would do to the cost, in seconds. */
typedef struct dcp_trial {
  double cost;
  double slope, curvature; /* with the tokens of its handovers times x, about x * (slope + x * curvature) */
} dcp_trial;

typedef DCP_LIST(int32_t) dcp_indices;

typedef struct dcp_search_state {
  dcp_arena arena;
  const dcp_level *level;
  dcp_load_counter counter;
  dcp_objective objective;
  DCP_LIST(dcp_movable) sequences; /* in batch order */
  dcp_indices *sequences_of;       /* by group: those on which it works */
  int64_t *tokens;                 /* by group */
  int64_t cuts;

  /* The latest trial. */
  int drafts;
  dcp_movable *drafted[DCP_MAX_HANDOVERS], draft[DCP_MAX_HANDOVERS];
  dcp_indices changed; /* accounts */
  uint8_t *marks;      /* by group; zero between uses */
} dcp_search_state;

/* Sequences shorter than `min_length` count in the loads, but stay as they are. Clear `state->arena`
 * afterwards, also if this fails. */
dcp_status dcp_state_init(dcp_search_state *state, const dcp_level *level, const dcp_pieces *pieces,
                          int64_t min_length);

dcp_status dcp_state_try(dcp_search_state *state, const dcp_move *move, dcp_trial *trial);

/* Makes the move that was tried last. */
dcp_status dcp_state_commit(dcp_search_state *state);

/* How many tokens a group holds beyond its limit; negative if it has room. */
static inline int64_t dcp_surplus(const dcp_search_state *state, int32_t group) {
  return state->tokens[group] - state->level->groups[group].max_tokens;
}

#endif
