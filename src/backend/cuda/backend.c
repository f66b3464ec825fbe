/* The CUDA back end's table. A context's tables go to the GPU once, and an instruction is then one launch, or
 * for attention up to three. */
#include "backend/cuda/current.h"
#include "backend/cuda/work.h"
#include "core/half.h"
#include "plugins/plugins.h"
#include <cuda_runtime_api.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

enum { MIN_CAPABILITY = 8, TABLE_ALIGNMENT = 256 };

typedef struct prepared {
  dcp_arena arena;
  char *memory;        /* on the GPU: the partial sums, and then the tables */
  cudaEvent_t used;    /* by the latest launch */
  cudaStream_t stream; /* of that launch */
  struct pass {
    dcp_cuda_kernel attention;
    dcp_cuda_launch launch; /* all that no call changes */
    dcp_cuda_grid *grids;
    int64_t *first_grids; /* [instructions + 1] */
  } passes[2];
  struct prepared *next; /* among the retired */
} prepared;

typedef struct gpu {
  dcp_backend table;
  dcp_cuda_options options;
  int number, multiprocessors;
  char name[300];
  /* Tables come and go on a stream of their own, which never waits for a kernel, so that a new plan does not
   * make the host wait for the GPU. */
  cudaStream_t uploads;
  pthread_mutex_t lock; /* of `retired`, since contexts are destroyed on any thread */
  prepared *retired;    /* of contexts that are gone, while their launches may still be queued */
} gpu;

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

static dcp_status take_memory(const gpu *g, int64_t bytes, char **memory, dcp_error *error) {
  void *taken = NULL;
  if (g->options.allocate)
    taken = g->options.allocate(g->options.allocator, bytes, g->uploads);
  else
    CUDA(cudaMallocAsync(&taken, (size_t)bytes, g->uploads));
  *memory = taken;
  return taken
             ? DCP_OK
             : DCP_FAIL(error, DCP_ERR_MEMORY,
                        "GPU %d has no room for the %" PRId64 " bytes of a plan's tables", g->number, bytes);
}

static dcp_status upload(const gpu *g, prepared *p, const table *tables, int64_t count, int64_t partial_bytes,
                         dcp_error *error) {
  const int64_t start = dcp_round_up(partial_bytes + 1, TABLE_ALIGNMENT);
  int64_t bytes = start;
  for (int64_t i = 0; i < count; i++) bytes += dcp_round_up(tables[i].bytes, TABLE_ALIGNMENT);
  DCP_TRY(take_memory(g, bytes, &p->memory, error));
  char *at = p->memory + start;
  for (const table *t = tables; t < tables + count; at += dcp_round_up(t++->bytes, TABLE_ALIGNMENT)) {
    memcpy(t->on_gpu, &at, sizeof at);
    if (t->bytes > 0)
      CUDA(cudaMemcpyAsync(at, t->items, (size_t)t->bytes, cudaMemcpyHostToDevice, g->uploads));
  }
  return check(g, cudaStreamSynchronize(g->uploads), error);
}

/* Lists the work, and keeps the little of it that the host needs later. */
static dcp_status list_pass(prepared *p, dcp_cuda_work *work) {
  struct pass *pass = &p->passes[work->pass];
  DCP_TRY(dcp_cuda_list_work(work));
  DCP_TRY(DCP_NEW(&p->arena, pass->grids, work->grids.count));
  DCP_TRY(DCP_NEW(&p->arena, pass->first_grids, work->program->instruction_count + 1));
  for (int64_t i = 0; i < work->grids.count; i++) pass->grids[i] = work->grids.items[i];
  for (int64_t i = 0; i <= work->program->instruction_count; i++) pass->first_grids[i] = work->first_grids[i];
  pass->attention = work->kernel;
  return DCP_OK;
}

/* CUDA would otherwise load it at its first launch, and wait for the GPU in the middle of a pass. */
static dcp_status load_kernel(const gpu *g, dcp_cuda_kernel k, dcp_error *error) {
  return check(g,
               cudaFuncSetAttribute(k.function, cudaFuncAttributeMaxDynamicSharedMemorySize, k.shared_bytes),
               error);
}

static dcp_status choose_kernel(const gpu *g, dcp_cuda_work *work, dcp_error *error) {
  int blocks = 0;
  work->kernel = work->pass == DCP_FORWARD   ? dcp_cuda_forward_kernel(work->op)
                 : g->options.fused_backward ? dcp_cuda_fused_kernel(work->op)
                                             : dcp_cuda_backward_kernel(work->op);
  DCP_TRY(load_kernel(g, work->kernel, error));
  CUDA(cudaOccupancyMaxActiveBlocksPerMultiprocessor(&blocks, work->kernel.function, DCP_CUDA_THREADS,
                                                     (size_t)work->kernel.shared_bytes));
  work->slots = (int32_t)dcp_max(blocks, 1) * g->multiprocessors;
  return DCP_OK;
}

static dcp_status set_up(const gpu *g, const dcp_operator *op, const dcp_program *programs,
                         dcp_arena *scratch, prepared *p, dcp_error *error) {
  enum { PER_PASS = 6 };
  table tables[2 * PER_PASS];
  int64_t partial_bytes = 0;
  CUDA(cudaEventCreateWithFlags(&p->used, cudaEventDisableTiming));
  DCP_TRY(load_kernel(g, dcp_cuda_reduce_kernel(), error));
  DCP_TRY(load_kernel(g, dcp_cuda_copy_kernel(), error));
  for (int pass = 0; pass < 2; pass++) {
    const dcp_program *program = &programs[pass];
    dcp_cuda_launch *l = &p->passes[pass].launch;
    dcp_cuda_work work = {scratch, op, program, (dcp_pass)pass};
    DCP_TRY(choose_kernel(g, &work, error));
    DCP_TRY(dcp_finish(list_pass(p, &work), error));
    partial_bytes = dcp_max(partial_bytes, work.partial_bytes);
    *l = (dcp_cuda_launch){.head_dim = op->head_dim, .value_dim = op->value_dim, .dtype = op->dtype};
    const table own[PER_PASS] = {TABLE(work.items.items, work.items.count, l->items),
                                 TABLE(work.visits.items, work.visits.count, l->visits),
                                 TABLE(work.blocks.items, work.blocks.count, l->blocks),
                                 TABLE(work.reductions.items, work.reductions.count, l->reductions),
                                 TABLE(work.parts.items, work.parts.count, l->parts),
                                 TABLE(program->copies, program->copy_count, l->copies)};
    memcpy(tables + pass * PER_PASS, own, sizeof own);
  }
  return upload(g, p, tables, DCP_COUNT(tables), partial_bytes, error);
}

static void dispose(const gpu *g, prepared *p) {
  if (p->memory && g->options.deallocate)
    g->options.deallocate(g->options.allocator, p->memory, g->uploads);
  else if (p->memory)
    cudaFreeAsync(p->memory, g->uploads);
  if (p->used) cudaEventDestroy(p->used);
  dcp_arena_clear(&p->arena);
  free(p);
}

static void retire(gpu *g, prepared *p) {
  pthread_mutex_lock(&g->lock);
  p->next = g->retired;
  g->retired = p;
  pthread_mutex_unlock(&g->lock);
}

/* Frees the retired tables whose launches have ended. It holds no lock meanwhile, since the caller's
 * allocator may destroy further contexts. */
static void sweep(gpu *g) {
  pthread_mutex_lock(&g->lock);
  prepared *list = g->retired;
  g->retired = NULL;
  pthread_mutex_unlock(&g->lock);
  for (prepared *p = list; p; p = list) {
    list = p->next;
    if (cudaEventQuery(p->used) == cudaErrorNotReady)
      retire(g, p);
    else
      dispose(g, p);
  }
}

static void release(void *self, void *tables) {
  gpu *g = self;
  const dcp_cuda_current before = dcp_cuda_switch_to(g->number);
  retire(g, tables);
  sweep(g);
  dcp_cuda_switch_back(before);
}

static dcp_status prepare(void *self, const dcp_operator *op, const dcp_program *programs, void **tables,
                          dcp_error *error) {
  gpu *g = self;
  if (op->dtype == DCP_FP32)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED,
                    "the cuda back end has no fp32, since it multiplies on tensor cores; use bf16 or fp16");
  if (dcp_max(op->head_dim, op->value_dim) > DCP_CUDA_MAX_HEAD_DIM)
    return DCP_FAIL(
        error, DCP_ERR_UNSUPPORTED,
        "head_dim is %d and value_dim %d, and the cuda back end takes up to %d; use another back end",
        op->head_dim, op->value_dim, DCP_CUDA_MAX_HEAD_DIM);
  CUDA(cudaSetDevice(g->number));
  sweep(g);
  prepared *p = calloc(1, sizeof *p);
  if (!p) return dcp_finish(DCP_ERR_MEMORY, error);
  dcp_arena scratch = {0};
  const dcp_status status = set_up(g, op, programs, &scratch, p, error);
  if (status == DCP_OK) {
    *tables = p;
  } else {
    cudaStreamSynchronize(g->uploads);
    dispose(g, p);
  }
  dcp_arena_clear(&scratch);
  return status;
}

/* ---- Instructions ---- */

static dcp_status launch_grids(const gpu *g, const prepared *p, const dcp_frame *frame, int64_t first,
                               int64_t end, dcp_error *error) {
  const struct pass *pass = &p->passes[frame->pass];
  dcp_cuda_launch l = pass->launch;
  for (int i = 0; i < DCP_CUDA_BUFFERS; i++) {
    const dcp_tensor *t = &frame->buffers[i];
    const int64_t bytes = dcp_dtype_bytes(t->dtype);
    l.buffers[i] = (dcp_cuda_buffer){t->data, t->token_stride * bytes, t->head_stride * bytes};
  }
  l.buffers[DCP_CUDA_BUFFER_PARTIALS].data = p->memory;
  l.scale = frame->softmax_scale;
  l.softcap = frame->softcap;
  for (const dcp_cuda_grid *grid = pass->grids + first; grid < pass->grids + end; grid++) {
    const dcp_cuda_kernel kernel = grid->opcode == DCP_OP_ATTENTION ? pass->attention
                                   : grid->opcode == DCP_OP_REDUCE  ? dcp_cuda_reduce_kernel()
                                                                    : dcp_cuda_copy_kernel();
    const dim3 blocks = {(unsigned)grid->items, 1, 1}, threads = {DCP_CUDA_THREADS, 1, 1};
    void *arguments[] = {&l};
    l.items = pass->launch.items + grid->first_item;
    CUDA(cudaLaunchKernel(kernel.function, blocks, threads, arguments, (size_t)kernel.shared_bytes,
                          frame->stream));
  }
  return check(g, cudaEventRecord(p->used, frame->stream), error);
}

static dcp_status launch(void *self, void *tables, const dcp_frame *frame, const dcp_instruction *in,
                         dcp_error *error) {
  const gpu *g = self;
  prepared *p = tables;
  const int64_t *first = p->passes[frame->pass].first_grids + (in - frame->program->instructions);
  if (first[1] == first[0]) return DCP_OK;
  CUDA(cudaSetDevice(g->number));
  /* A context's passes share its partial sums, so on different streams they take turns. */
  if (p->stream != frame->stream) CUDA(cudaStreamWaitEvent(frame->stream, p->used, 0));
  p->stream = frame->stream;
  const dcp_status status = launch_grids(g, p, frame, first[0], first[1], error);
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
  const dcp_cuda_current before = dcp_cuda_switch_to(((const gpu *)self)->number);
  cudaFree(memory);
  dcp_cuda_switch_back(before);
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
  const dcp_cuda_current before = dcp_cuda_switch_to(g->number);
  for (prepared *p; (p = g->retired);) {
    g->retired = p->next;
    cudaStreamWaitEvent(g->uploads, p->used, 0);
    dispose(g, p);
  }
  if (g->uploads) cudaStreamDestroy(g->uploads);
  dcp_cuda_switch_back(before);
  pthread_mutex_destroy(&g->lock);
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
  if (properties.major < MIN_CAPABILITY)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED,
                    "GPU %d (%s) has compute capability %d.%d, and DCP needs %d.0", g->number,
                    properties.name, properties.major, properties.minor, MIN_CAPABILITY);
  snprintf(g->name, sizeof g->name, "cuda: %s", properties.name);
  g->multiprocessors = properties.multiProcessorCount;
  CUDA(cudaSetDevice(g->number));
  return check(g, cudaStreamCreateWithFlags(&g->uploads, cudaStreamNonBlocking), error);
}

dcp_status dcp_cuda_open(int32_t number, const dcp_cuda_options *options, dcp_backend **backend,
                         dcp_error *error) {
  int32_t count;
  DCP_TRY(dcp_cuda_count(&count, error));
  if (number < 0 || number >= count)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "there is no GPU %d: this process sees %d", number, count);
  gpu *g = calloc(1, sizeof *g);
  if (!g) return dcp_finish(DCP_ERR_MEMORY, error);
  g->table = (dcp_backend){sizeof g->table, g,      g->name, prepare, release,  allocate, deallocate,
                           launch,          launch, launch,  destroy, transfer, query};
  g->options = *options;
  g->number = number;
  pthread_mutex_init(&g->lock, NULL);
  const dcp_status status = open_gpu(g, error);
  if (status == DCP_OK)
    *backend = &g->table;
  else
    destroy(g);
  return status;
}
