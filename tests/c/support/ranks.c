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

static void *enlist(rank *r, char *host, int64_t bytes) {
  if (!host || r->memory_count == DCP_COUNT(r->memories)) abort();
  r->memories[r->memory_count++] = (struct memory){host, NULL, bytes};
  return memset(host, 0xff, (size_t)bytes);
}

/* Of just that size, so that a sanitizer sees its bounds. */
static void *new_array(rank *r, int64_t bytes) {
  return enlist(r, dcp_arena_array(&r->arena, bytes, 1), bytes);
}

void *rank_memory(rank *r, int64_t bytes) {
  char *memory = dcp_arena_array(&r->arena, bytes + 64, 1);
  return enlist(r, memory ? memory + -(uintptr_t)memory % 64 : NULL, bytes);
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
  t.data = new_array(r, bytes);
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
  const int64_t sink_bytes = s->op.heads * (int64_t)sizeof(float);
  if (s->with_sinks) c->sinks = memcpy(new_array(r, sink_bytes), s->inputs[SINKS], (size_t)sink_bytes);
  c->dsinks = new_array(r, sink_bytes);
  c->softmax_scale = s->scale;
  c->softcap = s->softcap;
}

/* ---- On a GPU ---- */

static dcp_status copy_memories(rank *r, const dcp_backend *b, bool to_device) {
  for (struct memory *m = r->memories; m < r->memories + r->memory_count; m++) {
    if (m->device && to_device) continue;
    if (to_device) DCP_TRY(b->allocate(b->self, m->bytes, (void **)&m->device, &r->error));
    DCP_TRY(b->transfer(b->self, NULL, to_device ? m->device : m->host, to_device ? m->host : m->device,
                        m->bytes, to_device, &r->error));
  }
  return DCP_OK;
}

static void *on_device(const rank *r, const void *host) {
  for (const struct memory *m = r->memories; m < r->memories + r->memory_count; m++)
    if (m->host == host) return m->device;
  return NULL;
}

static dcp_call call_on_device(const rank *r) {
  dcp_call c = r->call;
  dcp_tensor *const tensors[] = {&c.q, &c.k, &c.v, &c.o, &c.lse, &c.d_o, &c.dlse, &c.dq, &c.dk, &c.dv};
  for (int i = 0; i < DCP_COUNT(tensors); i++) tensors[i]->data = on_device(r, tensors[i]->data);
  c.sinks = on_device(r, c.sinks);
  c.dsinks = on_device(r, c.dsinks);
  c.workspace = on_device(r, c.workspace);
  return c;
}

static dcp_status open_gpu(rank *r, dcp_backend **backend, dcp_transport **nccl) {
  int32_t gpus;
  const dcp_transport *t = r->transport;
  DCP_TRY(dcp_cuda_gpus(&gpus, &r->error));
  const dcp_cuda_options options = {sizeof options, r->fused_backward};
  DCP_TRY(dcp_backend_cuda_create_with(t->rank % gpus, &options, backend, &r->error));
  if (!r->scenario->over_nccl || t->ranks > gpus) return DCP_OK;
  return dcp_transport_nccl_create(r->transport, t->rank, r->timeout, nccl, &r->error);
}

/* ---- Running ---- */

/* A failure of the test's own calls is told to the other ranks, as a program would have to. */
static dcp_status or_abort(const rank *r, const dcp_transport *t, dcp_status status) {
  if (status != DCP_OK) t->abort(t->self, r->error.message);
  return status;
}

/* On a GPU both passes are queued before anything is waited for. */
static dcp_status run_passes(rank *r, const dcp_backend *b, const dcp_transport *t, dcp_context *context) {
  for (int pass = 0; pass < 2; pass++) {
    if (r->interfere && !r->interfere(r, (dcp_pass)pass)) return r->status;
    if (b->transfer) DCP_TRY(or_abort(r, t, copy_memories(r, b, true)));
    const dcp_call call = b->transfer ? call_on_device(r) : r->call;
    if (r->observe) r->observe(r, false);
    DCP_TRY((pass == DCP_FORWARD ? dcp_forward : dcp_backward)(context, &call, &r->error));
    if (r->observe) r->observe(r, true);
  }
  if (b->transfer) DCP_TRY(or_abort(r, t, copy_memories(r, b, false)));
  return dcp_context_wait(context, NULL, &r->error);
}

void run_rank(rank *r) {
  dcp_backend *backend = NULL;
  dcp_transport *nccl = NULL;
  dcp_context *context = NULL;
  dcp_context_options options;
  dcp_context_options_init(&options, sizeof options);
  options.timeout_seconds = r->timeout;
  r->status = or_abort(
      r, r->transport,
      on_gpus() ? open_gpu(r, &backend, &nccl)
                : dcp_backend_cpu_create(r->scenario->threads, r->scenario->isa, &backend, &r->error));
  dcp_transport *const transport = nccl ? nccl : r->transport;
  if (r->status == DCP_OK)
    r->status = dcp_context_create(r->plan, backend, transport, &options, &context, &r->error);
  if (r->status == DCP_OK) r->status = run_passes(r, backend, transport, context);
  dcp_context_destroy(context);
  dcp_transport_destroy(nccl);
  for (struct memory *m = r->memories; m < r->memories + r->memory_count; m->device = NULL, m++)
    if (backend && m->device) backend->deallocate(backend->self, m->device);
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
