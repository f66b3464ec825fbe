/* The buffer manager. A device's workspace holds the sums of its own tokens, and three regions for each
 * round, which are reused as they fall free. The cost model and the lowering both place them with this code,
 * so the size of every workspace is known without any instruction. */
#ifndef DCP_PLAN_SCHEDULE_WORKSPACE_H
#define DCP_PLAN_SCHEDULE_WORKSPACE_H

#include "plan/schedule/transfers.h"

enum {
  DCP_OUTBOX, /* the messages that a round sends */
  DCP_INBOX,  /* those that it receives */
  DCP_SUMS,   /* the fp32 sums of the rows that it fetches */
  DCP_REGIONS
};

/* One round of one device, in one pass. */
typedef struct dcp_round_memory {
  int64_t bytes[DCP_REGIONS];
  int32_t last_use, last_return; /* over the rows that it fetches */
} dcp_round_memory;

/* What a transfer takes in one pass. */
typedef struct dcp_transfer_bytes {
  int64_t inputs, results, sums;
} dcp_transfer_bytes;

static inline dcp_transfer_bytes dcp_bytes_of(const dcp_schedule *s, const dcp_transfer *t, int pass) {
  const dcp_operand *o = &s->operands.items[t->operand];
  const int64_t size = (int64_t)(t->end - t->start) * o->heads;
  return (dcp_transfer_bytes){dcp_arrays_bytes(&s->inputs[pass][o->side], size),
                              dcp_arrays_bytes(&s->results[pass][o->side], size),
                              dcp_arrays_bytes(&s->sums[pass][o->side], size)};
}

/* Counts a transfer in the rounds of its three devices, which lie `stride` apart. Any device may be NULL. */
static inline void dcp_count_memory(const dcp_transfer *t, dcp_transfer_bytes bytes, int64_t stride,
                                    dcp_round_memory *source, dcp_round_memory *device,
                                    dcp_round_memory *destination) {
  if (source) source[t->fetch_round * stride].bytes[DCP_OUTBOX] += bytes.inputs;
  if (destination) destination[t->return_round * stride].bytes[DCP_INBOX] += bytes.results;
  if (!device) return;
  dcp_round_memory *fetch = &device[t->fetch_round * stride];
  fetch->bytes[DCP_INBOX] += bytes.inputs;
  fetch->bytes[DCP_SUMS] += bytes.sums;
  fetch->last_use = (int32_t)dcp_max(fetch->last_use, t->last_use);
  if (bytes.results) fetch->last_return = (int32_t)dcp_max(fetch->last_return, t->return_round);
  device[t->return_round * stride].bytes[DCP_OUTBOX] += bytes.results;
}

/* The workspace starts with rowsum(dO * O), in the backward pass. The sums of the device's tokens follow. */
static inline int64_t dcp_delta_bytes(const dcp_schedule *s, int32_t device, int pass) {
  const dcp_field delta = {DCP_FIELD_DELTA, DCP_FP32, 1};
  return pass == DCP_BACKWARD ? dcp_array_bytes(&delta, s->layout->tokens[device] * s->op.heads) : 0;
}

/* Places the regions after the first `reserved` bytes. `offsets` may be NULL. */
dcp_status dcp_place_regions(const dcp_round_memory *memory, int32_t rounds, int64_t reserved,
                             int64_t (*offsets)[DCP_REGIONS], int64_t *workspace_bytes);

#endif
