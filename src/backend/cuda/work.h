/* Turns a pass's instructions into kernel launches and the tables that they read, once, on the host. */
#ifndef DCP_BACKEND_CUDA_WORK_H
#define DCP_BACKEND_CUDA_WORK_H

#include "backend/cuda/kernels.h"
#include "core/arena.h"

/* One launch: a thread block for each of these items, of the kernel for a dcp_opcode. */
typedef struct dcp_cuda_grid {
  int32_t opcode;
  int64_t first_item, items;
} dcp_cuda_grid;

typedef DCP_LIST(dcp_cuda_item) dcp_cuda_items;

typedef struct dcp_cuda_work {
  /* The caller sets these. */
  dcp_arena *arena;
  const dcp_operator *op;
  const dcp_program *program;
  dcp_pass pass;
  dcp_cuda_kernel kernel; /* of attention */
  int32_t slots;          /* how many of its thread blocks the GPU runs at once */

  int64_t *first_grids; /* [instructions + 1] */
  DCP_LIST(dcp_cuda_grid) grids;
  dcp_cuda_items items;
  DCP_LIST(dcp_cuda_visit) visits;
  /* The program's tables, and then the back end's own entries. */
  DCP_LIST(dcp_block) blocks;
  DCP_LIST(dcp_reduction) reductions;
  DCP_LIST(dcp_part) parts;
  int64_t partial_bytes; /* of DCP_CUDA_BUFFER_PARTIALS */
} dcp_cuda_work;

/* work.c */
dcp_status dcp_cuda_list_work(dcp_cuda_work *work);

/* items.c: the items of an attention instruction, in `scratch`. Their visits are added to the work. */
dcp_status dcp_cuda_list_items(dcp_cuda_work *work, dcp_arena *scratch, const dcp_instruction *instruction,
                               dcp_cuda_items *items);

/* split.c: adds `items` to the work, in the order in which they are to start, and in pieces if that ends the
 * launch sooner on `slots`. For each item in pieces it adds a reduction, which is to run afterwards. */
dcp_status dcp_cuda_split_items(dcp_cuda_work *work, dcp_arena *scratch, const dcp_cuda_items *items,
                                int32_t slots);

/* The model that splitting goes by. Its unit is a slot's time for one pair in one matrix product. */
int64_t dcp_cuda_item_cost(const dcp_cuda_work *work, const dcp_cuda_item *item);
int64_t dcp_cuda_merge_cost(int64_t partial_sums, int32_t slots);

#endif
