/* Cuts each channel into parts and deals them over the fetching rounds, so that every link is about equally
 * busy in each. Results return as soon as they are complete, and so are spread in the same way. */
#ifndef DCP_PLANNER_ROUTING_TIMETABLE_H
#define DCP_PLANNER_ROUTING_TIMETABLE_H

#include "planner/routing/channels.h"

/* Replaces `routes`, which grow in `arena`. Parts are small beside `room`, the scratch for borrowed rows. */
dcp_status dcp_make_routes(const dcp_channels *channels, int32_t rounds, int64_t room, dcp_arena *arena,
                           dcp_routes *routes);

#endif
