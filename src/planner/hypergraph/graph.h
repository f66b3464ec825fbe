/* A hypergraph with two weights per vertex, and a multilevel partitioner for it. */
#ifndef DCP_PLANNER_HYPERGRAPH_GRAPH_H
#define DCP_PLANNER_HYPERGRAPH_GRAPH_H

#include "core/arena.h"
#include "core/random.h"

enum { DCP_FREE = -1 };

typedef struct dcp_weights {
  double of[2];
} dcp_weights;

typedef struct dcp_graph {
  int32_t vertices, nets;
  dcp_weights *weights; /* by vertex */
  int32_t *fixed;       /* by vertex: the part that it must be in, or DCP_FREE */
  double *net_weights;
  int32_t *first_pin, *pins;     /* the vertices of each net */
  int32_t *first_net, *incident; /* the nets of each vertex */
  dcp_weights total;
} dcp_graph;

/* Takes room for the vertices, which start free, and for at most this many nets and pins. */
dcp_status dcp_graph_allocate(dcp_arena *arena, int64_t vertices, int64_t nets, int64_t pins,
                              dcp_graph *graph);
/* Once the nets and weights are there: derives the rest. */
dcp_status dcp_graph_index(dcp_arena *arena, dcp_graph *graph);

/* Vertex v becomes vertex image[v] of `vertices`, or is left out if that is negative. Nets with one pin go,
 * and equal nets become one. */
dcp_status dcp_graph_map(dcp_arena *arena, const dcp_graph *graph, const int32_t *image, int32_t vertices,
                         dcp_graph *out);

/* A split in two, with each side's target and limit. */
typedef struct dcp_halves {
  dcp_weights target[2], limit[2];
  int32_t middle; /* fixed vertices of parts from this one on belong on side 1 */
} dcp_halves;

/* Less overload is better, and then a smaller cut. */
typedef struct dcp_quality {
  double overload, cut;
} dcp_quality;

static inline bool dcp_quality_better(dcp_quality a, dcp_quality b) {
  return a.overload < b.overload - 1e-12 || (a.overload <= b.overload + 1e-12 && a.cut < b.cut);
}

/* Fiduccia and Mattheyses' local search, which keeps both weights within their limits where it can. */
dcp_status dcp_refine_halves(const dcp_graph *graph, const dcp_halves *halves, int32_t *side,
                             dcp_quality *quality);

/* Coarsens, splits and refines. With `keep` it starts from `side`, and makes it no worse. */
dcp_status dcp_bisect(const dcp_graph *graph, const dcp_halves *halves, bool keep, dcp_random *random,
                      int32_t *side, dcp_quality *quality);

/* Minimises the sum over nets of weight * (parts spanned - 1). Part p aims at the share targets[p] of each
 * total weight, and may have up to limits[p]. */
dcp_status dcp_partition(const dcp_graph *graph, int32_t parts, const dcp_weights *targets,
                         const dcp_weights *limits, int32_t *part);

#endif
