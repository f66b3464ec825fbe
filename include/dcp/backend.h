/* Back ends: where attention is computed. Part of <dcp/dcp.h>.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_BACKEND_H
#define DCP_BACKEND_H

#include "program.h"

#ifdef __cplusplus
extern "C" {
#endif

/* [tokens][heads][dim], with the last dimension contiguous and strides in elements. */
typedef struct dcp_tensor {
  void *data;
  int64_t tokens, heads, dim, token_stride, head_stride;
  int64_t dtype; /* a dcp_dtype */
} dcp_tensor;

static inline dcp_tensor dcp_dense(void *data, dcp_dtype dtype, int64_t tokens, int64_t heads, int64_t dim) {
  dcp_tensor tensor = {data, tokens, heads, dim, heads * dim, dim, dtype};
  return tensor;
}

/* What a back end sees of one pass. */
typedef struct dcp_frame {
  const dcp_operator *op;
  const dcp_program *program;
  const dcp_tensor *buffers; /* by dcp_buffer; `data` is NULL in one that is absent */
  void *stream;
  int32_t pass;
  float softmax_scale, softcap;
  /* A back end that computes on the host calls this about every millisecond, on the thread that called
   * it, to keep transfers moving. If it fails, the back end stops and returns that status. */
  dcp_status (*poll)(void *poll_self, dcp_error *error);
  void *poll_self;
} dcp_frame;

typedef dcp_status (*dcp_backend_step)(void *self, void *prepared, const dcp_frame *frame,
                                       const dcp_instruction *instruction, dcp_error *error);

/* A back end serves one device, and one pass at a time. */
typedef struct dcp_backend {
  size_t size;
  void *self;
  const char *name;
  /* Once per context: takes all memory that the two programs (by dcp_pass) will need. They outlive
   * `prepared`. */
  dcp_status (*prepare)(void *self, const dcp_operator *op, const dcp_program *programs, void **prepared,
                        dcp_error *error);
  void (*release)(void *self, void *prepared);
  /* The device's memory, aligned to 64 bytes. */
  dcp_status (*allocate)(void *self, int64_t bytes, void **memory, dcp_error *error);
  void (*deallocate)(void *self, void *memory);
  /* These queue one instruction on the frame's stream. They do not allocate, and sum in a fixed order unless
   * the back end was asked not to. */
  dcp_backend_step attention, reduce, copy;
  void (*destroy)(void *self);
  /* The rest are NULL if the memory is the host's and instructions end before they return. */
  /* Queues a copy between the host's memory and the device's. The host's must stay until it has ended. */
  dcp_status (*transfer)(void *self, void *stream, void *to, const void *from, int64_t bytes,
                         int32_t to_device, dcp_error *error);
  /* Sets `*idle` if all that was queued on `stream` has ended. It does not block. */
  dcp_status (*query)(void *self, void *stream, int32_t *idle, dcp_error *error);
} dcp_backend;

/* `isa` is a name from dcp_cpu_isa_name. With NULL it is the value of DCP_CPU_ISA in the environment,
 * or else the best that the CPU has. Results do not depend on `threads`. */
DCP_API dcp_status dcp_backend_cpu_create(int32_t threads, const char *isa, dcp_backend **backend,
                                          dcp_error *error);
/* The instruction sets that this CPU can run, best first, for index 0, 1, ... and then NULL. */
DCP_API const char *dcp_cpu_isa_name(int32_t index);
/* Measures one core's peak, in flop/s, with the instruction that `isa` multiplies `dtype` by. */
DCP_API dcp_status dcp_cpu_measure_peak(const char *isa, dcp_dtype dtype, double seconds, double *flops,
                                        dcp_error *error);

typedef struct dcp_cuda_options {
  size_t size;
  /* If not 0, backward takes 10 flops per pair and dimension in place of 14. It then sums dQ in no fixed
   * order, so dQ's last bits vary from run to run. */
  int64_t fused_backward;
  /* Where a context's tables and partial sums come from: both functions, or neither for cudaMallocAsync and
   * cudaFreeAsync. As with those, the memory is used only after what `stream` holds, and is free only after
   * what it then holds. `allocate` aligns to 256 bytes, and returns NULL if it has no room. They are called
   * only while a context is created or destroyed, or the back end destroyed. */
  void *(*allocate)(void *allocator, int64_t bytes, void *stream);
  void (*deallocate)(void *allocator, void *memory, void *stream);
  void *allocator;
} dcp_cuda_options;

DCP_API void dcp_cuda_options_init(dcp_cuda_options *options, size_t size);

/* On the GPU with that CUDA number, of compute capability 8.0 or later; in bf16 or fp16, with heads of up to
 * 256 dimensions. A stream is a cudaStream_t. Its calls make that GPU the thread's current one, except those
 * that destroy or free something. DCP_ERR_UNSUPPORTED if the library was built without CUDA, or there is no
 * driver. `options` may be NULL. */
DCP_API dcp_status dcp_backend_cuda_create(int32_t gpu, dcp_backend **backend, dcp_error *error);
DCP_API dcp_status dcp_backend_cuda_create_with(int32_t gpu, const dcp_cuda_options *options,
                                                dcp_backend **backend, dcp_error *error);
/* Counts the GPUs, and fails in the same way if there are none. */
DCP_API dcp_status dcp_cuda_gpus(int32_t *count, dcp_error *error);

/* Destroy a back end or a transport after the contexts that use it. */
DCP_API void dcp_backend_destroy(dcp_backend *backend);

#ifdef __cplusplus
}
#endif

#endif
