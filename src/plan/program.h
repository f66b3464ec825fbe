/* The instructions of one device in one pass: their tables, and the order of their messages. */
#ifndef DCP_PLAN_PROGRAM_H
#define DCP_PLAN_PROGRAM_H

#include "core/arena.h"

enum { DCP_TABLES = 7 };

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

#endif
