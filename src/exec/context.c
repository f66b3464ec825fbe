#include "exec/context.h"

#include <stdio.h>
#include <stdlib.h>

static const dcp_context_options DEFAULTS = {.size = sizeof(dcp_context_options), .timeout_seconds = 600};

void dcp_context_options_init(dcp_context_options *options, size_t size) {
  dcp_sized_export(options, size, &DEFAULTS, sizeof DEFAULTS);
}

void dcp_backend_destroy(dcp_backend *backend) {
  if (backend && backend->destroy) backend->destroy(backend->self);
}

void dcp_transport_destroy(dcp_transport *transport) {
  if (transport && transport->destroy) transport->destroy(transport->self);
}

dcp_status dcp_context_abort(const dcp_transport *transport, dcp_status status, const dcp_error *why) {
  if (!transport || transport->ranks < 2 || !transport->abort) return status;
  dcp_error reason;
  dcp_explain(&reason, "rank %d failed: %s", transport->rank, why->message);
  transport->abort(transport->self, reason.message);
  return status;
}

static dcp_status import_tables(dcp_context *c, const dcp_backend *backend, const dcp_transport *transport,
                                dcp_error *error) {
  const dcp_backend *b = &c->backend;
  const dcp_transport *t = &c->transport;
  DCP_TRY(dcp_sized_import(&c->backend, sizeof c->backend, backend, "dcp_backend", error));
  if (!b->prepare || !b->release || !b->allocate || !b->deallocate || !b->attention || !b->reduce ||
      !b->copy || !b->transfer != !b->query)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the back end lacks a function");
  if (transport)
    DCP_TRY(dcp_sized_import(&c->transport, sizeof c->transport, transport, "dcp_transport", error));
  if (transport && (!t->reserve || !t->launch || !t->wait || !t->allgather || !t->abort))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the transport lacks a function");
  if (transport) c->device = t->rank;
  if (c->is_local && (c->device < 0 || c->device >= c->plan->info.devices))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan has no device %d", c->device);
  if (!c->is_local && (t->ranks != c->plan->info.devices || t->rank < 0 || t->rank >= t->ranks))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan is for %d devices, and this is rank %d of %d",
                    c->plan->info.devices, t->rank, t->ranks);
  return DCP_OK;
}

static dcp_status set_up(dcp_context *c, const dcp_backend *backend, const dcp_transport *transport,
                         const dcp_context_options *options, dcp_error *error) {
  if (!c->plan) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan is NULL");
  if (options)
    DCP_TRY(dcp_sized_import(&c->options, sizeof c->options, options, "dcp_context_options", error));
  if (!(c->options.timeout_seconds > 0))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "timeout_seconds (%g) must be above 0",
                    c->options.timeout_seconds);
  c->options.timeout_seconds = dcp_fmin(c->options.timeout_seconds, 1e9);
  DCP_TRY(import_tables(c, backend, transport, error));
  DCP_TRY(dcp_plan_lower(c->plan, c->device, error));
  const dcp_program *programs = dcp_program_of(c->plan, c->device, DCP_FORWARD);
  DCP_TRY(DCP_NEW(&c->arena, c->verdicts, c->transport.ranks));
  for (int pass = 0; pass < 2; pass++)
    DCP_TRY(DCP_NEW(&c->arena, c->timelines[pass], programs[pass].instruction_count));
  if (!c->is_local) DCP_TRY(dcp_transfers_reserve(c, programs, error));
  DCP_TRY(c->backend.prepare(c->backend.self, &c->plan->op, programs, &c->prepared, error));
  c->is_prepared = true;
  const int64_t bytes = dcp_plan_workspace_bytes(c->plan, c->device);
  return c->options.caller_workspace ? DCP_OK
                                     : c->backend.allocate(c->backend.self, bytes, &c->workspace, error);
}

/* `blank` has the plan, the options' defaults, and for a local context its device. */
static dcp_status create(dcp_context blank, dcp_backend *backend, dcp_transport *transport,
                         const dcp_context_options *options, dcp_context **context, dcp_error *error) {
  dcp_error why = {"out of memory"};
  dcp_context *c = context ? calloc(1, sizeof *c) : NULL;
  dcp_status status =
      context ? DCP_ERR_MEMORY : DCP_FAIL(&why, DCP_ERR_ARGUMENT, "the place for the context is NULL");
  if (c) {
    *c = blank;
    c->transport.ranks = 1;
    dcp_plan_retain(c->plan);
    status = set_up(c, backend, transport, options, &why);
  }
  if (status == DCP_OK) {
    *context = c;
    return DCP_OK;
  }
  dcp_context_destroy(c);
  dcp_explain(error, "%s", why.message);
  return dcp_context_abort(transport, status, &why);
}

dcp_status dcp_context_create(dcp_plan *plan, dcp_backend *backend, dcp_transport *transport,
                              const dcp_context_options *options, dcp_context **context, dcp_error *error) {
  return create((dcp_context){.plan = plan, .options = DEFAULTS}, backend, transport, options, context,
                error);
}

dcp_status dcp_context_create_local(dcp_plan *plan, int32_t device, dcp_backend *backend,
                                    dcp_context **context, dcp_error *error) {
  dcp_context blank = {.plan = plan, .options = DEFAULTS, .device = device, .is_local = true};
  blank.options.caller_workspace = 1;
  return create(blank, backend, NULL, NULL, context, error);
}

void dcp_context_destroy(dcp_context *c) {
  if (!c) return;
  if (c->workspace) c->backend.deallocate(c->backend.self, c->workspace);
  if (c->is_prepared) c->backend.release(c->backend.self, c->prepared);
  dcp_plan_release(c->plan);
  dcp_arena_clear(&c->arena);
  free(c);
}

const dcp_interval *dcp_context_timeline(const dcp_context *c, dcp_pass pass, int64_t *count) {
  const dcp_program *program = dcp_plan_program(c->plan, c->device, pass);
  *count = program ? program->instruction_count : 0;
  return program ? c->timelines[pass] : NULL;
}
