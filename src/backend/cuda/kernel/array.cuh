/* Arrays [rows][heads][width] in device memory. */
#ifndef DCP_BACKEND_CUDA_KERNEL_ARRAY_CUH
#define DCP_BACKEND_CUDA_KERNEL_ARRAY_CUH

#include "backend/cuda/kernel/primitives.cuh"
#include <float.h>
#include <math.h>

constexpr int WARP = 32, WARPS = DCP_CUDA_THREADS / WARP;

DEVICE int lane_index() { return thread_index() % WARP; }
DEVICE int warp_index() { return thread_index() / WARP; }
DEVICE int smaller(int a, int b) { return a < b ? a : b; }
DEVICE int larger(int a, int b) { return a > b ? a : b; }
DEVICE int value_bytes(int dtype) { return dtype == DCP_FP32 ? 4 : 2; }

struct array {
  char *data;
  int64_t row_bytes, head_bytes;
  int dtype;

  DEVICE char *at(int row, int head) const { return data + row * row_bytes + head * head_bytes; }
  DEVICE float *floats(int row, int head) const { return reinterpret_cast<float *>(at(row, head)); }

  DEVICE float read(int row, int head, int i) const {
    if (dtype == DCP_FP32) return load(floats(row, head) + i);
    return widen(dtype, load(reinterpret_cast<const uint16_t *>(at(row, head)) + i));
  }

  DEVICE void write(int row, int head, int i, float value) const {
    if (dtype == DCP_FP32)
      store(floats(row, head) + i, value);
    else
      store(reinterpret_cast<uint16_t *>(at(row, head)) + i, narrow(dtype, value));
  }

  /* Whether rows of `bytes` can be moved 16 bytes at a time. */
  DEVICE bool is_aligned(int64_t bytes) const {
    return ((reinterpret_cast<int64_t>(data) | row_bytes | head_bytes | bytes) & 15) == 0;
  }
};

/* Reading it again is cheaper than the registers that would hold it. */
DEVICE dcp_cuda_item own_item(const dcp_cuda_launch &l) { return load(l.items + block_index()); }

DEVICE array whole_tensor(const dcp_cuda_launch &l, int buffer, int dtype) {
  return {l.buffers[buffer].data, l.buffers[buffer].token_bytes, l.buffers[buffer].head_bytes, dtype};
}

/* The array at a ref, with `width` values per head, from its row `row` and its head `head` on. */
DEVICE array resolve(const dcp_cuda_launch &l, const dcp_ref *in_table, int width, int row = 0,
                     int head = 0) {
  const dcp_ref ref = load(in_table);
  array a = whole_tensor(l, ref.buffer, ref.dtype);
  if (ref.buffer == DCP_BUFFER_WORKSPACE || ref.buffer == DCP_CUDA_BUFFER_PARTIALS)
    a = {a.data + ref.offset, ref.pitch, width * value_bytes(ref.dtype), ref.dtype};
  else
    a.data += ref.offset * a.row_bytes + ref.head * a.head_bytes;
  a.data = a.at(row, head);
  return a;
}

#endif
