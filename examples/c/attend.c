/* Causal attention over two sequences on two devices, which here are threads.
 *
 *   cc attend.c $(pkg-config --cflags --libs dcp) -pthread
 *
 * Queries and keys are zero, so each output is the mean of the values up to its token. A value is its token's
 * position. */
#include <dcp/dcp.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

enum { DEVICES = 2, DIM = 64 };

static dcp_plan *plan;

static void check(dcp_status status, const dcp_error *error) {
  if (status == DCP_OK) return;
  fprintf(stderr, "%s\n", error->message);
  exit(1);
}

static dcp_tensor zeros(int64_t tokens, int64_t dim) {
  float *data = calloc((size_t)(tokens * dim + 1), sizeof *data);
  if (!data) exit(1);
  return dcp_dense(data, DCP_FP32, tokens, 1, dim);
}

static void *run_device(void *argument) {
  dcp_transport *transport = argument;
  dcp_error error;
  dcp_backend *backend;
  dcp_context *context;
  check(dcp_backend_cpu_create(1, NULL, &backend, &error), &error);
  check(dcp_context_create(plan, backend, transport, NULL, &context, &error), &error);

  /* The layout says which tokens this device holds, and in which rows. */
  int64_t count;
  const dcp_span *spans = dcp_layout_spans(dcp_plan_layout(plan), &count);
  const int64_t tokens = dcp_layout_tokens(dcp_plan_layout(plan), transport->rank);
  dcp_call call;
  dcp_call_init(&call, sizeof call);
  call.q = call.k = zeros(tokens, DIM);
  call.v = zeros(tokens, DIM);
  call.o = zeros(tokens, DIM);
  call.lse = zeros(tokens, 1);
  for (const dcp_span *s = spans; s < spans + count; s++)
    for (int64_t token = s->start; s->device == transport->rank && token < s->end; token++)
      ((float *)call.v.data)[(s->row + token - s->start) * DIM] = (float)token;

  check(dcp_forward(context, &call, &error), &error);

  for (const dcp_span *s = spans; s < spans + count; s++)
    if (s->device == transport->rank)
      printf("device %d: sequence %d, token %d has the output %.1f\n", s->device, s->sequence,
             (int)s->end - 1, ((float *)call.o.data)[(s->row + s->end - s->start - 1) * DIM]);
  free(call.q.data);
  free(call.v.data);
  free(call.o.data);
  free(call.lse.data);
  dcp_context_destroy(context);
  dcp_backend_destroy(backend);
  dcp_transport_destroy(transport);
  return NULL;
}

int main(void) {
  dcp_error error;
  dcp_batch *batch;
  check(dcp_batch_create(&batch, &error), &error);
  check(dcp_batch_add(batch, 3000, "causal", &error), &error);
  check(dcp_batch_add(batch, 500, "causal", &error), &error);

  dcp_operator op;
  dcp_operator_init(&op, sizeof op);
  op.heads = op.kv_heads = 1;
  op.head_dim = DIM;
  op.dtype = DCP_FP32;
  dcp_cluster cluster;
  dcp_cluster_init(&cluster, sizeof cluster);
  cluster.devices = DEVICES;
  check(dcp_plan_create(batch, &op, &cluster, NULL, &plan, &error), &error);
  dcp_batch_destroy(batch);

  dcp_transport *transports[DEVICES];
  pthread_t threads[DEVICES];
  check(dcp_transport_threads_create(DEVICES, transports, &error), &error);
  for (int d = 0; d < DEVICES; d++)
    if (pthread_create(&threads[d], NULL, run_device, transports[d]) != 0) exit(1);
  for (int d = 0; d < DEVICES; d++) pthread_join(threads[d], NULL);
  dcp_plan_release(plan);
  return 0;
}
