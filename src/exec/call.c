#include "exec/call.h"

#include <float.h>
#include <math.h>

static const dcp_call DEFAULTS = {.size = sizeof(dcp_call), .softmax_scale = NAN};

void dcp_call_init(dcp_call *call, size_t size) { dcp_sized_export(call, size, &DEFAULTS, sizeof DEFAULTS); }

typedef enum use { UNUSED, READ, OPTIONAL, WRITTEN } use;

typedef struct expectation {
  const char *name;
  const dcp_tensor *given;
  int buffer;
  int32_t heads, dim, dtype;
  use in[2]; /* by pass */
} expectation;

/* Whether two elements of the tensor are at one address. */
static bool folds_onto_itself(const dcp_tensor *t) {
  const bool tokens_inner = t->heads == 1 || (t->tokens > 1 && t->token_stride < t->head_stride);
  const int64_t counts[2] = {tokens_inner ? t->tokens : t->heads, tokens_inner ? t->heads : t->tokens};
  const int64_t strides[2] = {tokens_inner ? t->token_stride : t->head_stride,
                              tokens_inner ? t->head_stride : t->token_stride};
  return (counts[0] > 1 && strides[0] < t->dim) ||
         (counts[1] > 1 && strides[1] < (counts[0] - 1) * strides[0] + t->dim);
}

static dcp_status check_tensor(const expectation *e, int pass, int64_t tokens, dcp_error *error) {
  static const char *const TYPES[] = {"fp32", "bf16", "fp16"};
  const int64_t max_stride = INT64_C(1) << 34;
  const dcp_tensor *t = e->given;
  if ((tokens == 0 && t->tokens == 0) || (e->in[pass] == OPTIONAL && !t->data)) return DCP_OK;
  if (t->tokens != tokens || t->heads != e->heads || t->dim != e->dim)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "%s is [%" PRId64 ", %" PRId64 ", %" PRId64 "], and the plan needs [%" PRId64 ", %d, %d]",
                    e->name, t->tokens, t->heads, t->dim, tokens, e->heads, e->dim);
  if (t->dtype != e->dtype)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "%s must be %s", e->name, TYPES[e->dtype]);
  if (!t->data || (uintptr_t)t->data % (uintptr_t)dcp_dtype_bytes(t->dtype) != 0)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the data of %s is NULL, or not aligned to its type", e->name);
  if (t->token_stride < 0 || t->head_stride < 0 || t->token_stride > max_stride ||
      t->head_stride > max_stride || (e->in[pass] == WRITTEN && folds_onto_itself(t)))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "the strides of %s (%" PRId64 ", %" PRId64 ") are out of range, or make its rows overlap",
                    e->name, t->token_stride, t->head_stride);
  return DCP_OK;
}

static dcp_status import_tensors(const dcp_call *c, const dcp_operator *op, int pass, int64_t tokens,
                                 dcp_tensor *buffers, dcp_error *error) {
  const int32_t h = op->heads, kv = op->kv_heads, d = op->head_dim, dv = op->value_dim, type = op->dtype;
  const expectation all[] = {{"q", &c->q, DCP_BUFFER_Q, h, d, type, {READ, READ}},
                             {"k", &c->k, DCP_BUFFER_K, kv, d, type, {READ, READ}},
                             {"v", &c->v, DCP_BUFFER_V, kv, dv, type, {READ, READ}},
                             {"o", &c->o, DCP_BUFFER_O, h, dv, type, {WRITTEN, READ}},
                             {"lse", &c->lse, DCP_BUFFER_LSE, h, 1, DCP_FP32, {WRITTEN, READ}},
                             {"d_o", &c->d_o, DCP_BUFFER_DO, h, dv, type, {UNUSED, READ}},
                             {"dlse", &c->dlse, DCP_BUFFER_DLSE, h, 1, DCP_FP32, {UNUSED, OPTIONAL}},
                             {"dq", &c->dq, DCP_BUFFER_DQ, h, d, type, {UNUSED, WRITTEN}},
                             {"dk", &c->dk, DCP_BUFFER_DK, kv, d, type, {UNUSED, WRITTEN}},
                             {"dv", &c->dv, DCP_BUFFER_DV, kv, dv, type, {UNUSED, WRITTEN}}};
  for (const expectation *e = all; e < all + DCP_COUNT(all); e++) {
    if (e->in[pass] == UNUSED) continue;
    DCP_TRY(check_tensor(e, pass, tokens, error));
    buffers[e->buffer] = *e->given;
  }
  buffers[DCP_BUFFER_SINKS] = dcp_dense((void *)c->sinks, DCP_FP32, 1, h, 1);
  buffers[DCP_BUFFER_DSINKS] = dcp_dense(c->dsinks, DCP_FP32, 1, h, 1);
  return DCP_OK;
}

dcp_status dcp_call_import(const dcp_call *theirs, const dcp_plan *plan, int32_t device, void *workspace,
                           dcp_tensor buffers[DCP_BUFFERS], dcp_frame *frame, bool *synchronous,
                           dcp_error *error) {
  dcp_call c = DEFAULTS;
  DCP_TRY(dcp_sized_import(&c, sizeof c, theirs, "dcp_call", error));
  DCP_TRY(import_tensors(&c, &plan->op, frame->pass, plan->layout->tokens[device], buffers, error));
  if (isnan(c.softmax_scale)) c.softmax_scale = 1 / sqrt(plan->op.head_dim);
  if (!(fabs(c.softmax_scale) <= 1e30))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "softmax_scale (%g) is out of range", c.softmax_scale);
  if (c.softcap != 0 && !(c.softcap >= 1e-6 && c.softcap <= 1e30))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "softcap (%g) must be 0, or from 1e-6 to 1e30", c.softcap);
  const int64_t needed = frame->program->workspace_bytes;
  if (needed > 0 && (c.workspace || !workspace) &&
      (!c.workspace || c.workspace_bytes < needed || (uintptr_t)c.workspace % 64 != 0))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "the call must bring a workspace of %" PRId64 " bytes, aligned to 64, and has %" PRId64,
                    needed, c.workspace ? c.workspace_bytes : 0);
  buffers[DCP_BUFFER_WORKSPACE].data = c.workspace ? c.workspace : workspace;
  frame->buffers = buffers;
  frame->stream = c.stream;
  *synchronous = c.synchronous != 0;
  frame->softmax_scale = (float)c.softmax_scale;
  frame->softcap = (float)c.softcap;
  return DCP_OK;
}
