/* How fast any plan with even tokens could be: it tells how much room the search leaves. */
#ifndef DCP_PLANNER_COST_BOUND_H
#define DCP_PLANNER_COST_BOUND_H

#include "planner/problem.h"

double dcp_lower_bound(const dcp_problem *problem);

#endif
