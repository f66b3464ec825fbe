/* Adds up a schedule's transfers by device and round: all that the cost model needs to know of it. */
#ifndef DCP_PLANNER_COST_TRAFFIC_H
#define DCP_PLANNER_COST_TRAFFIC_H

#include "plan/schedule/workspace.h"

/* One round of one device. */
typedef struct dcp_round_load {
  /* Of the rows that it can first use in this round. */
  float key_pairs[2]; /* with its own queries, and with borrowed ones */
  float query_pairs, tiles, rows[2];
  /* By pass, in bytes of memory read and written as the round begins. */
  float packed[2], merged[2];
  float accumulated[2]; /* more, if results for its own tokens must go into their sums and not the output */
} dcp_round_load;

/* A device has a port to its own node, and one to the others. */
static inline uint16_t dcp_port(int32_t device, bool between_nodes) {
  return (uint16_t)(2 * device + between_nodes);
}
_Static_assert(2 * DCP_MAX_DEVICES <= UINT16_MAX, "a port must fit its bits");

/* Part of a message. */
typedef struct dcp_flow {
  uint16_t ports[2]; /* the sender's and the receiver's */
  float bytes;
} dcp_flow;

typedef DCP_LIST(dcp_flow) dcp_flows;

typedef struct dcp_traffic {
  dcp_arena arena;
  const dcp_schedule *schedule;
  int32_t rounds;
  dcp_round_load *loads;       /* [rounds][devices] */
  dcp_round_memory *memory[2]; /* by pass: [rounds][devices] */
  dcp_flows *flows[2];         /* by pass: [rounds] */
  int32_t *last_round[2];      /* by pass: [devices] the last in which it talks or computes */
  int64_t transfers, bytes[2], inter_node_bytes[2];
  dcp_error *error;
  /* Of the latest transfer, by pass. The next is mostly of the same rows. */
  int32_t sized_operand, sized_rows;
  dcp_transfer_bytes sizes[2];
} dcp_traffic;

/* Clear `traffic->arena` afterwards, also if this fails. */
dcp_status dcp_traffic_count(dcp_traffic *traffic, const dcp_schedule *schedule, dcp_error *error);

/* Refuses a schedule of this size, if it is past the limits. */
dcp_status dcp_check_size(double transfers, int64_t devices, int64_t rounds, dcp_error *error);

/* The same for an analysed schedule that is to get routes, before they are made. */
dcp_status dcp_check_reads(const dcp_schedule *schedule, dcp_error *error);

#endif
