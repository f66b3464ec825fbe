/* The placement of "auto": a search among nodes, and then one inside each. One node's devices are
 * searched as if each were a node. */
#ifndef DCP_PLANNER_SEARCH_SEARCH_H
#define DCP_PLANNER_SEARCH_SEARCH_H

#include "planner/placement.h"
#include "planner/search/board.h"

enum { DCP_MOST_PLACEMENTS = 2 };

/* Fills and seals some placements, the most promising first. Their tiles are for the first mask. */
dcp_status dcp_search(const dcp_sketches *sketches, dcp_placement placements[DCP_MOST_PLACEMENTS], int *count,
                      dcp_error *error);

/* Turns the pieces of groups into the tokens and tiles of their devices. Groups have consecutive devices in
 * the problem's by_node. */
dcp_status dcp_place_on_devices(const dcp_board *board, const dcp_pieces *pieces, const dcp_outcome *outcome,
                                dcp_placement *placement);

#endif
