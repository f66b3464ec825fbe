/* The messages of one pass on the links, round by round. A message starts when both ends have launched it.
 * The messages of a round share their links, so each ends when the busiest of its links has sent them all. */
#ifndef DCP_PLANNER_COST_NETWORK_H
#define DCP_PLANNER_COST_NETWORK_H

#include "planner/cost/links.h"
#include "planner/cost/traffic.h"

typedef struct dcp_link_state {
  double busy;        /* seconds, in this round */
  double first_start; /* of this round's messages */
  double free_at;
  double done; /* of a port: when this round's messages have passed it, and its node's link if they must */
} dcp_link_state;

typedef struct dcp_network {
  const dcp_problem *problem;
  dcp_link_state (*ports)[2], (*node_links)[2]; /* by way */
  double *launched, *landed; /* [devices]; `landed` is negative for a device with no message in the round */
} dcp_network;

dcp_status dcp_network_init(dcp_network *network, const dcp_problem *problem, dcp_arena *arena);

/* Frees all links, for a run from time 0. */
void dcp_network_reset(dcp_network *network);

/* From `launched`, works out `landed`. */
void dcp_network_run(dcp_network *network, const dcp_flows *flows);

/* For how long the busiest of a device's links worked in the last round. */
double dcp_network_busy(const dcp_network *network, int32_t device);

#endif
