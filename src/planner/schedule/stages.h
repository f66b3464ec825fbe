/* When each cell of a pass is computed, and when each partial result leaves. */
#ifndef DCP_PLANNER_SCHEDULE_STAGES_H
#define DCP_PLANNER_SCHEDULE_STAGES_H

#include "planner/schedule/schedule.h"

typedef struct dcp_stages {
  dcp_arena arena;
  int pass;
  dcp_cells cells; /* by device, stage, queries and keys */
  int32_t *done;   /* by holding: the round at whose start its result is sent, or written to the output */
  int32_t rounds;  /* above every stage and round */
} dcp_stages;

/* `bound` holds the cells on their holdings, at their earliest stages. They are sorted by device and stage.
 */
dcp_status dcp_stages_assign(const dcp_schedule *schedule, const dcp_cells *bound, bool spread,
                             dcp_stages *stages);

/* Writes the programs of one pass. */
dcp_status dcp_emit_pass(const dcp_schedule *schedule, const dcp_stages *stages, dcp_plan *plan);

static inline bool dcp_has_results(int pass, const dcp_holding *h) {
  return pass == DCP_BACKWARD || h->side == DCP_QUERIES;
}

#endif
