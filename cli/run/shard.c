#include "run/shard.h"

static int64_t value_bytes(int64_t dtype) { return dtype == DCP_FP32 ? 4 : 2; }

static void *address(const dcp_tensor *t, int64_t row, int64_t head) {
  return (char *)t->data + (row * t->token_stride + head * t->head_stride) * value_bytes(t->dtype);
}

void read_result(const dcp_tensor *tensor, int64_t row, int64_t head, float *values) {
  dcp_to_fp32((dcp_dtype)tensor->dtype, address(tensor, row, head), values, tensor->dim);
}

static void *device_memory(const shard *s, int64_t bytes) {
  const dcp_backend *b = s->rank->backend;
  void *data;
  dcp_error error;
  require(b->allocate(b->self, bytes, &data, &error), &error);
  return data;
}

/* On the host, where the check reads it. A GPU gets a copy later. */
static void *new_array(shard *s, int64_t bytes) {
  array *a = &s->arrays[s->array_count++];
  *a = (array){.device = device_memory(s, bytes), .bytes = bytes};
  a->host = s->rank->backend->transfer ? allocate(bytes, 1) : a->device;
  return memset(a->host, 0xff, (size_t)bytes);
}

static dcp_tensor new_tensor(shard *s, int dtype, int32_t heads, int32_t dim) {
  return dcp_dense(new_array(s, s->tokens * heads * dim * value_bytes(dtype)), (dcp_dtype)dtype, s->tokens,
                   heads, dim);
}

static dcp_tensor like_input(shard *s, input which) {
  return new_tensor(s, s->op->dtype, input_heads(s->op, which), input_dim(s->op, which));
}

static dcp_tensor fill_input(shard *s, input which) {
  const dcp_tensor t = like_input(s, which);
  float values[DCP_MAX_HEAD_DIM];
  for (const dcp_span *span = s->spans; span < s->spans + s->span_count; span++)
    for (int64_t token = span->start; token < span->end; token++)
      for (int32_t head = 0; head < t.heads; head++) {
        read_input(s->inputs, s->op, which, s->first_token[span->sequence] + token, head, values);
        dcp_from_fp32((dcp_dtype)t.dtype, values, address(&t, span->row + token - span->start, head), t.dim);
      }
  return t;
}

static void find_tokens(shard *s, int32_t device) {
  const dcp_batch *batch = dcp_plan_batch(s->plan);
  s->first_token = allocate(dcp_batch_sequences(batch) + 1, sizeof *s->first_token);
  for (int64_t i = 0; i < dcp_batch_sequences(batch); i++)
    s->first_token[i + 1] = s->first_token[i] + dcp_batch_length(batch, i);
  int64_t count, capacity = 1;
  s->spans = allocate(capacity, sizeof *s->spans);
  const dcp_span *spans = dcp_layout_spans(dcp_plan_layout(s->plan), &count);
  for (int64_t i = 0; i < count; i++) {
    if (spans[i].device != device) continue;
    s->spans = make_room(s->spans, s->span_count, &capacity, sizeof *s->spans);
    s->spans[s->span_count++] = spans[i];
  }
  s->tokens = dcp_layout_tokens(dcp_plan_layout(s->plan), device);
}

static void transfer_arrays(const shard *s, bool to_device) {
  const dcp_backend *b = s->rank->backend;
  dcp_error error;
  for (const array *a = s->arrays; b->transfer && a < s->arrays + s->array_count; a++)
    require(b->transfer(b->self, NULL, to_device ? a->device : a->host, to_device ? a->host : a->device,
                        a->bytes, to_device, &error),
            &error);
  require(dcp_context_wait(s->context, NULL, &error), &error);
}

void fetch_results(const shard *s) { transfer_arrays(s, false); }

void open_shard(shard *s, const rank *r, dcp_plan *plan, const inputs *in) {
  const bool alone = !dcp_plan_program(plan, 1, DCP_FORWARD);
  *s = (shard){.rank = r, .inputs = in, .plan = plan, .op = dcp_plan_operator(plan)};
  find_tokens(s, alone ? 0 : r->index);
  dcp_call *c = &s->call;
  dcp_call_init(c, sizeof *c);
  c->q = fill_input(s, IN_Q);
  c->k = fill_input(s, IN_K);
  c->v = fill_input(s, IN_V);
  c->d_o = fill_input(s, IN_DO);
  c->o = like_input(s, IN_DO);
  c->dq = like_input(s, IN_Q);
  c->dk = like_input(s, IN_K);
  c->dv = like_input(s, IN_V);
  c->lse = new_tensor(s, DCP_FP32, s->op->heads, 1);
  const int64_t sink_bytes = s->op->heads * (int64_t)sizeof(float);
  if (in->sinks) c->sinks = memcpy(new_array(s, sink_bytes), in->sinks, (size_t)sink_bytes);
  if (in->sinks) c->dsinks = new_array(s, sink_bytes);
  dcp_context_options settings;
  dcp_context_options_init(&settings, sizeof settings);
  settings.timeout_seconds = r->timeout;
  dcp_error error;
  require(dcp_context_create(plan, r->backend, alone ? NULL : r->transport, &settings, &s->context, &error),
          &error);
  transfer_arrays(s, true);
}

void close_shard(shard *s) {
  const dcp_backend *b = s->rank->backend;
  /* Freeing waits for the GPU, and in one process can hold up a rank that is still at work. */
  if (b->transfer) barrier(s->rank);
  for (const array *a = s->arrays; a < s->arrays + s->array_count; a++) {
    if (a->host != a->device) free(a->host);
    b->deallocate(b->self, a->device);
  }
  dcp_context_destroy(s->context);
  free(s->spans);
  free(s->first_token);
}

static void *on_device(const shard *s, const void *host) {
  for (const array *a = s->arrays; a < s->arrays + s->array_count; a++)
    if (a->host == host) return a->device;
  return NULL;
}

double run_pass(const shard *s, dcp_pass pass) {
  dcp_error error;
  dcp_call c = s->call;
  dcp_tensor *const tensors[] = {&c.q, &c.k, &c.v, &c.d_o, &c.o, &c.dq, &c.dk, &c.dv, &c.lse};
  for (int i = 0; i < COUNT(tensors); i++) tensors[i]->data = on_device(s, tensors[i]->data);
  c.sinks = on_device(s, c.sinks);
  c.dsinks = on_device(s, c.dsinks);
  const double start = seconds_now();
  require((pass == DCP_FORWARD ? dcp_forward : dcp_backward)(s->context, &c, &error), &error);
  require(dcp_context_wait(s->context, NULL, &error), &error);
  return seconds_now() - start;
}
