/* Runs the partitioner for bench/partitioner.py, on a hypergraph in the hMETIS format with both kinds of
 * weights. Prints its seconds, and then each vertex's part.
 *
 * usage: partition_file PARTS LIMIT < FILE */
#include "core/clock.h"
#include "planner/hypergraph/graph.h"
#include <stdio.h>
#include <stdlib.h>

enum { MOST_PINS = 1 << 22 };

static bool read_graph(dcp_arena *arena, dcp_graph *g) {
  static char line[1 << 20];
  char *at = fgets(line, sizeof line, stdin);
  const long nets = at ? strtol(at, &at, 10) : 0, vertices = at ? strtol(at, &at, 10) : 0;
  if (dcp_graph_allocate(arena, vertices, nets, MOST_PINS, g) != DCP_OK) return false;
  for (int32_t pins = 0; g->nets < nets; g->first_pin[++g->nets] = pins) {
    if (!fgets(line, sizeof line, stdin)) return false;
    g->net_weights[g->nets] = strtod(line, &at);
    for (long v; (v = strtol(at, &at, 10)) > 0; g->pins[pins++] = (int32_t)v - 1)
      if (v > vertices || pins == MOST_PINS) return false;
  }
  for (long v = 0; v < vertices; v++) {
    if (!fgets(line, sizeof line, stdin)) return false;
    g->weights[v].of[0] = strtod(line, NULL);
  }
  return dcp_graph_index(arena, g) == DCP_OK;
}

int main(int argc, char **argv) {
  const int32_t parts = argc == 3 ? (int32_t)strtol(argv[1], NULL, 10) : 0;
  dcp_arena arena = {0};
  dcp_graph g;
  dcp_weights *targets, *limits;
  int32_t *part;
  if (parts < 1 || !read_graph(&arena, &g) || DCP_NEW(&arena, targets, parts) ||
      DCP_NEW(&arena, limits, parts) || DCP_NEW(&arena, part, g.vertices))
    return 2;
  for (int32_t i = 0; i < parts; i++) {
    targets[i].of[0] = 1.0 / parts;
    limits[i].of[0] = strtod(argv[2], NULL);
  }
  const double start = dcp_now();
  if (dcp_partition(&g, parts, targets, limits, part) != DCP_OK) return 1;
  printf("%g\n", dcp_now() - start);
  for (int32_t v = 0; v < g.vertices; v++) printf("%d\n", part[v]);
  dcp_arena_clear(&arena);
  return 0;
}
