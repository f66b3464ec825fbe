/* Runs each pass on all devices, with sends that wait for their receives, and checks what is left. */
#include "plan/verify/machine.h"

/* Far above any real plan, and low enough that sums of sizes cannot overflow. */
static const int64_t MAX_WORKSPACE_BYTES = INT64_C(1) << 46;

/* Completes a message if its peer has posted the other end. */
static dcp_status match(dcp_machine *m, int64_t index, int32_t *ready, int64_t *ready_count) {
  const dcp_message *mine = &dcp_machine_program(m)->messages[index];
  dcp_device_state *self = &m->devices[m->device], *peer = &m->devices[mine->peer];
  if (!peer->launch) return DCP_OK;
  const dcp_program *theirs = dcp_program_of(m->plan, mine->peer, m->pass);
  const int64_t other = dcp_find_counterpart(theirs, peer->launch, m->device, mine);
  if (other < 0 || peer->matched[other]) return DCP_OK;
  self->matched[index] = peer->matched[other] = true;
  self->unmatched--;
  if (--peer->unmatched == 0 && peer->blocked) {
    peer->blocked = false;
    ready[(*ready_count)++] = mine->peer;
  }
  return mine->is_send ? dcp_machine_deliver(m, m->device, mine, mine->peer, &theirs->messages[other])
                       : dcp_machine_deliver(m, mine->peer, &theirs->messages[other], m->device, mine);
}

static dcp_status launch(dcp_machine *m, const dcp_instruction *in, int32_t *ready, int64_t *ready_count) {
  dcp_device_state *self = &m->devices[m->device];
  const dcp_message *group = dcp_machine_program(m)->messages + in->first;
  if (self->launch) return dcp_machine_fault(m, "it launches while a group is in flight");
  for (const dcp_message *x = group; x < group + in->count; x++) {
    if (x->peer < 0 || x->peer >= m->plan->info.devices || x->peer == m->device || (x->is_send & ~1) ||
        (x > group && dcp_message_order(x - 1) >= dcp_message_order(x)))
      return dcp_machine_fault(m, "a message has no valid peer, or is out of order");
    DCP_TRY(dcp_machine_post(m, x));
  }
  self->launch = in;
  self->unmatched = in->count;
  for (int32_t i = 0; i < in->count; i++) DCP_TRY(match(m, in->first + i, ready, ready_count));
  return DCP_OK;
}

/* Instructions use the entries of each table in order, each once, so that nothing escapes the checks. */
static dcp_status check_tables(dcp_machine *m) {
  const dcp_program *p = dcp_machine_program(m);
  const int64_t sizes[] = {p->tile_count, p->reduction_count, p->copy_count, p->message_count, 0};
  int64_t used[DCP_COUNT(sizes)] = {0}, blocks = 0;
  int64_t *at = &m->devices[m->device].next;
  if (p->workspace_bytes < 0 || p->workspace_bytes > MAX_WORKSPACE_BYTES)
    return dcp_machine_fault(m, "the workspace's size is out of range");
  for (*at = 0; *at < p->instruction_count; ++*at) {
    const dcp_instruction *in = &p->instructions[*at];
    if (in->opcode < 0 || in->opcode > DCP_OP_WAIT) return dcp_machine_fault(m, "its opcode is unknown");
    if (in->first != used[in->opcode] || in->count < (in->opcode == DCP_OP_LAUNCH))
      return dcp_machine_fault(m, "its entries do not follow those before");
    used[in->opcode] += in->count;
    if (in->opcode != DCP_OP_ATTENTION) continue;
    if (in->first_block != blocks || in->query_blocks < 0 || in->key_blocks < 0)
      return dcp_machine_fault(m, "its blocks do not follow those before");
    blocks += (int64_t)in->query_blocks + in->key_blocks;
  }
  if (memcmp(used, sizes, sizeof used) != 0 || blocks != p->block_count)
    return dcp_machine_fault(m, "the instructions and their tables differ in size");
  *at = 0;
  return DCP_OK;
}

/* Runs the current device until it ends or has to wait. */
static dcp_status advance(dcp_machine *m, int32_t *ready, int64_t *ready_count) {
  dcp_device_state *self = &m->devices[m->device];
  const dcp_program *p = dcp_machine_program(m);
  for (; self->next < p->instruction_count; self->next++) {
    const dcp_instruction *in = &p->instructions[self->next];
    m->step++;
    if (in->opcode == DCP_OP_ATTENTION) DCP_TRY(dcp_machine_attention(m, in));
    if (in->opcode == DCP_OP_LAUNCH) DCP_TRY(launch(m, in, ready, ready_count));
    for (int32_t i = 0; in->opcode == DCP_OP_REDUCE && i < in->count; i++)
      DCP_TRY(dcp_machine_reduction(m, &p->reductions[in->first + i]));
    for (int32_t i = 0; in->opcode == DCP_OP_COPY && i < in->count; i++)
      DCP_TRY(dcp_machine_copy(m, &p->copies[in->first + i]));
    if (in->opcode != DCP_OP_WAIT) continue;
    if (!self->launch) return dcp_machine_fault(m, "it waits with nothing in flight");
    self->blocked = self->unmatched > 0;
    if (self->blocked) break;
    self->launch = NULL;
    dcp_machine_land(m);
  }
  return DCP_OK;
}

static dcp_status start_device(dcp_machine *m) {
  dcp_device_state *self = &m->devices[m->device];
  DCP_TRY(check_tables(m));
  DCP_TRY(DCP_NEW(&m->arena, self->matched, dcp_machine_program(m)->message_count));
  dcp_slice rows = dcp_box(0, m->plan->layout->tokens[m->device], 0, 1);
  for (int side = 0; side < 2; side++) {
    const int32_t heads = dcp_side_heads(&m->plan->op, side);
    self->results[side] = (dcp_coverage){.arena = &m->arena, .heads = heads};
    if (dcp_outputs(&m->plan->op, m->pass, side).count > 0 && dcp_slice_tighten(&rows))
      DCP_TRY(dcp_coverage_add(&self->results[side], &rows, 0, heads, -1));
  }
  return DCP_OK;
}

static dcp_status start_pass(dcp_machine *m) {
  const dcp_batch *batch = m->plan->batch;
  const dcp_spans *spans = &m->plan->layout->spans;
  DCP_TRY(DCP_NEW(&m->arena, m->devices, m->plan->info.devices));
  DCP_TRY(DCP_NEW(&m->arena, m->first_token, batch->sequences.count + 1));
  m->pairs = (dcp_coverage){.arena = &m->arena, .heads = m->plan->op.heads};
  for (int64_t i = 0; i < batch->sequences.count; i++) {
    const dcp_sequence *s = &batch->sequences.items[i];
    m->first_token[i + 1] = m->first_token[i] + s->length;
    for (int64_t j = s->first_slice; j < s->first_slice + s->slices; j++) {
      const dcp_slice pairs = dcp_slice_shift(&batch->slices.items[j], m->first_token[i], m->first_token[i]);
      DCP_TRY(dcp_coverage_add(&m->pairs, &pairs, 0, m->plan->op.heads, -1));
    }
  }
  for (int64_t i = 0; i < spans->count; i++)
    DCP_TRY(DCP_PUSH(&m->arena, m->devices[spans->items[i].device].spans, i));
  for (m->device = 0; m->device < m->plan->info.devices; m->device++) DCP_TRY(start_device(m));
  return DCP_OK;
}

static dcp_status end_device(dcp_machine *m) {
  dcp_device_state *self = &m->devices[m->device];
  if (self->launch) return dcp_machine_fault(m, "the pass ends with a group in flight");
  if (m->pass == DCP_BACKWARD && self->sinks_written != 1)
    return dcp_machine_fault(m, "the sinks' gradient is not written once");
  DCP_EACH (r, self->regions) {
    if (r->partial && !r->spent) return dcp_machine_fault(m, "a partial result never reaches the output");
  }
  for (int side = 0; side < 2; side++) {
    dcp_coverage_gap gap;
    DCP_TRY(dcp_coverage_check(&self->results[side], &gap));
    if (gap.weight) return dcp_machine_fault(m, "a row of the output is not written exactly once");
  }
  return DCP_OK;
}

static dcp_status check_pairs(dcp_machine *m) {
  dcp_coverage_gap gap;
  DCP_TRY(dcp_coverage_check(&m->pairs, &gap));
  if (gap.weight == 0) return DCP_OK;
  int64_t sequence = 0;
  while (m->first_token[sequence + 1] <= gap.q) sequence++;
  return DCP_FAIL(
      m->error, DCP_ERR_PLAN,
      "%s pass, sequence %" PRId64 ": query %" PRId64 " and key %" PRId64 " of head %" PRId64 " are %s",
      m->pass == DCP_FORWARD ? "forward" : "backward", sequence, gap.q - m->first_token[sequence],
      gap.k - m->first_token[sequence], gap.head, gap.weight < 0 ? "in no tile" : "in a tile too many");
}

static dcp_status verify_pass(dcp_machine *m) {
  const int32_t devices = m->plan->info.devices;
  int32_t *ready;
  int64_t ready_count = 0;
  DCP_TRY(start_pass(m));
  DCP_TRY(DCP_NEW(&m->arena, ready, devices));
  for (int32_t d = devices - 1; d >= 0; d--) ready[ready_count++] = d;
  while (ready_count > 0) {
    m->device = ready[--ready_count];
    DCP_TRY(advance(m, ready, &ready_count));
  }
  for (m->device = 0; m->device < devices; m->device++)
    if (m->devices[m->device].blocked)
      return dcp_machine_fault(m, "it would wait for ever: a message has no match");
  for (m->device = 0; m->device < devices; m->device++) DCP_TRY(end_device(m));
  return check_pairs(m);
}

dcp_status dcp_plan_check_tiles(const dcp_plan *plan, dcp_error *error) {
  DCP_EACH (t, plan->schedule.tiles) {
    const int64_t length = dcp_batch_length(plan->batch, t->sequence);
    if (t->q0 < 0 || t->q0 >= t->q1 || t->q1 > length || t->k0 < 0 || t->k0 >= t->k1 || t->k1 > length ||
        t->h0 < 0 || t->h0 >= t->h1 || t->h1 > plan->op.heads || t->device < 0 ||
        t->device >= plan->info.devices || (t > plan->schedule.tiles.items && t[-1].sequence > t->sequence))
      return DCP_FAIL(error, DCP_ERR_PLAN, "a tile of the placement is out of range or order");
  }
  return DCP_OK;
}

dcp_status dcp_plan_verify(const dcp_plan *plan, dcp_error *error) {
  if (!plan) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan is NULL");
  DCP_TRY(dcp_plan_check_tiles(plan, error));
  dcp_status status = dcp_plan_lower_all(plan, error);
  for (int pass = 0; pass < 2 && status == DCP_OK; pass++) {
    dcp_machine machine = {.plan = plan, .error = error, .pass = pass};
    status = verify_pass(&machine);
    dcp_arena_clear(&machine.arena);
  }
  return dcp_finish(status, error);
}
