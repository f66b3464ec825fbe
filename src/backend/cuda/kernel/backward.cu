/* The repeatable backward. */
#include "backend/cuda/kernel/backward.cuh"

namespace {

template <int TYPE, int D, int DV> KERNEL dcp_backward_kernel(LAUNCH l) {
  backward<TYPE, D, DV, false>::run(l);
}

template <int TYPE, int D, int DV> struct shape {
  static dcp_cuda_kernel describe() {
    return backward<TYPE, D, DV, false>::describe(
        reinterpret_cast<const void *>(&dcp_backward_kernel<TYPE, D, DV>));
  }
};

} // namespace

dcp_cuda_kernel dcp_cuda_backward_kernel(const dcp_operator *op) { return choose_kernel<shape>(op); }
