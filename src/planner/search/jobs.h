/* The work of one node's devices, as jobs that can be cut and moved to even it out. */
#ifndef DCP_PLANNER_SEARCH_JOBS_H
#define DCP_PLANNER_SEARCH_JOBS_H

#include "planner/placement.h"
#include "planner/search/level.h"

enum { DCP_UNASSIGNED = -1 };

/* The ordinary rows among tokens [start, end), for some heads. */
typedef struct dcp_job {
  int32_t sequence, start, end, head, heads;
  int32_t member; /* of the node, or DCP_UNASSIGNED */
} dcp_job;

typedef struct dcp_jobs {
  dcp_arena *arena;
  const dcp_summaries *summaries; /* only the first mask counts */
  int32_t size;
  const int32_t *devices; /* by member */
  double *work;           /* by member: pairs of all heads */
  DCP_LIST(dcp_job) list;
} dcp_jobs;

/* Counts it in its member's work. */
dcp_status dcp_jobs_add(dcp_jobs *jobs, dcp_job job);

/* Gives the unassigned jobs to the members with the least work, counting `besides` too if it is not NULL. */
dcp_status dcp_jobs_assign(dcp_jobs *jobs, const double *besides);

/* Takes the densest rows from members that have more work than the mean and than `enough`, where that gains
 * more than moving their queries costs. They become unassigned. */
dcp_status dcp_jobs_offload(dcp_jobs *jobs, double enough);

dcp_status dcp_jobs_place(dcp_jobs *jobs, dcp_placement *placement);

#endif
