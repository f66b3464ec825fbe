/* The verifier runs a pass on descriptions of data in place of numbers. This is its state. */
#ifndef DCP_PLAN_VERIFY_MACHINE_H
#define DCP_PLAN_VERIFY_MACHINE_H

#include "plan/plan.h"
#include "plan/verify/coverage.h"

enum { DCP_NOBODY = -1 };

/* Rows from `row` and heads from `head` of the tensors of device `owner`. A partial result to which nothing
 * has been added yet belongs to DCP_NOBODY. */
typedef struct dcp_origin {
  int64_t row;
  int32_t owner, head;
} dcp_origin;

/* A dense array in a workspace. */
typedef struct dcp_region {
  int64_t offset, bytes;
  int64_t partial; /* 0 for an input; else a number that the arrays of one partial result share */
  int64_t written; /* by which step of the pass */
  int64_t read;    /* the last step that read it, or DCP_IN_FLIGHT while it is being sent */
  dcp_origin origin;
  dcp_field field;
  int32_t rows, heads;
  bool spent; /* a partial result that has been passed on */
} dcp_region;

#define DCP_IN_FLIGHT INT64_MAX

typedef DCP_LIST(dcp_region) dcp_regions;

typedef struct dcp_device_state {
  dcp_regions regions;           /* disjoint, by offset */
  dcp_coverage results[2];       /* by side: how often each row and head of the output was written, less 1 */
  DCP_LIST(int64_t) spans;       /* the layout's that it holds, by row */
  const dcp_instruction *launch; /* the one in flight */
  bool *matched;                 /* by message */
  int64_t next, unmatched, sinks_written;
  bool blocked;
} dcp_device_state;

typedef struct dcp_machine {
  const dcp_plan *plan;
  dcp_arena arena;
  dcp_error *error;
  dcp_device_state *devices;
  int64_t *first_token; /* [sequences + 1] */
  dcp_coverage pairs;   /* how often each pair of the batch was computed, less how often it should be */
  dcp_regions in_transit;
  int pass;
  int32_t device; /* that runs now */
  int64_t step, partials;
} dcp_machine;

static inline const dcp_program *dcp_machine_program(const dcp_machine *m) {
  return dcp_program_of(m->plan, m->device, m->pass);
}

/* Names the device and the instruction. */
dcp_status dcp_machine_fault(const dcp_machine *m, const char *what);

/* memory.c: reads and writes of the running device. */

/* The array that a ref should hold. */
typedef struct dcp_shape {
  dcp_field field;
  int64_t rows, heads;
} dcp_shape;

/* Checks that a ref to a tensor has this shape and lies inside it. */
dcp_status dcp_machine_tensor(const dcp_machine *m, const dcp_ref *ref, dcp_shape shape);
/* Finds the region that holds a ref to the workspace, and says what is at the ref. */
dcp_status dcp_machine_locate(dcp_machine *m, const dcp_ref *ref, dcp_region **region, dcp_origin *origin);
/* Reads an array from a tensor or the workspace. `*region` is NULL for a tensor. */
dcp_status dcp_machine_read(dcp_machine *m, const dcp_ref *ref, dcp_shape shape, dcp_region **region,
                            dcp_origin *origin);
/* Writes a new dense array to the workspace. */
dcp_status dcp_machine_write(dcp_machine *m, const dcp_ref *ref, dcp_shape shape, dcp_origin origin,
                             int64_t partial);
/* Starts a message: locks what a send reads, or clears what a receive overwrites. */
dcp_status dcp_machine_post(dcp_machine *m, const dcp_message *message);
dcp_status dcp_machine_deliver(dcp_machine *m, int32_t source, const dcp_message *send, int32_t target,
                               const dcp_message *receive);
/* Ends the group in flight. */
void dcp_machine_land(dcp_machine *m);

/* compute.c: the instructions that a back end runs. */
dcp_status dcp_machine_attention(dcp_machine *m, const dcp_instruction *instruction);
dcp_status dcp_machine_reduction(dcp_machine *m, const dcp_reduction *reduction);
dcp_status dcp_machine_copy(dcp_machine *m, const dcp_copy *copy);

#endif
