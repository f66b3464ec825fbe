/* The placement of "auto": a search among nodes, and then one inside each. The devices of a single node are
 * searched as if each were a node.
 *
 *   summary.c    a mask in few slices
 *   start.c      first solutions
 *   anneal.c     improves one, with moves.c, state.c, loads.c and objective.c
 *   search.c     chooses which solutions to improve
 *   devices.c    from nodes to devices, with jobs.c */
#ifndef DCP_PLANNER_SEARCH_SEARCH_H
#define DCP_PLANNER_SEARCH_SEARCH_H

#include "planner/placement.h"
#include "planner/search/level.h"

enum { DCP_MAX_SOLUTIONS = 3 };

typedef struct dcp_solution {
  dcp_pieces pieces;
  dcp_estimate estimate;
} dcp_solution;

/* What the search among nodes found. */
typedef struct dcp_search_result {
  dcp_arena arena;
  dcp_level level;
  int count;
  dcp_solution best[DCP_MAX_SOLUTIONS]; /* the most promising first */
} dcp_search_result;

/* If it `prices_tokens`, it moves them only where that is worth its cost; all nodes must then have one size.
 * Clear `result->arena` afterwards, also if this fails. */
dcp_status dcp_search(const dcp_summaries *summaries, bool prices_tokens, dcp_search_result *result,
                      dcp_error *error);

/* Turns the pieces of groups into the tokens of their devices, and into tiles for the first mask. A group has
 * consecutive devices in the topology's `by_node`. */
dcp_status dcp_place_on_devices(const dcp_level *level, const dcp_solution *solution,
                                dcp_placement *placement);

#endif
