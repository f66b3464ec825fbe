#include "planner/hypergraph/graph.h"

#include "core/sort.h"

dcp_status dcp_graph_allocate(dcp_arena *arena, int64_t vertices, int64_t nets, int64_t pins, dcp_graph *g) {
  *g = (dcp_graph){.vertices = (int32_t)vertices};
  DCP_TRY(DCP_NEW(arena, g->weights, vertices));
  DCP_TRY(DCP_NEW(arena, g->fixed, vertices));
  for (int64_t v = 0; v < vertices; v++) g->fixed[v] = DCP_FREE;
  DCP_TRY(DCP_NEW(arena, g->net_weights, nets));
  DCP_TRY(DCP_NEW(arena, g->first_pin, nets + 1));
  return DCP_NEW(arena, g->pins, pins);
}

dcp_status dcp_graph_index(dcp_arena *arena, dcp_graph *g) {
  const int32_t pins = g->first_pin[g->nets];
  DCP_TRY(DCP_NEW(arena, g->first_net, (int64_t)g->vertices + 2));
  DCP_TRY(DCP_NEW(arena, g->incident, pins));
  for (int32_t i = 0; i < pins; i++) g->first_net[g->pins[i] + 2]++;
  for (int32_t v = 0; v < g->vertices; v++) {
    g->first_net[v + 2] += g->first_net[v + 1];
    for (int c = 0; c < 2; c++) g->total.of[c] += g->weights[v].of[c];
  }
  for (int32_t e = 0; e < g->nets; e++)
    for (int32_t i = g->first_pin[e]; i < g->first_pin[e + 1]; i++)
      g->incident[g->first_net[g->pins[i] + 1]++] = e;
  return DCP_OK;
}

/* Finds equal nets by a hash of their pins that does not depend on their order. */
typedef struct net_table {
  dcp_keyed *entries; /* the index is a net + 1 */
  uint64_t mask;
  int32_t *seen; /* by new vertex: the last old net that had it, + 1 */
} net_table;

static void map_net(const dcp_graph *g, int32_t e, const int32_t *image, const net_table *t, dcp_graph *out) {
  int32_t end = out->first_pin[out->nets];
  uint64_t hash = 0;
  for (int32_t i = g->first_pin[e]; i < g->first_pin[e + 1]; i++) {
    const int32_t v = image[g->pins[i]];
    if (v < 0 || t->seen[v] == e + 1) continue;
    t->seen[v] = e + 1;
    out->pins[end++] = v;
    hash += dcp_mix((uint64_t)v + 1);
  }
  if (end - out->first_pin[out->nets] < 2) return;
  uint64_t at = hash & t->mask;
  while (t->entries[at].index && t->entries[at].key != hash) at = (at + 1) & t->mask;
  if (!t->entries[at].index) {
    out->first_pin[++out->nets] = end;
    t->entries[at] = (dcp_keyed){hash, out->nets};
  }
  out->net_weights[t->entries[at].index - 1] += g->net_weights[e];
}

dcp_status dcp_graph_map(dcp_arena *arena, const dcp_graph *g, const int32_t *image, int32_t vertices,
                         dcp_graph *out) {
  int64_t pins = 0;
  for (int32_t v = 0; v < g->vertices; v++) pins += image[v] < 0 ? 0 : g->first_net[v + 1] - g->first_net[v];
  const int64_t nets = dcp_min(g->nets, pins);
  net_table table = {.mask = 1};
  while ((int64_t)table.mask < 2 * nets) table.mask = 2 * table.mask + 1;
  DCP_TRY(dcp_graph_allocate(arena, vertices, nets, pins, out));
  DCP_TRY(DCP_NEW(arena, table.entries, (int64_t)table.mask + 1));
  DCP_TRY(DCP_NEW(arena, table.seen, vertices));
  for (int32_t v = 0; v < g->vertices; v++) {
    if (image[v] < 0) continue;
    for (int c = 0; c < 2; c++) out->weights[image[v]].of[c] += g->weights[v].of[c];
    if (g->fixed[v] != DCP_FREE) out->fixed[image[v]] = g->fixed[v];
  }
  for (int32_t e = 0; e < g->nets; e++) map_net(g, e, image, &table, out);
  return dcp_graph_index(arena, out);
}
