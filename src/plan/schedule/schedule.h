/* The global level of a plan: what the ranks agree on, what the cost model prices, and what is saved.
 *
 * A pass is a series of rounds. In round r a device merges and packs, launches its messages, computes while
 * they travel, and waits. So rows fetched in round r can be used or passed on from round r + 1, and what is
 * computed in round r can leave in round r + 1.
 *
 * A schedule lists neither transfers nor instructions. It holds the placement, and rules (meshes or routes)
 * from which transfers.h derives the transfers. docs/planner.md has a glossary. */
#ifndef DCP_PLAN_SCHEDULE_SCHEDULE_H
#define DCP_PLAN_SCHEDULE_SCHEDULE_H

#include "plan/layout.h"
#include "plan/operator.h"
#include "plan/topology.h"

typedef DCP_LIST(dcp_placed_tile) dcp_placed_tiles;

/* The queries or the keys of one sequence, for a range of heads that no placed tile divides. A range of query
 * heads lies within one KV head or is made of whole ones, so it reads exactly one operand of keys. */
typedef struct dcp_operand {
  int32_t sequence, side, head, heads;
  int32_t keys;                  /* of queries: the operand that they read */
  int32_t first_reader, readers; /* in the order of the devices' positions */
} dcp_operand;

/* Rows [start, end) that a device reads and does not own. The same slices of the mask touch all of them. */
typedef struct dcp_read {
  int32_t start, end;
  int32_t tiles, new_tiles; /* that touch these rows; and those of them that begin at `start` */
  double pairs_per_row[2];  /* over all heads; with queries that the device owns, and with borrowed ones */
  double opposite_rows;     /* rows times query heads of the other side of those tiles */
} dcp_read;

/* The reads of one operand by one device: disjoint and sorted. */
typedef struct dcp_reader {
  int32_t device, first_read, reads;
  bool meets_borrowed; /* some of the rows are computed against rows that are borrowed too */
  int32_t last_round;  /* by which those have all arrived, under the routes */
} dcp_reader;

/* What the cost of attention depends on. Rows count once for each query head. */
typedef struct dcp_work {
  double pairs, tiles, rows[2];
  double band_rows; /* queries between two diagonals, as under a window. They have one edge more. */
} dcp_work;

typedef struct dcp_device_work {
  dcp_work local;         /* on queries and keys that it owns */
  double remote_pairs[2]; /* the rest: with queries that it owns, and with borrowed ones */
  double max_rows[2];     /* by side: the most that one instruction can touch */
  int64_t own_sums[2];    /* by pass: bytes of the fp32 sums of its own tokens */
} dcp_device_work;

/* A static scheme splits a sequence over a mesh of devices: by heads along one axis, and in a ring along the
 * other. Its traffic is blind to the mask, but it computes no masked tile. */
typedef struct dcp_mesh {
  int32_t first;             /* it has head_groups * ring devices from this position on */
  int32_t head_groups, ring; /* the degrees by heads and by tokens */
  int32_t inner;             /* divides `ring`: the size of the inner rings of a double ring */
  int32_t heads_first;       /* neighbouring devices differ in heads, and not in their place on the ring */
  int32_t zigzag;            /* a place on the ring holds a chunk from each end of the sequence */
  int32_t gather;            /* all keys go to all devices at once, and not round the ring */
} dcp_mesh;

/* Rows [start, end) of one span go from their owner to `gateway` in `round`. In the next round it passes to
 * each other device among the readers what that one reads of them. Results return the same way. */
typedef struct dcp_route {
  int32_t operand, start, end, owner, gateway, round;
  int32_t first_reader, readers;
} dcp_route;

typedef DCP_LIST(dcp_route) dcp_routes;

enum { DCP_WHOLE_SHARE = 1 << 16, DCP_MAX_ROUNDS = 4096 };

/* By the end of `round`, the device has done `done` / DCP_WHOLE_SHARE of its local work. */
typedef struct dcp_local_step {
  int32_t device, pass, round, done;
} dcp_local_step;

typedef DCP_LIST(dcp_local_step) dcp_local_steps;

typedef struct dcp_schedule {
  dcp_arena arena; /* of all the lists here */
  const dcp_batch *batch;
  const dcp_layout *layout;
  dcp_operator op;
  dcp_topology topology;

  /* The decisions. */
  dcp_placed_tiles tiles;      /* sorted by sequence */
  DCP_LIST(dcp_mesh) meshes;   /* none, one for all sequences, or one for each */
  dcp_routes routes;           /* if there are no meshes */
  int32_t first_return;        /* no result of a route leaves before this round */
  dcp_local_steps local_steps; /* sorted by pass, device and round */

  /* What follows from the placement. */
  DCP_LIST(dcp_operand) operands;
  int32_t *first_operand; /* [sequences + 1]; a sequence's queries come before its keys */
  DCP_LIST(dcp_reader) readers;
  DCP_LIST(dcp_read) reads;
  dcp_device_work *work;                              /* [devices] */
  dcp_fields inputs[2][2], results[2][2], sums[2][2]; /* by pass and side; sums are results in fp32 */
} dcp_schedule;

/* Once the batch, layout, operator, topology and tiles are there: finds the operands, and what each device
 * reads and computes. The time follows the tiles and the slices of the mask that lie in them. */
dcp_status dcp_schedule_analyse(dcp_schedule *schedule, dcp_error *error);

/* After the routes have changed: works out each reader's `last_round`. */
dcp_status dcp_schedule_time_readers(dcp_schedule *schedule);

/* Checks that the meshes, routes and local steps of an analysed schedule, which came from a file, are in
 * range. Whether they are right is for the verifier to say. */
dcp_status dcp_schedule_check(const dcp_schedule *schedule, dcp_error *error);

/* The operands of one side of a sequence that cover heads from `head` on start at the result. */
int32_t dcp_schedule_operand(const dcp_schedule *schedule, int32_t sequence, int side, int32_t head);

/* The first of a reader's reads that ends after `row`, or the end of its reads. */
static inline const dcp_read *dcp_reader_find(const dcp_schedule *s, const dcp_reader *reader, int64_t row) {
  const dcp_read *first = s->reads.items + reader->first_read;
  for (int32_t count = reader->reads; count > 0;) {
    const bool before = first[count / 2].end <= row;
    first += before ? count / 2 + 1 : 0;
    count = before ? count - count / 2 - 1 : count / 2;
  }
  return first;
}

static inline const dcp_read *dcp_reader_end(const dcp_schedule *s, const dcp_reader *reader) {
  return s->reads.items + reader->first_read + reader->reads;
}

static inline int32_t dcp_mesh_device(const dcp_topology *t, const dcp_mesh *m, int32_t head_group,
                                      int32_t place) {
  return t->by_node[m->first +
                    (m->heads_first ? place * m->head_groups + head_group : head_group * m->ring + place)];
}

enum { DCP_ARRAY_ALIGNMENT = 64 };

/* Of one array [rows][heads][width] in the workspace. */
static inline int64_t dcp_array_bytes(const dcp_field *field, int64_t rows_times_heads) {
  return (dcp_dtype_bytes(field->dtype) * field->width * rows_times_heads + DCP_ARRAY_ALIGNMENT - 1) &
         -DCP_ARRAY_ALIGNMENT;
}

/* Of such arrays for all the fields, one after another. */
static inline int64_t dcp_arrays_bytes(const dcp_fields *fields, int64_t rows_times_heads) {
  int64_t bytes = 0;
  for (int f = 0; f < fields->count; f++) bytes += dcp_array_bytes(&fields->items[f], rows_times_heads);
  return bytes;
}

#endif
