#include "run/shard.h"

static int64_t value_bytes(int64_t dtype) { return dtype == DCP_FP32 ? 4 : 2; }

static void *address(const dcp_tensor *t, int64_t row, int64_t head) {
  return (char *)t->data + (row * t->token_stride + head * t->head_stride) * value_bytes(t->dtype);
}

void read_result(const dcp_tensor *tensor, int64_t row, int64_t head, float *values) {
  dcp_to_fp32((dcp_dtype)tensor->dtype, address(tensor, row, head), values, tensor->dim);
}

static dcp_tensor new_tensor(const shard *s, int dtype, int32_t heads, int32_t dim) {
  const dcp_backend *b = s->rank->backend;
  const int64_t bytes = s->tokens * heads * dim * value_bytes(dtype);
  void *data;
  dcp_error error;
  require(b->allocate(b->self, bytes, &data, &error), &error);
  return dcp_dense(memset(data, 0xff, (size_t)bytes), (dcp_dtype)dtype, s->tokens, heads, dim);
}

static dcp_tensor like_input(const shard *s, input which) {
  return new_tensor(s, s->op->dtype, input_heads(s->op, which), input_dim(s->op, which));
}

static dcp_tensor fill_input(const shard *s, input which) {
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
  c->sinks = in->sinks;
  c->dsinks = in->sinks ? allocate(s->op->heads, sizeof *c->dsinks) : NULL;
  dcp_context_options settings;
  dcp_context_options_init(&settings, sizeof settings);
  settings.timeout_seconds = r->timeout;
  dcp_error error;
  require(dcp_context_create(plan, r->backend, alone ? NULL : r->transport, &settings, &s->context, &error),
          &error);
}

void close_shard(shard *s) {
  const dcp_call *c = &s->call;
  void *const tensors[] = {c->q.data,  c->k.data,  c->v.data,  c->d_o.data, c->o.data,
                           c->dq.data, c->dk.data, c->dv.data, c->lse.data};
  for (int i = 0; i < COUNT(tensors); i++) s->rank->backend->deallocate(s->rank->backend->self, tensors[i]);
  dcp_context_destroy(s->context);
  free(c->dsinks);
  free(s->spans);
  free(s->first_token);
}

double run_pass(const shard *s, dcp_pass pass) {
  dcp_error error;
  const double start = seconds_now();
  require((pass == DCP_FORWARD ? dcp_forward : dcp_backward)(s->context, &s->call, &error), &error);
  return seconds_now() - start;
}
