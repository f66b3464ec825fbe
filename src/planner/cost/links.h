/* The links that messages queue on. Each carries traffic both ways at once. They are numbered: first each
 * device's link inside its node, then each node's link to the others, then each device's NIC. */
#ifndef DCP_PLANNER_COST_LINKS_H
#define DCP_PLANNER_COST_LINKS_H

#include "planner/problem.h"

enum { DCP_OUT = 0, DCP_IN = 1 };

static inline int32_t dcp_link_count(const dcp_problem *p) { return 2 * p->devices + p->nodes; }
static inline int32_t dcp_node_link(const dcp_problem *p, int32_t device) {
  return p->devices + p->topology.node_of[device];
}
static inline int32_t dcp_nic_link(const dcp_problem *p, int32_t device) {
  return p->devices + p->nodes + device;
}

/* The links at one end of a message. */
typedef struct dcp_path {
  int count;
  int32_t links[2];
  double byte_seconds[2];
} dcp_path;

static inline dcp_path dcp_path_of(const dcp_problem *p, int32_t device, bool between_nodes) {
  if (!between_nodes) return (dcp_path){1, {device}, {p->intra_byte_seconds}};
  return (dcp_path){p->nic_byte_seconds > p->node_byte_seconds ? 2 : 1,
                    {dcp_node_link(p, device), dcp_nic_link(p, device)},
                    {p->node_byte_seconds, p->nic_byte_seconds}};
}

/* Of a byte that `devices` devices share evenly: inside their node, or to another. */
static inline double dcp_byte_seconds(const dcp_problem *p, bool between_nodes, int32_t devices) {
  return between_nodes ? dcp_fmax(p->node_byte_seconds, p->nic_byte_seconds / devices)
                       : p->intra_byte_seconds / devices;
}

static inline double dcp_latency(const dcp_problem *p, bool between_nodes) {
  return between_nodes ? p->cluster.inter_node_latency : p->cluster.intra_node_latency;
}

#endif
