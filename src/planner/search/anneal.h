/* Simulated annealing of the pieces on one level. */
#ifndef DCP_PLANNER_SEARCH_ANNEAL_H
#define DCP_PLANNER_SEARCH_ANNEAL_H

#include "planner/search/level.h"

typedef struct dcp_annealing {
  uint64_t seed;
  int64_t steps;  /* of work, and not of the clock; with 0 the pieces are only estimated */
  double skipped; /* 0 to 1: the share of the cooling that is left out, to keep closer to the start */
} dcp_annealing;

/* Improves pieces that cover some sequences, in batch order, within the limits on tokens. If they change, the
 * new list is in `arena`, and the old one stays as it was. */
dcp_status dcp_anneal(const dcp_level *level, dcp_annealing annealing, dcp_arena *arena, dcp_pieces *pieces,
                      dcp_estimate *estimate);

#endif
