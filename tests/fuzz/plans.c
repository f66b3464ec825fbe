/* Saved plans, with their size and checksum made right so that the damage reaches the verifier. One that it
 * accepts is run, on tensors of just the right size. */
#include "core/hash.h"
#include "fuzz.h"
#include <pthread.h>

enum { SIZE_AT = 16, MAX_DEVICES = 4, MAX_VALUES = 1 << 15, MAX_WORKSPACE = 1 << 22 };

typedef struct rank {
  pthread_t thread;
  dcp_plan *plan;
  dcp_transport *transport;
} rank;

static dcp_tensor tensor(int dtype, int64_t tokens, int64_t heads, int64_t dim) {
  return dcp_dense(calloc(1, (size_t)(tokens * heads * dim * (dtype == DCP_FP32 ? 4 : 2))), (dcp_dtype)dtype,
                   tokens, heads, dim);
}

static void *run_rank(void *argument) {
  const rank *r = argument;
  const dcp_operator *op = dcp_plan_operator(r->plan);
  const int64_t tokens = dcp_layout_tokens(dcp_plan_layout(r->plan), r->transport->rank);
  dcp_call c;
  dcp_call_init(&c, sizeof c);
  dcp_tensor *const tensors[] = {&c.q, &c.dq, &c.k, &c.dk, &c.o, &c.d_o, &c.v, &c.dv, &c.lse};
  for (int i = 0; i < 8; i++)
    *tensors[i] =
        tensor(op->dtype, tokens, i / 2 % 2 ? op->kv_heads : op->heads, i < 4 ? op->head_dim : op->value_dim);
  c.lse = tensor(DCP_FP32, tokens, op->heads, 1);
  c.sinks = c.dsinks = allocate(op->heads, sizeof(float));
  dcp_backend *backend;
  dcp_context *context;
  dcp_context_options options;
  dcp_context_options_init(&options, sizeof options);
  options.caller_workspace = 1;
  options.timeout_seconds = 20;
  c.workspace_bytes = dcp_plan_workspace_bytes(r->plan, r->transport->rank);
  EXPECT(posix_memalign(&c.workspace, 64, (size_t)c.workspace_bytes) == 0);
  EXPECT(dcp_backend_cpu_create(1, NULL, &backend, NULL) == DCP_OK);
  EXPECT(dcp_context_create(r->plan, backend, r->transport, &options, &context, NULL) == DCP_OK);
  EXPECT(dcp_forward(context, &c, NULL) == DCP_OK && dcp_backward(context, &c, NULL) == DCP_OK);
  dcp_context_destroy(context);
  dcp_backend_destroy(backend);
  for (int i = 0; i < COUNT(tensors); i++) free(tensors[i]->data);
  free(c.dsinks);
  free(c.workspace);
  return NULL;
}

static void run(dcp_plan *plan) {
  dcp_plan_info info;
  dcp_plan_describe(plan, &info, sizeof info);
  const dcp_operator *op = dcp_plan_operator(plan);
  if (info.devices > MAX_DEVICES || info.scratch_bytes > MAX_WORKSPACE ||
      dcp_batch_tokens(dcp_plan_batch(plan)) * op->heads * (op->head_dim + op->value_dim) > MAX_VALUES)
    return;
  rank ranks[MAX_DEVICES];
  dcp_transport *ends[MAX_DEVICES];
  EXPECT(dcp_transport_threads_create(info.devices, ends, NULL) == DCP_OK);
  for (int32_t d = 0; d < info.devices; d++) {
    ranks[d] = (rank){.plan = plan, .transport = ends[d]};
    EXPECT(pthread_create(&ranks[d].thread, NULL, run_rank, &ranks[d]) == 0);
  }
  for (int32_t d = 0; d < info.devices; d++) pthread_join(ranks[d].thread, NULL);
  for (int32_t d = 0; d < info.devices; d++) dcp_transport_destroy(ends[d]);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  const int64_t bytes = (int64_t)size;
  char *copy = memcpy(allocate(bytes, 1), data, size);
  if (size >= SIZE_AT + 2 * sizeof bytes) {
    memcpy(copy + SIZE_AT, &bytes, sizeof bytes);
    const uint64_t checksum = dcp_hash(0, copy, bytes - (int64_t)sizeof checksum);
    memcpy(copy + size - sizeof checksum, &checksum, sizeof checksum);
  }
  dcp_plan *plan = NULL;
  dcp_error error = {""};
  if (dcp_plan_load(copy, bytes, NULL, &plan, &error) == DCP_OK)
    run(plan);
  else
    EXPECT(error.message[0]);
  dcp_plan_release(plan);
  free(copy);
  return 0;
}
