/* The CUDA back end's table. A context's tables go to the GPU once, and each instruction is then one launch.
 */
#include "backend/cuda/items.h"
#include "core/half.h"
#include "plugins/plugins.h"
#include <cuda_runtime_api.h>
#include <stdio.h>
#include <stdlib.h>

enum { LEAST_CAPABILITY = 8, TABLE_ALIGNMENT = 256 };

typedef struct gpu {
  dcp_backend table;
  int number;
  char name[300];
  /* Tables come and go on streams of their own, so that a new plan does not make the host wait for the GPU.
   */
  cudaStream_t uploads, disposals;
} gpu;

typedef struct prepared {
  dcp_arena arena;
  char *tables;     /* on the GPU */
  cudaEvent_t used; /* by the latest launch */
  dcp_cuda_kernel attention[2];
  dcp_cuda_launch launches[2]; /* by pass: all that no call changes */
  int64_t *first_items[2];     /* by pass: [instructions + 1] */
} prepared;

static dcp_status check(const gpu *g, cudaError_t code, dcp_error *error) {
  if (code == cudaSuccess) return DCP_OK;
  return DCP_FAIL(error, code == cudaErrorMemoryAllocation ? DCP_ERR_MEMORY : DCP_ERR_SYSTEM,
                  "CUDA failed on GPU %d: %s", g->number, cudaGetErrorString(code));
}

#define CUDA(call) DCP_TRY(check(g, call, error))

/* ---- A context's tables ---- */

typedef struct table {
  const void *items;
  int64_t bytes;
  void *on_gpu; /* the pointer in dcp_cuda_launch that is to lead to it */
} table;

#define TABLE(items, count, pointer) ((table){items, (count) * (int64_t)sizeof *(items), &(pointer)})

static dcp_status upload(const gpu *g, prepared *p, const table *tables, int64_t count, dcp_error *error) {
  int64_t bytes = TABLE_ALIGNMENT;
  for (int64_t i = 0; i < count; i++) bytes += dcp_round_up(tables[i].bytes, TABLE_ALIGNMENT);
  void *memory = NULL;
  CUDA(cudaMallocAsync(&memory, (size_t)bytes, g->uploads));
  char *at = p->tables = memory;
  for (const table *t = tables; t < tables + count; at += dcp_round_up(t++->bytes, TABLE_ALIGNMENT)) {
    memcpy(t->on_gpu, &at, sizeof at);
    if (t->bytes > 0)
      CUDA(cudaMemcpyAsync(at, t->items, (size_t)t->bytes, cudaMemcpyHostToDevice, g->uploads));
  }
  return check(g, cudaStreamSynchronize(g->uploads), error);
}

static dcp_status list_pass(prepared *p, dcp_arena *scratch, const dcp_operator *op,
                            const dcp_program *program, int pass, dcp_cuda_work *work) {
  DCP_TRY(DCP_NEW(&p->arena, p->first_items[pass], program->instruction_count + 1));
  for (int64_t i = 0; i < program->instruction_count; i++) {
    DCP_TRY(dcp_cuda_list_items(scratch, op, &p->attention[pass], program, &program->instructions[i], work));
    p->first_items[pass][i + 1] = work->items.count;
  }
  return DCP_OK;
}

/* CUDA would otherwise load it at its first launch, and wait for the GPU in the middle of a pass. */
static dcp_status load_kernel(const gpu *g, dcp_cuda_kernel k, dcp_error *error) {
  return check(g,
               cudaFuncSetAttribute(k.function, cudaFuncAttributeMaxDynamicSharedMemorySize, k.shared_bytes),
               error);
}

static dcp_status set_up(const gpu *g, const dcp_operator *op, const dcp_program *programs,
                         dcp_arena *scratch, prepared *p, dcp_error *error) {
  enum { PER_PASS = 6 };
  table tables[2 * PER_PASS];
  CUDA(cudaSetDevice(g->number));
  CUDA(cudaEventCreateWithFlags(&p->used, cudaEventDisableTiming));
  DCP_TRY(load_kernel(g, dcp_cuda_reduce_kernel(), error));
  DCP_TRY(load_kernel(g, dcp_cuda_copy_kernel(), error));
  for (int pass = 0; pass < 2; pass++) {
    const dcp_program *program = &programs[pass];
    dcp_cuda_launch *l = &p->launches[pass];
    dcp_cuda_work work = {0};
    p->attention[pass] = pass == DCP_FORWARD ? dcp_cuda_forward_kernel(op) : dcp_cuda_backward_kernel(op);
    DCP_TRY(load_kernel(g, p->attention[pass], error));
    DCP_TRY(dcp_finish(list_pass(p, scratch, op, program, pass, &work), error));
    *l = (dcp_cuda_launch){.head_dim = op->head_dim, .value_dim = op->value_dim, .dtype = op->dtype};
    const table own[PER_PASS] = {TABLE(work.items.items, work.items.count, l->items),
                                 TABLE(work.visits.items, work.visits.count, l->visits),
                                 TABLE(program->blocks, program->block_count, l->blocks),
                                 TABLE(program->reductions, program->reduction_count, l->reductions),
                                 TABLE(program->parts, program->part_count, l->parts),
                                 TABLE(program->copies, program->copy_count, l->copies)};
    memcpy(tables + pass * PER_PASS, own, sizeof own);
  }
  return upload(g, p, tables, DCP_COUNT(tables), error);
}

/* Launches that read the tables may still be queued. */
static void release(void *self, void *tables) {
  const gpu *g = self;
  prepared *p = tables;
  cudaSetDevice(g->number);
  if (p->tables && cudaStreamWaitEvent(g->disposals, p->used, 0) == cudaSuccess)
    cudaFreeAsync(p->tables, g->disposals);
  if (p->used) cudaEventDestroy(p->used);
  dcp_arena_clear(&p->arena);
  free(p);
}

static dcp_status prepare(void *self, const dcp_operator *op, const dcp_program *programs, void **tables,
                          dcp_error *error) {
  const gpu *g = self;
  if (op->dtype == DCP_FP32)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED,
                    "the cuda back end has no fp32, since it multiplies on tensor cores; use bf16 or fp16");
  prepared *p = calloc(1, sizeof *p);
  if (!p) return dcp_finish(DCP_ERR_MEMORY, error);
  dcp_arena scratch = {0};
  const dcp_status status = set_up(g, op, programs, &scratch, p, error);
  if (status == DCP_OK) {
    *tables = p;
  } else {
    cudaStreamSynchronize(g->uploads);
    release(self, p);
  }
  dcp_arena_clear(&scratch);
  return status;
}

/* ---- Instructions ---- */

static dcp_status launch(void *self, void *tables, const dcp_frame *frame, const dcp_instruction *in,
                         dcp_error *error) {
  const gpu *g = self;
  const prepared *p = tables;
  const int64_t *first = p->first_items[frame->pass] + (in - frame->program->instructions);
  if (first[1] == first[0]) return DCP_OK;
  const dcp_cuda_kernel kernel = in->opcode == DCP_OP_ATTENTION ? p->attention[frame->pass]
                                 : in->opcode == DCP_OP_REDUCE  ? dcp_cuda_reduce_kernel()
                                                                : dcp_cuda_copy_kernel();
  dcp_cuda_launch l = p->launches[frame->pass];
  for (int i = 0; i < DCP_CUDA_BUFFERS; i++) {
    const dcp_tensor *t = &frame->buffers[i];
    const int64_t bytes = dcp_dtype_bytes(t->dtype);
    l.buffers[i] = (dcp_cuda_buffer){t->data, t->token_stride * bytes, t->head_stride * bytes};
  }
  l.items += first[0];
  l.scale = frame->softmax_scale;
  l.softcap = frame->softcap;
  void *arguments[] = {&l};
  const dim3 blocks = {(unsigned)(first[1] - first[0]), 1, 1}, threads = {DCP_CUDA_THREADS, 1, 1};
  CUDA(cudaSetDevice(g->number));
  CUDA(cudaLaunchKernel(kernel.function, blocks, threads, arguments, (size_t)kernel.shared_bytes,
                        frame->stream));
  const dcp_status status = check(g, cudaEventRecord(p->used, frame->stream), error);
  if (status != DCP_OK) cudaStreamSynchronize(frame->stream); /* or the tables could go too early */
  return status;
}

/* ---- Memory ---- */

static dcp_status allocate(void *self, int64_t bytes, void **memory, dcp_error *error) {
  const gpu *g = self;
  CUDA(cudaSetDevice(g->number));
  return check(g, cudaMalloc(memory, (size_t)dcp_max(bytes, 1)), error);
}

/* cudaFree waits for all that the GPU has queued. */
static void deallocate(void *self, void *memory) {
  cudaSetDevice(((const gpu *)self)->number);
  cudaFree(memory);
}

static dcp_status transfer(void *self, void *stream, void *to, const void *from, int64_t bytes,
                           int32_t to_device, dcp_error *error) {
  const gpu *g = self;
  const enum cudaMemcpyKind way = to_device ? cudaMemcpyHostToDevice : cudaMemcpyDeviceToHost;
  CUDA(cudaSetDevice(g->number));
  return bytes > 0 ? check(g, cudaMemcpyAsync(to, from, (size_t)bytes, way, stream), error) : DCP_OK;
}

static dcp_status query(void *self, void *stream, int32_t *idle, dcp_error *error) {
  const gpu *g = self;
  CUDA(cudaSetDevice(g->number));
  const cudaError_t code = cudaStreamQuery(stream);
  *idle = code == cudaSuccess;
  return code == cudaErrorNotReady ? DCP_OK : check(g, code, error);
}

/* ---- The back end ---- */

static void destroy(void *self) {
  gpu *g = self;
  cudaSetDevice(g->number);
  if (g->uploads) cudaStreamDestroy(g->uploads);
  if (g->disposals) cudaStreamDestroy(g->disposals);
  free(g);
}

dcp_status dcp_cuda_count(int32_t *count, dcp_error *error) {
  int found = 0;
  const cudaError_t code = cudaGetDeviceCount(&found);
  *count = code == cudaSuccess ? found : 0;
  if (*count > 0) return DCP_OK;
  return DCP_FAIL(error, DCP_ERR_UNSUPPORTED, "CUDA is not available: %s (%s)",
                  code == cudaErrorInsufficientDriver ? "there is no NVIDIA driver, or it is too old"
                                                      : "no GPU was found",
                  cudaGetErrorString(code));
}

static dcp_status open_gpu(gpu *g, dcp_error *error) {
  struct cudaDeviceProp properties;
  CUDA(cudaGetDeviceProperties(&properties, g->number));
  if (properties.major < LEAST_CAPABILITY)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED,
                    "GPU %d (%s) has compute capability %d.%d, and DCP needs %d.0", g->number,
                    properties.name, properties.major, properties.minor, LEAST_CAPABILITY);
  snprintf(g->name, sizeof g->name, "cuda: %s", properties.name);
  CUDA(cudaSetDevice(g->number));
  CUDA(cudaStreamCreateWithFlags(&g->uploads, cudaStreamNonBlocking));
  return check(g, cudaStreamCreateWithFlags(&g->disposals, cudaStreamNonBlocking), error);
}

dcp_status dcp_cuda_open(int32_t number, dcp_backend **backend, dcp_error *error) {
  int32_t count;
  DCP_TRY(dcp_cuda_count(&count, error));
  if (number < 0 || number >= count)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "there is no GPU %d: this process sees %d", number, count);
  gpu *g = calloc(1, sizeof *g);
  if (!g) return dcp_finish(DCP_ERR_MEMORY, error);
  g->table = (dcp_backend){sizeof g->table, g,      g->name, prepare, release,  allocate, deallocate,
                           launch,          launch, launch,  destroy, transfer, query};
  g->number = number;
  const dcp_status status = open_gpu(g, error);
  if (status == DCP_OK)
    *backend = &g->table;
  else
    destroy(g);
  return status;
}
