/* The description of a cluster, and what one step costs on it. */
#ifndef DCP_PLANNER_COST_CLUSTER_H
#define DCP_PLANNER_COST_CLUSTER_H

#include "core/status.h"

/* Checks the caller's cluster and fills in its defaults. */
dcp_status dcp_cluster_import(const dcp_cluster *theirs, dcp_cluster *cluster, dcp_error *error);

/* Two activities that run side by side, where `share` of the shorter one still shows. */
static inline double dcp_overlapped(double a, double b, double share) {
  return dcp_fmax(a, b) + share * dcp_fmin(a, b);
}

#endif
