/* Which devices share a node. */
#ifndef DCP_PLAN_TOPOLOGY_H
#define DCP_PLAN_TOPOLOGY_H

#include "core/arena.h"

typedef struct dcp_topology {
  int32_t devices, nodes;
  int32_t *node_of;    /* [devices] nodes are numbered in order of first appearance */
  int32_t *by_node;    /* [devices] sorted by node */
  int32_t *position;   /* [devices] of each in by_node */
  int32_t *node_start; /* [nodes + 1] into by_node */
} dcp_topology;

/* `labels` are equal within a node. If it is NULL, nodes have `per_node` devices, or all if that is 0. */
dcp_status dcp_topology_init(dcp_topology *topology, dcp_arena *arena, int32_t devices, const int32_t *labels,
                             int32_t per_node);

static inline int32_t dcp_node_size(const dcp_topology *t, int64_t node) {
  return t->node_start[node + 1] - t->node_start[node];
}

static inline bool dcp_between_nodes(const dcp_topology *t, int32_t a, int32_t b) {
  return t->node_of[a] != t->node_of[b];
}

#endif
