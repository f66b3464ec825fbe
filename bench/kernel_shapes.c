/* Prints each CUDA kernel's pass, dimensions, bytes of shared memory, lanes and rows per step. It needs no
 * GPU. */
#include "backend/cuda/kernels.h"
#include <stdio.h>

int main(void) {
  static const int32_t DIMS[4][2] = {{64, 64}, {128, 128}, {192, 128}, {256, 256}};
  for (int i = 0; i < 8; i++) {
    const dcp_operator op = {sizeof op, 1, 1, DIMS[i % 4][0], DIMS[i % 4][1], DCP_BF16, 0};
    const dcp_cuda_kernel k = i < 4 ? dcp_cuda_forward_kernel(&op) : dcp_cuda_backward_kernel(&op);
    printf("%s %d %d %d %d %d\n", i < 4 ? "forward" : "backward", op.head_dim, op.value_dim, k.shared_bytes,
           k.lanes, k.step_rows);
  }
  return 0;
}
