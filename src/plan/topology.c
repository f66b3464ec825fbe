#include "plan/topology.h"

#include "core/sort.h"

dcp_status dcp_topology_init(dcp_topology *t, dcp_arena *arena, int32_t devices, const int32_t *labels,
                             int32_t per_node) {
  dcp_keyed *order;
  *t = (dcp_topology){.devices = devices};
  DCP_TRY(DCP_NEW(arena, t->node_of, devices));
  DCP_TRY(DCP_NEW(arena, t->by_node, devices));
  DCP_TRY(DCP_NEW(arena, t->position, devices));
  DCP_TRY(DCP_NEW(arena, t->node_start, devices + 1));
  DCP_TRY(DCP_NEW(arena, order, devices));
  for (int32_t d = 0; d < devices; d++)
    order[d] = (dcp_keyed){(uint32_t)(labels ? labels[d] : per_node ? d / per_node : 0), d};
  DCP_TRY(dcp_sort(order, devices));
  /* Each label gives way to the first device that has it. */
  uint64_t label = UINT64_MAX, first = 0;
  for (int32_t i = 0; i < devices; i++) {
    if (order[i].key != label) first = (uint64_t)order[i].index;
    label = order[i].key;
    order[i].key = first;
  }
  DCP_TRY(dcp_sort(order, devices));
  for (int32_t i = 0; i < devices; i++) {
    t->nodes += i == 0 || order[i].key != order[i - 1].key;
    t->by_node[i] = (int32_t)order[i].index;
    t->position[order[i].index] = i;
    t->node_of[order[i].index] = t->nodes - 1;
    t->node_start[t->nodes] = i + 1;
  }
  return DCP_OK;
}
