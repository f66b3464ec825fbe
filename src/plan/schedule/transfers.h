/* Derives a schedule's transfers from its meshes or routes, one at a time, so that none needs to be stored.
 */
#ifndef DCP_PLAN_SCHEDULE_TRANSFERS_H
#define DCP_PLAN_SCHEDULE_TRANSFERS_H

#include "plan/schedule/schedule.h"

enum { DCP_ALL_DEVICES = -1 };

/* Rows [start, end) of one span go from `source` to `device`. Their partial results, if the pass has any, go
 * on to `destination`. A device gets each row at most once, and never one that it owns. */
typedef struct dcp_transfer {
  int32_t operand, start, end;
  int32_t owner, source, device, destination;
  int32_t fetch_round;
  int32_t first_use;        /* the first round in which the device may compute on the rows */
  int32_t last_use;         /* the last in which it computes on them or passes them on */
  int32_t return_round;     /* later than that, and than the arrival of results that others send to it */
  bool along_ring;          /* the source passes on a whole message that it received */
  const dcp_reader *reader; /* NULL if the device reads nothing of this operand */
} dcp_transfer;

typedef dcp_status (*dcp_transfer_visitor)(void *context, const dcp_transfer *transfer);

/* Visits the transfers in which `device` takes part, or those of DCP_ALL_DEVICES. The order is always the
 * same, so both ends of a message agree on it. */
dcp_status dcp_schedule_visit(const dcp_schedule *schedule, int32_t device, dcp_transfer_visitor visit,
                              void *context);

/* Above every round in which something is sent, computed or merged. */
int32_t dcp_schedule_rounds(const dcp_schedule *schedule);

/* About how many transfers a sequence of this length has on a mesh. */
double dcp_mesh_transfers(const dcp_mesh *mesh, int64_t length);

#endif
