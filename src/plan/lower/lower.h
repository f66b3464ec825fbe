/* The local level of a plan: from the schedule to the instructions of one device.
 *
 *   buffers.c   lists the device's transfers, and a buffer for all rows that it owns or borrows
 *   tiles.c     cuts its placed tiles at the edges of the buffers, and gives each a round
 *   emit.c      writes the rounds of a pass, with messages.c and reductions.c */
#ifndef DCP_PLAN_LOWER_LOWER_H
#define DCP_PLAN_LOWER_LOWER_H

#include "plan/schedule/workspace.h"

enum { DCP_NONE = -1 };

/* Tokens [start, end) of one span and operand, on the device. */
typedef struct dcp_row_buffer {
  int32_t operand, start, end;
  int32_t side, head, heads;
  int32_t first_use;
  int32_t own_row; /* where they are in the device's tensors; DCP_NONE if they are borrowed */
} dcp_row_buffer;

/* A tight slice in the sequence's positions, whose `queries` and `keys` are buffers. */
typedef struct dcp_timed_tile {
  dcp_tile tile;
  int32_t round;
} dcp_timed_tile;

typedef DCP_LIST(dcp_timed_tile) dcp_timed_tiles;

typedef struct dcp_lowering {
  dcp_arena arena;
  const dcp_schedule *schedule;
  int32_t device, rounds;
  dcp_error *error;
  DCP_LIST(dcp_transfer) transfers; /* in which the device takes part */
  DCP_LIST(dcp_row_buffer) buffers; /* sorted by operand and start */
  dcp_timed_tiles local, remote;    /* tiles that need no transfer, in batch order; and the others */
} dcp_lowering;

/* Writes the programs of both passes, with their tables in `arena`. */
dcp_status dcp_lower(const dcp_schedule *schedule, int32_t device, dcp_arena *arena, dcp_program programs[2],
                     dcp_error *error);

dcp_status dcp_list_buffers(dcp_lowering *lowering);

/* The buffer that holds rows [start, end) of an operand. Only a damaged schedule has none. */
dcp_status dcp_find_buffer(const dcp_lowering *lowering, int32_t operand, int64_t start, int64_t end,
                           int32_t *buffer);

dcp_status dcp_cut_tiles(dcp_lowering *lowering);

/* All tiles of a pass, sorted by round, queries and keys. */
dcp_status dcp_order_tiles(dcp_lowering *lowering, int pass, dcp_timed_tiles *tiles);

static inline dcp_tile dcp_tile_of(int64_t queries, int64_t keys, const dcp_slice *s) {
  return (dcp_tile){(int32_t)queries, (int32_t)keys,  (int32_t)s->q0, (int32_t)s->q1,
                    (int32_t)s->k0,   (int32_t)s->k1, (int32_t)s->lo, (int32_t)s->hi};
}

#endif
