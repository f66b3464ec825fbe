/* Placements on meshes of devices, which plan/schedule/schedule.h defines. */
#ifndef DCP_PLANNER_STATIC_MESH_H
#define DCP_PLANNER_STATIC_MESH_H

#include "planner/contest.h"

/* The tokens of a sequence that one member holds. The remainder goes to the members from `turn` on, so that
 * over a batch all get the same. */
int64_t dcp_mesh_tokens(const dcp_mesh *mesh, int64_t length, int64_t turn, int32_t head_group,
                        int32_t place);

/* The time of the plan with all sequences on this mesh, in closed form and mostly too low. */
dcp_status dcp_mesh_estimate(const dcp_problem *problem, const dcp_mesh *mesh, double *seconds);

/* What the traffic of that plan adds to its compute at least, however uneven that is. */
dcp_status dcp_mesh_min_overhead(const dcp_problem *problem, const dcp_mesh *mesh, double *seconds);

/* The scratch of that plan, in closed form and too low. */
int64_t dcp_mesh_min_scratch(const dcp_problem *problem, const dcp_mesh *mesh);

/* Gradients are rounded at each hop round a ring. In 16 bits, "auto" takes no mesh with many more hops than
 * the squarest double ring over all devices has. */
bool dcp_mesh_rounds_too_often(const dcp_problem *problem, const dcp_mesh *mesh);

/* Whether that plan is worth pricing. */
dcp_status dcp_mesh_may_win(const dcp_contest *contest, const dcp_mesh *mesh, bool *may_win);

/* With one mesh for all sequences, or one for each. */
dcp_status dcp_enter_meshes(dcp_contest *contest, const dcp_mesh *meshes, int64_t count);

#endif
