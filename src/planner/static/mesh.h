/* A static scheme splits a sequence over a mesh of devices: by heads along one axis, and in a ring along the
 * other. Its traffic is blind to the mask, but it computes no masked tile. */
#ifndef DCP_PLANNER_STATIC_MESH_H
#define DCP_PLANNER_STATIC_MESH_H

#include "planner/placement.h"

typedef struct dcp_mesh {
  int32_t first;      /* it has ways * ring devices from this place in the problem's by_node */
  int32_t ways, ring; /* the degrees by heads and by tokens */
  int32_t inner;      /* divides `ring`: the size of the inner rings of a double ring */
  bool heads_first;   /* neighbouring devices differ in heads, and not in their place on the ring */
  bool zigzag;        /* a place on the ring holds a chunk from each end of the sequence */
  bool gather;        /* all keys go to all devices at once, and not round the ring */
} dcp_mesh;

static inline int32_t dcp_mesh_device(const dcp_problem *p, const dcp_mesh *m, int32_t way, int32_t place) {
  return p->by_node[m->first + (m->heads_first ? place * m->ways + way : way * m->ring + place)];
}

/* About how many cells and holdings a sequence of this length has on the mesh. */
double dcp_mesh_size(const dcp_mesh *mesh, int64_t length);

/* A time that the plan with all sequences on this mesh is unlikely to beat, without making it. */
dcp_status dcp_mesh_estimate(const dcp_problem *problem, const dcp_mesh *mesh, double *seconds);

/* Sequence s goes on meshes[s * step]. */
dcp_status dcp_mesh_plan(const dcp_problem *problem, const dcp_mesh *meshes, int64_t step, dcp_plan **plan,
                         dcp_error *error);

#endif
