/* A plan as data. The planner or the loader fills in its schedule, and after that nothing changes it. The
 * instructions of a device are lowered from it when they are first asked for. */
#ifndef DCP_PLAN_PLAN_H
#define DCP_PLAN_PLAN_H

#include "plan/program.h"
#include "plan/schedule/schedule.h"
#include <stdatomic.h>

enum { DCP_STRATEGY_CHARS = 24 };

/* The instructions of one device. */
typedef struct dcp_programs {
  dcp_arena arena;
  dcp_program of[2]; /* by pass */
} dcp_programs;

struct dcp_plan {
  atomic_int references;
  dcp_batch *batch;
  dcp_layout *layout;
  dcp_operator op;
  dcp_schedule schedule;
  bool only_programs;                /* saved in format 1: its schedule has just the topology and the tiles */
  _Atomic(dcp_programs *) *programs; /* [devices] NULL until lowered */
  int64_t *workspace_bytes;          /* [devices] */
  dcp_plan_info info;
  char strategy[DCP_STRATEGY_CHARS], method[DCP_STRATEGY_CHARS];
};

/* A plan with one reference, and no batch or layout yet. `nodes` labels the devices. */
dcp_status dcp_plan_allocate(const dcp_operator *op, int32_t devices, const int32_t *nodes, dcp_plan **plan);

dcp_status dcp_plan_lower_all(const dcp_plan *plan, dcp_error *error);

/* For a loaded plan, all lowered: counts bytes, messages, scratch and balance from the instructions. */
void dcp_plan_count(dcp_plan *plan);
/* From the busiest device's pairs, and the layout. */
void dcp_plan_set_balance(dcp_plan *plan, double max_pairs);
uint64_t dcp_plan_hash(const dcp_plan *plan);

dcp_status dcp_plan_check_tiles(const dcp_plan *plan, dcp_error *error);

static inline const dcp_program *dcp_program_of(const dcp_plan *plan, int64_t device, int pass) {
  return dcp_plan_program(plan, (int32_t)device, (dcp_pass)pass);
}

#endif
