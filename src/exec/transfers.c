/* Hands groups of messages to the transport. If they lie on a GPU and the transport takes only the host's
 * memory, they go by way of a copy there. */
#include "core/clock.h"
#include "core/random.h"
#include "exec/context.h"

static bool stages(const dcp_context *c) { return c->backend.transfer && !c->transport.takes_device_memory; }

dcp_status dcp_transfers_reserve(dcp_context *c, const dcp_program *programs, dcp_error *error) {
  int64_t messages = 0, max_bytes = 0;
  for (const dcp_program *p = programs; p < programs + 2; p++)
    for (const dcp_instruction *in = p->instructions; in < p->instructions + p->instruction_count; in++) {
      if (in->opcode != DCP_OP_LAUNCH) continue;
      int64_t bytes = 0;
      for (int32_t i = 0; i < in->count; i++) bytes += p->messages[in->first + i].bytes;
      messages = dcp_max(messages, in->count);
      max_bytes = dcp_max(max_bytes, bytes);
    }
  if (messages == 0) return DCP_OK;
  if (stages(c)) {
    DCP_TRY(DCP_NEW(&c->arena, c->staged.memory, max_bytes));
    DCP_TRY(DCP_NEW(&c->arena, c->staged.messages, messages));
  }
  return c->transport.reserve(c->transport.self, messages, max_bytes, error);
}

/* Also with nothing in flight, so that another rank's failure ends a long computation. */
dcp_status dcp_transfers_poll(void *context, dcp_error *error) {
  dcp_context *c = context;
  int32_t done = 0;
  if (c->transport.ranks == 1 || !c->transport.progress) return DCP_OK;
  DCP_TRY(c->transport.progress(c->transport.self, &done, error));
  if (done && c->in_flight) c->in_flight->end = dcp_now();
  if (done) c->in_flight = NULL;
  return DCP_OK;
}

/* It has no deadline of its own: only a transfer can stall, and the transport watches those. */
dcp_status dcp_await_stream(dcp_context *c, void *stream, dcp_error *error) {
  const double start = dcp_now();
  for (int32_t idle = !c->backend.query; !idle;) {
    const double waited = dcp_now() - start;
    if (waited > 1e-3) dcp_nap(dcp_fmin(waited / 500, 1e-3));
    DCP_TRY(c->backend.query(c->backend.self, stream, &idle, error));
    DCP_TRY(dcp_transfers_poll(c, error));
  }
  return DCP_OK;
}

/* Copies the staged sends out of the workspace, or the receives into it. Even after a failure it waits, since
 * the caller may then free the context, and with it the memory that these copies use. */
static dcp_status copy_staged(dcp_context *c, const dcp_frame *f, bool sends, dcp_error *error) {
  const dcp_backend *b = &c->backend;
  const double start = dcp_now();
  dcp_status status = DCP_OK;
  for (int64_t i = 0; i < c->staged.count && status == DCP_OK; i++) {
    const dcp_message *m = &c->staged.originals[i];
    char *const device = (char *)f->buffers[DCP_BUFFER_WORKSPACE].data + m->offset;
    char *const host = c->staged.memory + c->staged.messages[i].offset;
    if ((m->is_send != 0) == sends)
      status = b->transfer(b->self, f->stream, sends ? host : device, sends ? device : host, m->bytes, !sends,
                           error);
  }
  for (int32_t idle = 0, failures = 0; !idle && failures < 2;
       dcp_nap(idle ? 0 : dcp_fmin((dcp_now() - start) / 100, 1e-3))) {
    const dcp_status found = b->query(b->self, f->stream, &idle, status == DCP_OK ? error : NULL);
    failures += found != DCP_OK;
    if (status == DCP_OK) status = found;
  }
  return status;
}

dcp_status dcp_transfers_launch(dcp_context *c, const dcp_frame *f, const dcp_instruction *in,
                                dcp_error *error) {
  const dcp_message *messages = f->program->messages + in->first;
  void *base = f->buffers[DCP_BUFFER_WORKSPACE].data;
  if (stages(c)) {
    c->staged.originals = messages;
    c->staged.count = in->count;
    for (int64_t i = 0, offset = 0; i < in->count; offset += messages[i++].bytes) {
      c->staged.messages[i] = messages[i];
      c->staged.messages[i].offset = offset;
    }
    DCP_TRY(copy_staged(c, f, true, error));
    messages = c->staged.messages;
    base = c->staged.memory;
  }
  return c->transport.launch(c->transport.self, f->stream, base, messages, in->count,
                             dcp_mix(c->plan->info.hash + (uint64_t)f->pass), error);
}

dcp_status dcp_transfers_wait(dcp_context *c, const dcp_frame *f, dcp_error *error) {
  DCP_TRY(c->transport.wait(c->transport.self, f->stream, c->options.timeout_seconds, error));
  return stages(c) ? copy_staged(c, f, false, error) : DCP_OK;
}
