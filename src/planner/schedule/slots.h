/* The buffer manager: hands out a device's workspace, and reuses what is no longer needed. */
#ifndef DCP_PLANNER_SCHEDULE_SLOTS_H
#define DCP_PLANNER_SCHEDULE_SLOTS_H

#include "core/sort.h"

enum { DCP_SLOT_ALIGNMENT = 64 };

typedef struct dcp_lease {
  int64_t offset, bytes, next;
} dcp_lease;

typedef struct dcp_slots {
  dcp_arena *arena;
  DCP_LIST(dcp_keyed) gaps; /* free ranges below `top`: the key is the offset, and the index the size */
  DCP_LIST(dcp_lease) leases;
  int64_t *ending; /* by time: 1 + the index of a lease that ends then, which leads to the others */
  int64_t times, top, peak;
} dcp_slots;

/* Times run from 0 to `times` - 1. */
dcp_status dcp_slots_init(dcp_slots *slots, dcp_arena *arena, int64_t times);
void dcp_slots_reset(dcp_slots *slots);

/* The offset of the first free range of this size. */
int64_t dcp_slots_take(dcp_slots *slots, int64_t bytes);

/* Says that a range, which may be part of what was taken, is needed up to and including `time`. */
dcp_status dcp_slots_keep_until(dcp_slots *slots, int64_t offset, int64_t bytes, int64_t time);

/* Frees what was needed up to `time`. */
dcp_status dcp_slots_pass(dcp_slots *slots, int64_t time);

#endif
