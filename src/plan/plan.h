/* A plan as data. The planner and the loader fill one in; after that nothing changes it. */
#ifndef DCP_PLAN_PLAN_H
#define DCP_PLAN_PLAN_H

#include "plan/layout.h"
#include "plan/operator.h"
#include <stdatomic.h>

enum { DCP_STRATEGY_CHARS = 24, DCP_TABLES = 7 };

typedef DCP_LIST(dcp_placed_tile) dcp_placed_tiles;

struct dcp_plan {
  atomic_int references;
  dcp_arena arena;
  dcp_batch *batch;
  dcp_layout *layout;
  dcp_operator op;
  int32_t *nodes;        /* [devices] */
  dcp_program *programs; /* [devices][2] */
  dcp_placed_tiles placement;
  dcp_plan_info info;
  char strategy[DCP_STRATEGY_CHARS], method[DCP_STRATEGY_CHARS];
};

/* A plan with one reference, empty programs, and no batch or layout yet. */
dcp_status dcp_plan_allocate(int32_t devices, dcp_plan **plan);

/* Derives the counts of bytes, messages, scratch and balance from the instructions. */
void dcp_plan_tally(dcp_plan *plan);
uint64_t dcp_plan_hash(const dcp_plan *plan);

/* A program's tables as plain bytes, in the order of its fields. */
typedef struct dcp_table {
  const void *items;
  int64_t count, item_bytes;
} dcp_table;

void dcp_program_tables(const dcp_program *program, dcp_table tables[DCP_TABLES]);

/* Gives a program copies of `tables`, which need not be aligned. */
dcp_status dcp_program_store(dcp_arena *arena, dcp_program *program, const dcp_table tables[DCP_TABLES]);

/* A launch's messages are sorted by this. */
static inline int64_t dcp_message_order(const dcp_message *m) { return 2 * (int64_t)m->peer + m->is_send; }

/* The index of the message in a peer's launch that is the other end of one of `device`, or -1. */
int64_t dcp_find_counterpart(const dcp_program *peer, const dcp_instruction *launch, int32_t device,
                             const dcp_message *message);

static inline const dcp_program *dcp_program_of(const dcp_plan *plan, int64_t device, int pass) {
  return &plan->programs[2 * device + pass];
}

#endif
