/* What the host and the kernels share: the tables that a launch reads, and the kernels' addresses. */
#ifndef DCP_BACKEND_CUDA_KERNELS_H
#define DCP_BACKEND_CUDA_KERNELS_H

#include <dcp/dcp.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { DCP_CUDA_MAX_HEAD_DIM = 256 };
enum { DCP_CUDA_THREADS = 128, DCP_CUDA_BUFFERS = DCP_BUFFER_DSINKS + 1, DCP_CUDA_ROLES = 3 };

/* For items in pieces. The buffer of their partial sums is laid out as the workspace is, and takes the number
 * that no program uses. The reduction sums the second output alone. */
enum { DCP_CUDA_BUFFER_PARTIALS = DCP_BUFFER_NONE, DCP_CUDA_REDUCE_DV = -1 };

/* Whose sums an item of attention holds. The widest heads leave no room for dK and dV together, and then
 * DCP_ROLE_KEYS means dK alone. */
typedef enum dcp_cuda_role { DCP_ROLE_QUERIES, DCP_ROLE_KEYS, DCP_ROLE_VALUES } dcp_cuda_role;

/* The work of one thread block: rows [row, row + rows) of a block, a reduction or a copy. Nothing else writes
 * its results, so every sum has one order. The one exception is the fused backward's dQ.
 *
 * In attention it has 2^head_shift heads from `head`, counted within the block. They share a KV head, and lie
 * side by side on the item's lanes. */
typedef struct dcp_cuda_item {
  int32_t entry, row, rows;
  int32_t head, head_shift, role, first_visit, visits;
} dcp_cuda_item;

/* The part of a tile that an item meets: the pairs of its own rows [own0, own1) and the rows [other0, other1)
 * of `block` with lo <= other - own <= hi, for each of that block's heads [head, head + heads). */
typedef struct dcp_cuda_visit {
  int32_t block, head, heads;
  int32_t own0, own1, other0, other1, lo, hi;
} dcp_cuda_visit;

typedef struct dcp_cuda_buffer {
  char *data;
  int64_t token_bytes, head_bytes;
} dcp_cuda_buffer;

/* Every kernel's one argument. */
typedef struct dcp_cuda_launch {
  dcp_cuda_buffer buffers[DCP_CUDA_BUFFERS];
  const dcp_cuda_item *items; /* by thread block */
  const dcp_cuda_visit *visits;
  const dcp_block *blocks;
  const dcp_reduction *reductions;
  const dcp_part *parts;
  const dcp_copy *copies;
  int32_t head_dim, value_dim, dtype;
  float scale, softcap;
} dcp_cuda_launch;

typedef struct dcp_cuda_kernel {
  const void *function;
  int32_t shared_bytes;
  int32_t lanes,
      step_rows; /* of attention: an item's size, and the other side's rows that it takes at once */
  int32_t products[DCP_CUDA_ROLES]; /* of matrices, in a step; 0 for a role that it does not have */
} dcp_cuda_kernel;

/* For the narrowest shape that holds the operator's dimensions. */
dcp_cuda_kernel dcp_cuda_forward_kernel(const dcp_operator *op);
dcp_cuda_kernel dcp_cuda_backward_kernel(const dcp_operator *op);
dcp_cuda_kernel dcp_cuda_fused_kernel(const dcp_operator *op);
dcp_cuda_kernel dcp_cuda_reduce_kernel(void);
dcp_cuda_kernel dcp_cuda_copy_kernel(void);

#ifdef __cplusplus
}
#endif

#endif
