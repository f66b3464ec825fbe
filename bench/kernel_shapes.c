/* Prints each CUDA kernel's name, dimensions, bytes of shared memory, lanes and rows per step. It needs no
 * GPU. */
#include "backend/cuda/kernels.h"
#include <stdio.h>

int main(void) {
  static const int32_t DIMS[4][2] = {{64, 64}, {128, 128}, {192, 128}, {256, 256}};
  static const char *const NAMES[] = {"forward", "backward", "fused"};
  for (int i = 0; i < 4; i++) {
    const dcp_operator op = {sizeof op, 1, 1, DIMS[i][0], DIMS[i][1], DCP_BF16, 0};
    const dcp_cuda_kernel kernels[] = {dcp_cuda_forward_kernel(&op), dcp_cuda_backward_kernel(&op),
                                       dcp_cuda_fused_kernel(&op)};
    for (int k = 0; k < 3; k++)
      printf("%s %d %d %d %d %d\n", NAMES[k], op.head_dim, op.value_dim, kernels[k].shared_bytes,
             kernels[k].lanes, kernels[k].step_rows);
  }
  return 0;
}
