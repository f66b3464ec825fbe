/* The work of one node's devices, as jobs that can be cut and moved to even it out. */
#ifndef DCP_PLANNER_SEARCH_JOBS_H
#define DCP_PLANNER_SEARCH_JOBS_H

#include "planner/placement.h"
#include "planner/search/board.h"

enum { DCP_FLOATING = -1 };

/* The ordinary rows among tokens [start, end), for some heads. */
typedef struct dcp_job {
  int32_t sequence, start, end, head, heads;
  int32_t member; /* of the node; DCP_FLOATING until one is chosen */
} dcp_job;

typedef struct dcp_jobs {
  dcp_arena *arena;
  const dcp_sketches *sketches; /* only the first mask counts */
  int32_t size;
  const int32_t *devices; /* by member */
  double *load;           /* by member */
  DCP_LIST(dcp_job) list;
} dcp_jobs;

/* Counts it in its member's load. */
dcp_status dcp_jobs_add(dcp_jobs *jobs, dcp_job job);

/* Gives the floating jobs to the members that have least, counting `besides` too if it is not NULL. */
dcp_status dcp_jobs_pour(dcp_jobs *jobs, const double *besides);

/* Floats the densest rows of members that have more than `enough`, where that gains more than moving their
 * queries costs. */
dcp_status dcp_jobs_relieve(dcp_jobs *jobs, double enough);

dcp_status dcp_jobs_place(dcp_jobs *jobs, dcp_placement *placement);

#endif
