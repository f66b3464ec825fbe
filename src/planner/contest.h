/* Keeps the best of the plans that strategies make. "auto" lets all strategies enter one contest; any other
 * strategy enters only its own variants. So "auto" sees every plan that they could return. */
#ifndef DCP_PLANNER_CONTEST_H
#define DCP_PLANNER_CONTEST_H

#include "planner/placement.h"

typedef struct dcp_contest {
  const dcp_problem *problem;
  dcp_error *error;
  bool is_auto;          /* entries must keep to the options' limits on tokens */
  int64_t scratch_bytes; /* a plan within this beats any that is not */
  const char *method;    /* the name that the next entries get */
  dcp_plan *best;        /* NULL before the first entry */
  bool last_too_large;   /* the last entry was fast enough, but needed more scratch than that */
  dcp_status refusal;    /* why the last placement could not enter */
} dcp_contest;

/* False if a plan with even tokens, whose attention takes at least this long, cannot win. */
bool dcp_may_win(const dcp_contest *contest, double seconds);

/* False, and the refusal is noted, if the contest takes no layout with these counts by device. */
bool dcp_admits_tokens(dcp_contest *contest, const int64_t *tokens);

/* Notes that a placement was not made because of `status`, unless that is an error for the whole contest. */
dcp_status dcp_note_refusal(dcp_contest *contest, dcp_status status);

/* DCP_DIRECT is DCP_PIPELINED without relays. */
typedef enum dcp_routing { DCP_PIPELINED, DCP_DIRECT, DCP_DIVISIONS, DCP_ON_MESHES } dcp_routing;

/* Schedules and prices a placement, unless it cannot win. Only DCP_ON_MESHES uses the placement's meshes. */
dcp_status dcp_enter(dcp_contest *contest, const dcp_placement *placement, dcp_routing routing);

#endif
