/* Interprets the five instructions. */
#include "core/clock.h"
#include "exec/call.h"
#include "exec/context.h"
#include <stdio.h>

/* All ranks learn whether all can start. `status` and `why` are this rank's findings. */
static dcp_status agree(dcp_context *c, int pass, dcp_status status, dcp_error *why) {
  dcp_verdict mine = {.hash = c->plan->info.hash, .pass = pass, .status = (int32_t)status};
  if (status != DCP_OK)
    snprintf(mine.message, sizeof mine.message, "%.*s", (int)sizeof mine.message - 1, why->message);
  const dcp_status met = c->transport.allgather(c->transport.self, &mine, c->verdicts, sizeof mine,
                                                c->options.timeout_seconds, why);
  if (met != DCP_OK) return dcp_context_abort(&c->transport, met, why);
  for (int32_t r = 0; r < c->transport.ranks; r++) {
    const dcp_verdict *v = &c->verdicts[r], *first = &c->verdicts[0];
    if (v->hash != first->hash)
      return DCP_FAIL(why, DCP_ERR_PLAN,
                      "ranks 0 and %d hold different plans (%016" PRIx64 " and %016" PRIx64
                      "): give all ranks the same batch, operator, cluster and options",
                      r, first->hash, v->hash);
    if (v->pass != first->pass)
      return DCP_FAIL(why, DCP_ERR_PLAN, "ranks 0 and %d are in different passes", r);
  }
  if (status != DCP_OK) return DCP_FAIL(why, status, "rank %d: %s", c->transport.rank, mine.message);
  for (int32_t r = 0; r < c->transport.ranks; r++)
    if (c->verdicts[r].status != DCP_OK)
      return DCP_FAIL(why, DCP_ERR_PEER, "rank %d: %.*s", r, (int)sizeof mine.message,
                      c->verdicts[r].message);
  c->agreed = true;
  return DCP_OK;
}

static dcp_status run_instruction(dcp_context *c, const dcp_frame *f, const dcp_instruction *in,
                                  dcp_error *error) {
  const dcp_backend *b = &c->backend;
  switch (in->opcode) {
  case DCP_OP_ATTENTION: return b->attention(b->self, c->prepared, f, in, error);
  case DCP_OP_REDUCE: return b->reduce(b->self, c->prepared, f, in, error);
  case DCP_OP_COPY: return b->copy(b->self, c->prepared, f, in, error);
  case DCP_OP_LAUNCH: return dcp_transfers_launch(c, f, in, error);
  default: return dcp_transfers_wait(c, f, error);
  }
}

static dcp_status run_program(dcp_context *c, const dcp_frame *f, int64_t first, int64_t count,
                              bool synchronous, dcp_error *error) {
  c->in_flight = NULL;
  for (int64_t i = first; i < first + count; i++) {
    const dcp_instruction *in = &f->program->instructions[i];
    dcp_interval *interval = &c->timelines[f->pass][i];
    interval->begin = dcp_now();
    DCP_TRY(run_instruction(c, f, in, error));
    if (synchronous && in->opcode != DCP_OP_LAUNCH) DCP_TRY(dcp_await_stream(c, f->stream, error));
    if (in->opcode == DCP_OP_WAIT && c->in_flight) c->in_flight->end = dcp_now();
    if (in->opcode == DCP_OP_WAIT) c->in_flight = NULL;
    if (in->opcode == DCP_OP_LAUNCH) c->in_flight = interval;
    interval->end = dcp_now();
  }
  return DCP_OK;
}

static dcp_status check_and_run(dcp_context *c, int pass, const dcp_call *call, dcp_error *why) {
  const bool alone = c->transport.ranks == 1;
  dcp_tensor buffers[DCP_BUFFERS] = {{0}};
  dcp_frame frame = {.op = &c->plan->op,
                     .program = dcp_program_of(c->plan, c->device, pass),
                     .pass = pass,
                     .poll = alone || !c->transport.progress ? NULL : dcp_transfers_poll,
                     .poll_self = c};
  bool synchronous = false;
  dcp_status status =
      dcp_call_import(call, c->plan, c->device, c->workspace, buffers, &frame, &synchronous, why);
  if (!alone && !c->agreed) DCP_TRY(agree(c, pass, status, why));
  if (status == DCP_OK)
    status = run_program(c, &frame, 0, frame.program->instruction_count, synchronous, why);
  return status == DCP_OK ? DCP_OK : dcp_context_abort(&c->transport, status, why);
}

static dcp_status run_pass(dcp_context *context, int pass, const dcp_call *call, dcp_error *error) {
  if (!context) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the context is NULL");
  if (context->is_local) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "a local context takes only dcp_compute");
  dcp_error why = {"the back end or the transport failed"};
  const dcp_status status = check_and_run(context, pass, call, &why);
  return status == DCP_OK ? DCP_OK : DCP_FAIL(error, status, "%s", why.message);
}

dcp_status dcp_forward(dcp_context *context, const dcp_call *call, dcp_error *error) {
  return run_pass(context, DCP_FORWARD, call, error);
}

dcp_status dcp_backward(dcp_context *context, const dcp_call *call, dcp_error *error) {
  return run_pass(context, DCP_BACKWARD, call, error);
}

dcp_status dcp_compute(dcp_context *c, dcp_pass pass, const dcp_call *call, int64_t first, int64_t count,
                       dcp_error *error) {
  if (!c) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the context is NULL");
  const dcp_program *program = dcp_plan_program(c->plan, c->device, pass);
  if (!program || first < 0 || count < 0 || count > program->instruction_count - first)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "pass %d has no %" PRId64 " instructions from %" PRId64,
                    (int)pass, count, first);
  for (int64_t i = first; i < first + count; i++)
    if (program->instructions[i].opcode >= DCP_OP_LAUNCH)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "instruction %" PRId64 " is a launch or a wait", i);
  dcp_tensor buffers[DCP_BUFFERS] = {{0}};
  dcp_frame frame = {.op = &c->plan->op, .program = program, .pass = (int32_t)pass};
  bool synchronous = false;
  DCP_TRY(dcp_call_import(call, c->plan, c->device, c->workspace, buffers, &frame, &synchronous, error));
  return run_program(c, &frame, first, count, synchronous, error);
}

dcp_status dcp_context_wait(dcp_context *context, void *stream, dcp_error *error) {
  if (!context) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the context is NULL");
  dcp_error why = {"the back end or the transport failed"};
  const dcp_status status = dcp_await_stream(context, stream, &why);
  if (status == DCP_OK) return DCP_OK;
  return DCP_FAIL(error, dcp_context_abort(&context->transport, status, &why), "%s", why.message);
}
