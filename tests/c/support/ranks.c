#include "support/ranks.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { GAP = 3 };

static int64_t value_bytes(const dcp_tensor *t) { return t->dtype == DCP_FP32 ? 4 : 2; }

static char *address(const dcp_tensor *t, int64_t row, int64_t head) {
  return (char *)t->data + (row * t->token_stride + head * t->head_stride) * value_bytes(t);
}

static dcp_tensor new_tensor(rank *r, int shape) {
  const scenario *s = r->scenario;
  const int64_t tokens = dcp_layout_tokens(dcp_plan_layout(r->plan), r->transport->rank);
  dcp_tensor t = dcp_dense(NULL, shape == DLSE ? DCP_FP32 : (dcp_dtype)s->op.dtype, tokens,
                           input_heads(s, shape), input_dim(s, shape));
  const int64_t width = t.dim + (s->strided ? GAP : 0), bytes = tokens * t.heads * width * value_bytes(&t);
  /* Strided tensors have gaps, and some have their heads outermost. */
  t.head_stride = s->strided && shape % 2 ? tokens * width : width;
  t.token_stride = s->strided && shape % 2 ? width : t.heads * width;
  t.data = dcp_arena_array(&r->arena, bytes, 1);
  if (!t.data) abort();
  memset(t.data, 0xff, (size_t)bytes);
  return t;
}

/* Copies the rank's rows in from `from`, or out to `to`. */
static void transfer(const rank *r, const dcp_tensor *t, const float *from, double *to) {
  int64_t count;
  const dcp_span *spans = dcp_layout_spans(dcp_plan_layout(r->plan), &count);
  for (int64_t n = 0; n < count; n++)
    for (int64_t i = 0;
         spans[n].device == r->transport->rank && i < (spans[n].end - spans[n].start) * t->heads; i++) {
      const int64_t index =
          ((r->scenario->first_token[spans[n].sequence] + spans[n].start) * t->heads + i) * t->dim;
      char *row = address(t, spans[n].row + i / t->heads, i % t->heads);
      float values[DCP_MAX_HEAD_DIM];
      if (from) dcp_from_fp32((dcp_dtype)t->dtype, from + index, row, t->dim);
      dcp_to_fp32((dcp_dtype)t->dtype, row, values, t->dim);
      for (int64_t d = 0; to && d < t->dim; d++) to[index + d] = values[d];
      for (int64_t b = 0; r->scenario->strided && b < GAP * value_bytes(t); b++)
        if (row[t->dim * value_bytes(t) + b] != (char)0xff) abort();
    }
}

static dcp_tensor new_input(rank *r, int input) {
  const dcp_tensor t = new_tensor(r, input);
  transfer(r, &t, r->scenario->inputs[input], NULL);
  return t;
}

void open_rank(rank *r, scenario *s, dcp_plan *plan, dcp_transport *transport) {
  *r = (rank){.scenario = s, .plan = plan, .transport = transport, .timeout = 120};
  dcp_call *c = &r->call;
  dcp_call_init(c, sizeof *c);
  c->q = new_input(r, Q);
  c->k = new_input(r, K);
  c->v = new_input(r, V);
  c->d_o = new_input(r, D_O);
  if (s->with_dlse) c->dlse = new_input(r, DLSE);
  c->o = new_tensor(r, D_O);
  c->lse = new_tensor(r, DLSE);
  c->dq = new_tensor(r, Q);
  c->dk = new_tensor(r, K);
  c->dv = new_tensor(r, V);
  c->sinks = s->with_sinks ? s->inputs[SINKS] : NULL;
  MUST(DCP_NEW(&r->arena, c->dsinks, s->op.heads));
  memset(c->dsinks, 0xff, (size_t)s->op.heads * sizeof *c->dsinks);
  c->softmax_scale = s->scale;
  c->softcap = s->softcap;
}

void run_rank(rank *r) {
  dcp_backend *backend = NULL;
  dcp_context *context = NULL;
  dcp_context_options options;
  dcp_context_options_init(&options, sizeof options);
  options.timeout_seconds = r->timeout;
  r->status = dcp_backend_cpu_create(r->scenario->threads, r->scenario->isa, &backend, &r->error);
  if (r->status != DCP_OK) r->transport->abort(r->transport->self, r->error.message);
  if (r->status == DCP_OK)
    r->status = dcp_context_create(r->plan, backend, r->transport, &options, &context, &r->error);
  for (int pass = 0; pass < 2 && r->status == DCP_OK && (!r->interfere || r->interfere(r, (dcp_pass)pass));
       pass++)
    r->status = (pass == DCP_FORWARD ? dcp_forward : dcp_backward)(context, &r->call, &r->error);
  dcp_context_destroy(context);
  dcp_backend_destroy(backend);
}

void close_rank(rank *r, const results *out) {
  const dcp_tensor *tensors[] = {&r->call.o, &r->call.lse, &r->call.dq, &r->call.dk, &r->call.dv};
  for (int t = 0; out && t < DSINKS; t++) transfer(r, tensors[t], NULL, out->of[t]);
  for (int32_t h = 0; out && h < r->scenario->op.heads; h++) out->of[DSINKS][h] += r->call.dsinks[h];
  dcp_arena_clear(&r->arena);
}

void open_team(team *t, scenario *s, dcp_plan *plan) {
  t->count = s->cluster.devices;
  MUST(dcp_transport_threads_create(t->count, t->ends, NULL));
  for (int32_t i = 0; i < t->count; i++) open_rank(&t->ranks[i], s, plan, t->ends[i]);
}

static void *run_on_thread(void *r) {
  run_rank(r);
  return NULL;
}

void run_team(team *t) {
  pthread_t threads[MOST_RANKS];
  const int32_t count = t->count;
  for (int32_t i = 0; i < count; i++)
    if (pthread_create(&threads[i], NULL, run_on_thread, &t->ranks[i]) != 0) abort();
  for (int32_t i = 0; i < count; i++) pthread_join(threads[i], NULL);
}

void close_team(team *t, const results *out) {
  for (int32_t i = 0; i < t->count; i++) {
    if (out && t->ranks[i].status != DCP_OK) fprintf(stderr, "%s\n", t->ranks[i].error.message);
    if (out) MUST(t->ranks[i].status);
    close_rank(&t->ranks[i], out);
    dcp_transport_destroy(t->ends[i]);
  }
}

results run_plan(scenario *s, dcp_plan *plan) {
  const results out = new_results(s);
  team t;
  open_team(&t, s, plan);
  run_team(&t);
  close_team(&t, &out);
  return out;
}

double try_scenario(scenario *s) {
  dcp_plan *plan = plan_scenario(s);
  if (!plan) return -1;
  const results got = run_plan(s, plan), expected = dense_results(s);
  dcp_plan_release(plan);
  return error_of(s, &got, &expected);
}
