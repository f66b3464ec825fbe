/* Reads a device's instructions in order, and writes those of a dcp_varlen_program. */
#include "varlen/lowering.h"
#include <stdlib.h>

/* Without a bound, partial results may wait in this much staging, or in as much as the workspace has. At 16K
 * tokens and 32 heads a device, a quarter of it moves a fifth more bytes, and eight times it hardly fewer. */
#define DEFAULT_BUDGET (INT64_C(1) << 30)

typedef struct owned_program {
  dcp_varlen_program program;
  dcp_arena arena;
} owned_program;

/* Where the source keeps delta for the device's tokens, for as long as it does. Few of them need it here:
 * a kernel computes it from O. */
typedef struct source_delta {
  int64_t offset, pitch, rows;
} source_delta;

static dcp_status compute_delta(lowering *l, dcp_ref first, int32_t rows, int32_t heads, dcp_ref to) {
  dcp_row_part part = {.rows = rows, .heads = heads};
  part.in[0] = in_tensor(l, first, DCP_BUFFER_DO);
  part.in[1] = in_tensor(l, first, DCP_BUFFER_O);
  if (l->options.has_dlse) part.in[2] = in_tensor(l, first, DCP_BUFFER_DLSE);
  return dcp_varlen_add_op(l, (dcp_row_op){DCP_ROWS_DELTA, rows, heads, l->op->value_dim, .out = {to}}, &part,
                           1);
}

static dcp_status lower_copy(lowering *l, const dcp_copy *c, const source_delta *delta) {
  const int64_t at = c->from.offset - delta->offset;
  if (c->from.buffer == DCP_BUFFER_WORKSPACE && at >= 0 && at < delta->rows * delta->pitch) {
    const dcp_ref first = {.offset = at / delta->pitch, .head = (uint16_t)(at % delta->pitch / 4)};
    return compute_delta(l, first, c->rows, c->heads, c->to);
  }
  const int32_t width = (int32_t)(c->width_bytes / dcp_dtype_bytes(c->to.dtype));
  dcp_row_part part = {.rows = c->rows, .heads = c->heads, .in = {c->from}};
  part.in[0].dtype = c->to.dtype;
  return dcp_varlen_add_op(l, (dcp_row_op){DCP_ROWS_SUM, c->rows, c->heads, width, .out = {c->to}}, &part, 1);
}

static dcp_status lower_reduction(lowering *l, const dcp_reduction *r, source_delta *delta) {
  if (r->kind == DCP_REDUCE_DELTA)
    *delta = (source_delta){r->out[0].offset, r->out[0].pitch, r->rows};
  else if (r->kind == DCP_REDUCE_SINKS)
    delta->rows = 0;
  else
    return dcp_varlen_reduce(l, r);
  return DCP_OK;
}

static dcp_status lower_instruction(lowering *l, const dcp_instruction *in, source_delta *delta) {
  switch (in->opcode) {
  case DCP_OP_ATTENTION:
    DCP_TRY(dcp_varlen_open_sums(l, in));
    DCP_TRY(dcp_varlen_list_sequences(l, in));
    return dcp_varlen_add_calls(l);
  case DCP_OP_REDUCE:
    for (int32_t i = 0; i < in->count; i++)
      DCP_TRY(lower_reduction(l, &l->source->reductions[in->first + i], delta));
    dcp_varlen_drop_read_sums(l);
    return dcp_varlen_issue_ops(l);
  case DCP_OP_COPY:
    for (int32_t i = 0; i < in->count; i++) DCP_TRY(lower_copy(l, &l->source->copies[in->first + i], delta));
    return dcp_varlen_issue_ops(l);
  default:
    l->result->workspace_bytes = l->source->workspace_bytes;
    return DCP_PUSH(l->tables_arena, l->instructions, *in);
  }
}

static dcp_status begin(lowering *l) {
  DCP_TRY(DCP_NEW(&l->arena, l->block_sums, l->source->block_count));
  for (int side = 0; side < 2; side++) DCP_TRY(DCP_NEW(&l->arena, l->occupied[side], l->tokens));
  if (!l->is_forward && (l->options.has_sinks || l->options.has_dlse) && l->tokens > 0) {
    l->result->delta = dcp_varlen_stage(l, l->tokens, l->op->heads, 1, DCP_FP32);
    DCP_TRY(compute_delta(l, (dcp_ref){0}, (int32_t)l->tokens, l->op->heads, l->result->delta));
  }
  l->floor = l->top;
  /* Under a bound, the staging's peak and the kernel's may come at different calls: each gets half. */
  l->budget = l->options.scratch_bytes
                  ? (l->options.scratch_bytes - l->source->workspace_bytes - l->floor) / 2
                  : dcp_max(l->source->workspace_bytes, DEFAULT_BUDGET);
  return dcp_varlen_issue_ops(l);
}

static dcp_status lower(lowering *l) {
  const dcp_program *source = l->source;
  source_delta delta = {0};
  DCP_TRY(begin(l));
  for (int64_t i = 0; i < source->instruction_count; i++)
    DCP_TRY(lower_instruction(l, &source->instructions[i], &delta));
  if (l->open_sums.count > 0)
    return DCP_FAIL(l->error, DCP_ERR_UNSUPPORTED, "the plan reads its sums in a way that cannot be lowered");
  dcp_message *messages;
  DCP_TRY(DCP_NEW(l->tables_arena, messages, source->message_count));
  for (int64_t i = 0; i < source->message_count; i++) messages[i] = source->messages[i];
  dcp_varlen_program *p = l->result;
  p->instructions = l->instructions.items, p->instruction_count = l->instructions.count;
  p->calls = l->calls.items, p->call_count = l->calls.count;
  p->starts = l->starts.items, p->start_count = l->starts.count;
  p->ops = l->ops.items, p->op_count = l->ops.count;
  p->parts = l->parts.items, p->part_count = l->parts.count;
  p->messages = messages, p->message_count = source->message_count;
  p->scratch_bytes = p->workspace_bytes + p->staging_bytes + l->kernel_peak;
  return DCP_OK;
}

static dcp_status import_options(const dcp_varlen_options *theirs, dcp_varlen_options *o, dcp_error *error) {
  const int64_t max_per_head = INT64_C(1) << 20;
  if (theirs) DCP_TRY(dcp_sized_import(o, sizeof *o, theirs, "dcp_varlen_options", error));
  if (o->call_bytes < 0 || o->scratch_bytes < 0)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "call_bytes and scratch_bytes must not be negative");
  if (dcp_min(o->kernel_query_bytes, o->kernel_key_bytes) < 0 ||
      dcp_max(o->kernel_query_bytes, o->kernel_key_bytes) > max_per_head)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "kernel_query_bytes and kernel_key_bytes must be from 0 to %" PRId64, max_per_head);
  return DCP_OK;
}

dcp_status dcp_varlen_lower(const dcp_plan *plan, int32_t device, dcp_pass pass,
                            const dcp_varlen_options *options, dcp_varlen_program **program,
                            dcp_error *error) {
  if (!plan || !program)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan or the place for the program is NULL");
  lowering l = {.op = dcp_plan_operator(plan),
                .source = dcp_plan_program(plan, device, pass),
                .is_forward = pass == DCP_FORWARD,
                .tokens = dcp_layout_tokens(dcp_plan_layout(plan), device),
                .error = error};
  if (l.tokens < 0 || (pass != DCP_FORWARD && pass != DCP_BACKWARD))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan has no device %d, or no pass %d", device, (int)pass);
  DCP_TRY(import_options(options, &l.options, error));
  owned_program *owned = l.source ? calloc(1, sizeof *owned) : NULL;
  if (!owned) return dcp_finish(DCP_ERR_MEMORY, error);
  l.result = &owned->program;
  l.tables_arena = &owned->arena;
  const dcp_status status = lower(&l);
  dcp_arena_clear(&l.arena);
  if (status == DCP_OK)
    *program = &owned->program;
  else
    dcp_varlen_destroy(&owned->program);
  return dcp_finish(status, error);
}

void dcp_varlen_destroy(dcp_varlen_program *program) {
  owned_program *owned = (owned_program *)program;
  if (owned) dcp_arena_clear(&owned->arena);
  free(owned);
}
