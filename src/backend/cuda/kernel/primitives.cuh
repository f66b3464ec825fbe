/* All that the kernels ask of the hardware. The emulated build replaces this file, and no other.
 *
 * Shared memory is addressed in bytes, from shared_base(). */
#ifndef DCP_BACKEND_CUDA_KERNEL_PRIMITIVES_CUH
#define DCP_BACKEND_CUDA_KERNEL_PRIMITIVES_CUH

#include "backend/cuda/kernels.h"
#include <cuda_bf16.h>
#include <cuda_fp16.h>

#define DEVICE __device__ __forceinline__
#define KERNEL __global__ __launch_bounds__(DCP_CUDA_THREADS) void
#define LAUNCH const __grid_constant__ dcp_cuda_launch
#define UNROLL _Pragma("unroll")
#define KEEP_LOOP _Pragma("unroll 1")

/* Both are volatile, so that what follows from them is worked out where it is used, and not kept in registers
 * for a whole loop. The sums need those. */
DEVICE int thread_index() {
  int index;
  asm volatile("mov.u32 %0, %%tid.x;" : "=r"(index));
  __builtin_assume(index >= 0 && index < DCP_CUDA_THREADS);
  return index;
}

DEVICE int block_index() {
  int index;
  asm volatile("mov.u32 %0, %%ctaid.x;" : "=r"(index));
  return index;
}

DEVICE void barrier() { __syncthreads(); }
DEVICE void warp_barrier() { __syncwarp(); }
DEVICE float exchange(float mine, int lane_bits) { return __shfl_xor_sync(~0U, mine, lane_bits); }

template <typename T> DEVICE T load(const T *from) { return *from; }
template <typename T> DEVICE void store(T *to, T value) { *to = value; }

DEVICE void add_atomically(float *to, float value) {
  asm volatile("red.global.add.f32 [%0], %1;" ::"l"(__cvta_generic_to_global(to)), "f"(value) : "memory");
}

DEVICE uint32_t shared_base() {
  extern __shared__ __align__(128) char shared[];
  return static_cast<uint32_t>(__cvta_generic_to_shared(shared));
}

DEVICE float load_shared(uint32_t from) {
  float value;
  asm volatile("ld.shared.f32 %0, [%1];" : "=f"(value) : "r"(from) : "memory");
  return value;
}

DEVICE void store_shared(uint32_t to, uint32_t word) {
  asm volatile("st.shared.b32 [%0], %1;" ::"r"(to), "r"(word) : "memory");
}

/* These start a copy, or if not `present` read nothing and write zeros. It has arrived after this thread's
 * await_copies. */
DEVICE void copy_16_bytes(uint32_t to, const void *from, bool present) {
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;" ::"r"(to), "l"(__cvta_generic_to_global(from)),
               "r"(present ? 16 : 0)
               : "memory");
}

DEVICE void copy_4_bytes(uint32_t to, const void *from, bool present) {
  asm volatile("cp.async.ca.shared.global [%0], [%1], 4, %2;" ::"r"(to), "l"(__cvta_generic_to_global(from)),
               "r"(present ? 4 : 0)
               : "memory");
}

DEVICE void await_copies() { asm volatile("cp.async.wait_all;" ::: "memory"); }

/* Four matrices of 8 by 8. Lanes 8i to 8i + 7 give the addresses of matrix i's rows. */
DEVICE void load_matrices(uint32_t (&to)[4], uint32_t row) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(to[0]), "=r"(to[1]), "=r"(to[2]), "=r"(to[3])
               : "r"(row)
               : "memory");
}

DEVICE void load_matrices_transposed(uint32_t (&to)[4], uint32_t row) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(to[0]), "=r"(to[1]), "=r"(to[2]), "=r"(to[3])
               : "r"(row)
               : "memory");
}

/* C += A B, with A of 16 by 16 and B of 16 by 8. */
template <int TYPE>
DEVICE void multiply_add(float (&c)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
#define DCP_MMA(types)                                                                                       \
  asm volatile("mma.sync.aligned.m16n8k16.row.col.f32." types ".f32 "                                        \
               "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"                             \
               : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])                                              \
               : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1))
  if constexpr (TYPE == DCP_BF16)
    DCP_MMA("bf16.bf16");
  else
    DCP_MMA("f16.f16");
#undef DCP_MMA
}

DEVICE float widen(int type, uint16_t half) {
  return type == DCP_BF16 ? __bfloat162float(__ushort_as_bfloat16(half))
                          : __half2float(__ushort_as_half(half));
}

DEVICE uint16_t narrow(int type, float value) {
  return type == DCP_BF16 ? __bfloat16_as_ushort(__float2bfloat16_rn(value))
                          : __half_as_ushort(__float2half_rn(value));
}

template <int TYPE> DEVICE uint32_t narrow_two(float low, float high) {
  uint32_t word;
  if constexpr (TYPE == DCP_BF16)
    asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(word) : "f"(high), "f"(low));
  else
    asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(word) : "f"(high), "f"(low));
  return word;
}

DEVICE uint32_t bits_of(float value) { return __float_as_uint(value); }

/* A product that is rounded, and never fused with a sum that follows. */
DEVICE float rounded_product(float a, float b) { return __fmul_rn(a, b); }

DEVICE float power_of_two(float x) {
  float result;
  asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(x));
  return result;
}

#endif
