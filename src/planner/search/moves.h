/* The random moves of the annealing. Each leaves a draft in the ledger, which may be empty. */
#ifndef DCP_PLANNER_SEARCH_MOVES_H
#define DCP_PLANNER_SEARCH_MOVES_H

#include "core/random.h"
#include "planner/search/ledger.h"

/* With probability `exact`, each group keeps its number of tokens. */
dcp_status dcp_move_at_random(dcp_ledger *ledger, dcp_random *random, double exact);

/* Moves tokens from a group that has too many to one that has room. Never empty. */
dcp_status dcp_move_excess(dcp_ledger *ledger, dcp_random *random, int32_t group);

#endif
