/* Chooses the pools' size and the passes, and then each group's rank and call. */
#ifndef DCP_STEP_PASSES_H
#define DCP_STEP_PASSES_H

#include "step/groups.h"

/* A bin is one pool in one pass: pass * pools + pool. */
typedef struct dcp_passes {
  int64_t count; /* 0 if the groups do not fit */
  int64_t pool_ranks;
  int64_t calls_in_turns;
  double cost;
  int32_t *bin_of; /* by group */
} dcp_passes;

/* `owners` is NULL, or by the caller's numbers. If nothing fits, `pool_ranks` is the largest that was tried.
 */
dcp_status dcp_passes_search(dcp_passes *passes, dcp_arena *arena, const dcp_groups *groups,
                             const dcp_step_options *options, const int64_t *owners);

/* Forms micro-batches that are as even as it can make them. `batch_of` is by the caller's numbers. */
dcp_status dcp_even_batches(dcp_arena *arena, const dcp_groups *groups, const dcp_step_options *options,
                            int32_t *batch_of);

/* `places` is by the caller's numbers. */
dcp_status dcp_passes_deal(const dcp_passes *passes, dcp_arena *arena, const dcp_groups *groups,
                           const dcp_step_options *options, const int64_t *owners, dcp_step_place *places);

#endif
