/* What the executor's timeline says of a run. */
#ifndef DCP_CLI_RUN_TIMELINE_H
#define DCP_CLI_RUN_TIMELINE_H

#include "output/totals.h"
#include "run/shard.h"

/* All ranks call these after both passes. This one sets the split of time in `m`. */
void split_time(const shard *s, measurement *m);

/* This one gives the first rank all ranks' timelines, which it frees. `starts` has when this rank began each
 * pass, just after a barrier; that lines up the ranks' clocks. */
void gather_timelines(const shard *s, const double starts[2], measurement *m);

#endif
