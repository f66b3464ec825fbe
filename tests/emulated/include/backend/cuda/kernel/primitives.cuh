/* Stands in for the header of this name under src/, so that the kernels compile for the host. */
#ifndef DCP_EMULATED_PRIMITIVES_CUH
#define DCP_EMULATED_PRIMITIVES_CUH

#include "backend/cuda/kernels.h"
#include "core/half.h"
#include <emulated.h>
#include <math.h>

#define DEVICE inline
#define KERNEL void
#define LAUNCH const dcp_cuda_launch
#define UNROLL
#define KEEP_LOOP

DEVICE int thread_index() { return emulated_thread_index(); }
DEVICE int block_index() { return emulated_block_index(); }
DEVICE void barrier(const char *file = __builtin_FILE(), int line = __builtin_LINE()) {
  emulated_barrier({file, line});
}
DEVICE void warp_barrier() { emulated_exchange(0, 0); }
DEVICE float exchange(float mine, int lane_bits) { return emulated_exchange(mine, lane_bits); }

template <typename T> DEVICE T load(const T *from) {
  T value;
  memcpy(&value, emulated_reach(from, sizeof value, alignof(T)), sizeof value);
  return value;
}

template <typename T> DEVICE void store(T *to, T value) {
  memcpy(emulated_reach(to, sizeof value, alignof(T)), &value, sizeof value);
}

/* A GPU's threads take turns, so nothing comes between the two. */
DEVICE void add_atomically(float *to, float value) { store(to, load(to) + value); }

DEVICE uint32_t shared_base() { return emulated_shared_base(); }
DEVICE float load_shared(uint32_t from) { return dcp_float_of(emulated_load_shared(from)); }
DEVICE void store_shared(uint32_t to, uint32_t word) { emulated_store_shared(to, word); }
DEVICE void copy_16_bytes(uint32_t to, const void *from, bool present) {
  emulated_copy(to, from, 16, present);
}
DEVICE void copy_4_bytes(uint32_t to, const void *from, bool present) { emulated_copy(to, from, 4, present); }
DEVICE void await_copies(const char *file = __builtin_FILE(), int line = __builtin_LINE()) {
  emulated_await_copies({file, line});
}
DEVICE void load_matrices(uint32_t (&to)[4], uint32_t row) { emulated_load_matrices(to, row, false); }
DEVICE void load_matrices_transposed(uint32_t (&to)[4], uint32_t row) {
  emulated_load_matrices(to, row, true);
}

template <int TYPE>
DEVICE void multiply_add(float (&c)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
  emulated_multiply_add(TYPE, c, a, b0, b1);
}

DEVICE float widen(int type, uint16_t half) {
  return type == DCP_BF16 ? dcp_widen_bf16(half) : dcp_widen_fp16(half);
}
DEVICE uint16_t narrow(int type, float value) {
  return type == DCP_BF16 ? dcp_narrow_bf16(value) : dcp_narrow_fp16(value);
}

template <int TYPE> DEVICE uint32_t narrow_two(float low, float high) {
  return narrow(TYPE, low) | static_cast<uint32_t>(narrow(TYPE, high)) << 16;
}

DEVICE uint32_t bits_of(float value) { return dcp_bits_of(value); }
DEVICE float rounded_product(float a, float b) { return a * b; }
DEVICE float power_of_two(float x) { return x < -126 ? 0 : exp2f(x); }

#endif
