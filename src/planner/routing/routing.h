/* Routing decides how rows reach the devices that read them, and when. The static schemes have meshes
 * instead. Each function takes an analysed plan, gives it routes, and prices it. */
#ifndef DCP_PLANNER_ROUTING_ROUTING_H
#define DCP_PLANNER_ROUTING_ROUTING_H

#include "planner/problem.h"

/* Spreads the transfers over as many rounds as is fastest and keeps scratch within the problem's bound. With
 * `relays`, a row crosses to a node once, and is relayed there. The plan may still be past the bound, if
 * nothing helps. It gets no routes, and is not `*priced`, if it could not take less than `to_beat` seconds.
 */
dcp_status dcp_route_pipelined(const dcp_problem *problem, dcp_plan *plan, bool relays, double to_beat,
                               bool *priced, dcp_error *error);

/* The paper's schedule in divisions (its section 4.3), for tiles that are single blocks. */
dcp_status dcp_route_divisions(const dcp_problem *problem, dcp_plan *plan, dcp_error *error);

#endif
