/* Predicts a pass's time by running its instructions on a model of the cluster. */
#ifndef DCP_PLANNER_COST_SIMULATE_H
#define DCP_PLANNER_COST_SIMULATE_H

#include "planner/problem.h"

dcp_status dcp_simulate(const dcp_problem *problem, const dcp_plan *plan, int pass, double *seconds);

#endif
