/* Cuts a context's instructions into the items of thread blocks, once, on the host. */
#ifndef DCP_BACKEND_CUDA_ITEMS_H
#define DCP_BACKEND_CUDA_ITEMS_H

#include "backend/cuda/kernels.h"
#include "core/arena.h"

typedef struct dcp_cuda_work {
  DCP_LIST(dcp_cuda_item) items;
  DCP_LIST(dcp_cuda_visit) visits;
} dcp_cuda_work;

/* Appends the items of one instruction; those of attention with the heaviest first, since a GPU starts its
 * blocks in order. `attention` is the pass's kernel. */
dcp_status dcp_cuda_list_items(dcp_arena *arena, const dcp_operator *op, const dcp_cuda_kernel *attention,
                               const dcp_program *program, const dcp_instruction *instruction,
                               dcp_cuda_work *work);

#endif
