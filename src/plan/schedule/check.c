/* Range checks on a schedule that came from a file, so that lowering it is safe. */
#include "plan/schedule/transfers.h"

static bool within(int64_t value, int64_t first, int64_t end) { return value >= first && value < end; }

static bool mesh_fits(const dcp_schedule *s, const dcp_mesh *m) {
  const int32_t devices = s->topology.devices;
  if (!within(m->head_groups, 1, devices + 1) || !within(m->ring, 1, devices + 1) || m->inner < 1)
    return false;
  const int32_t size = m->head_groups * m->ring;
  return within(m->first, 0, devices - size + 1) && m->ring % m->inner == 0 &&
         s->op.heads % m->head_groups == 0 && (!m->gather || size == devices);
}

static bool meshes_fit(const dcp_schedule *s) {
  if (s->meshes.count == 0) return true;
  if (s->routes.count > 0 || (s->meshes.count > 1 && s->meshes.count != s->layout->sequences)) return false;
  DCP_EACH (m, s->meshes) {
    if (!mesh_fits(s, m)) return false;
  }
  DCP_EACH (span, s->layout->spans) {
    const dcp_mesh *m = &s->meshes.items[s->meshes.count > 1 ? span->sequence : 0];
    if (!within(s->topology.position[span->device] - m->first, 0, (int64_t)m->head_groups * m->ring))
      return false;
  }
  return true;
}

static bool route_fits(const dcp_schedule *s, const dcp_route *r) {
  if (!within(r->operand, 0, s->operands.count) || !within(r->round, 0, DCP_MAX_ROUNDS) ||
      !within(r->gateway, 0, s->topology.devices) || r->gateway == r->owner)
    return false;
  const dcp_operand *o = &s->operands.items[r->operand];
  const int64_t end_reader = (int64_t)o->first_reader + o->readers;
  if (!within(r->start, 0, dcp_min(r->end, dcp_batch_length(s->batch, o->sequence))) ||
      !within(r->first_reader, o->first_reader, end_reader) ||
      !within(r->readers, 1, end_reader - r->first_reader + 1))
    return false;
  const dcp_span *span = &s->layout->spans.items[dcp_layout_find(s->layout, o->sequence, r->start)];
  return r->end <= span->end && r->owner == span->device;
}

dcp_status dcp_schedule_check(const dcp_schedule *s, dcp_error *error) {
  if (!meshes_fit(s)) return DCP_FAIL(error, DCP_ERR_PLAN, "a mesh does not fit its devices or tokens");
  DCP_EACH (route, s->routes) {
    if (!route_fits(s, route)) return DCP_FAIL(error, DCP_ERR_PLAN, "a route is out of range");
  }
  if (!within(s->first_return, 0, DCP_MAX_ROUNDS))
    return DCP_FAIL(error, DCP_ERR_PLAN, "a round is out of range");
  const int32_t rounds = dcp_schedule_rounds(s);
  DCP_EACH (step, s->local_steps) {
    if (!within(step->round, 0, rounds - 1) || !within(step->device, 0, s->topology.devices) ||
        !within(step->pass, 0, 2) || !within(step->done, 0, DCP_WHOLE_SHARE + 1))
      return DCP_FAIL(error, DCP_ERR_PLAN, "a step of the local work is out of range");
  }
  return DCP_OK;
}
