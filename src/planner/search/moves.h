/* The random moves of the annealing. */
#ifndef DCP_PLANNER_SEARCH_MOVES_H
#define DCP_PLANNER_SEARCH_MOVES_H

#include "core/random.h"
#include "planner/search/state.h"

/* The move may have no handovers. */
void dcp_draw_move(const dcp_search_state *state, dcp_random *random, dcp_move *move);

/* A move that takes tokens from `group`, which has too many, to one that has room. */
void dcp_draw_repair(const dcp_search_state *state, dcp_random *random, int32_t group, dcp_move *move);

/* Multiplies the tokens that a move hands over. A negative factor turns it round, which only works if each
 * handover shifts a cut. False if there is no such move. */
bool dcp_scale_move(dcp_move *move, double factor);

#endif
