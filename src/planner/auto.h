/* "auto" enters the placements of its search in the contest, and those of all other strategies. */
#ifndef DCP_PLANNER_AUTO_H
#define DCP_PLANNER_AUTO_H

#include "planner/contest.h"

dcp_status dcp_enter_auto(dcp_contest *contest);

#endif
