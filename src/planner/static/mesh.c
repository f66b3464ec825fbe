#include "planner/static/mesh.h"

#include "planner/schedule/schedule.h"

/* ---- Placement ---- */

/* The remainder goes to the members from `turn` on, so that over a batch all get the same. */
static int64_t member_tokens(const dcp_mesh *m, int64_t length, int64_t turn, int32_t way, int32_t place) {
  const int64_t size = (int64_t)m->ways * m->ring;
  return length / size + (((int64_t)place * m->ways + way + size - turn % size) % size < length % size);
}

static dcp_status place_sequence(const dcp_problem *p, const dcp_mesh *m, int32_t sequence, int64_t turn,
                                 dcp_placement *out) {
  const int64_t length = p->batch->sequences.items[sequence].length;
  const int32_t heads = p->op.heads / m->ways;
  for (int64_t place = 0, front = 0, back = length; front < back; place++) {
    int64_t tokens = 0;
    for (int32_t way = 0; way < m->ways; way++) tokens += member_tokens(m, length, turn, way, (int32_t)place);
    const int64_t late = m->zigzag && m->ring > 1 ? tokens / 2 : 0, early = tokens - late;
    const int64_t chunks[2][2] = {{front, front + early}, {back - late, back}};
    for (int64_t way = 0, dealt = 0; way < m->ways && tokens > 0; way++) {
      const int32_t device = dcp_mesh_device(p, m, (int32_t)way, (int32_t)place);
      const int64_t mine = member_tokens(m, length, turn, (int32_t)way, (int32_t)place);
      for (int c = 0; c < 2; c++) {
        const int64_t start = chunks[c][0] + dealt - c * early;
        DCP_TRY(dcp_place_tokens(out, sequence, dcp_max(start, chunks[c][0]),
                                 dcp_min(start + mine, chunks[c][1]), device));
        DCP_TRY(dcp_place_tile(out, (dcp_placed_tile){chunks[c][0], chunks[c][1], 0, length, sequence, device,
                                                      (int32_t)way * heads, (int32_t)(way + 1) * heads}));
      }
      dealt += mine;
    }
    front += early;
    back -= late;
  }
  return DCP_OK;
}

/* ---- Routes ---- */

static dcp_status pass_on(dcp_schedule *s, int64_t source, int32_t device, int64_t round) {
  const dcp_holding *h = &s->holdings.items[source];
  return dcp_schedule_hold(s, source, device, h->start, h->end, round);
}

/* Keys visit each inner ring in turn, and go round it. Their gradients follow them, and at last come back to
 * where they started. The members of an inner ring take turns on the link to the next one. */
static dcp_status circulate(dcp_schedule *s, const dcp_mesh *m, int64_t origin, int32_t way, int32_t place) {
  const int32_t outer = m->ring / m->inner, seat = place % m->inner, delay = m->ways > 1;
  for (int64_t lap = 0, entry = origin; lap < outer; lap++) {
    const int32_t ring_start = (int32_t)((place / m->inner + lap) % outer) * m->inner;
    const int64_t stage = delay + lap * m->inner;
    if (lap > 0) {
      DCP_TRY(
          pass_on(s, entry, dcp_mesh_device(s->problem, m, way, ring_start + seat), stage - m->inner + seat));
      if (entry != origin) s->holdings.items[entry].sink = (int32_t)s->holdings.count - 1;
      entry = s->holdings.count - 1;
      dcp_holding *h = &s->holdings.items[entry];
      h->stage = (int32_t)stage;
      h->sink = (int32_t)origin;
      if (m->inner > 1 && lap + 1 < outer) h->return_round = (int32_t)stage + m->inner + 1 + seat;
    }
    for (int64_t step = 1, last = entry; step < m->inner; step++) {
      const int32_t device =
          dcp_mesh_device(s->problem, m, way, ring_start + (int32_t)((seat + step) % m->inner));
      DCP_TRY(pass_on(s, last, device, stage + step - 1));
      if (last != entry) s->holdings.items[last].sink = (int32_t)s->holdings.count - 1;
      last = s->holdings.count - 1;
      s->holdings.items[last].sink = (int32_t)entry;
    }
  }
  return DCP_OK;
}

/* Keys cross to one device of each node and are passed on there, as in a hierarchical all-gather. */
static dcp_status broadcast(dcp_schedule *s, int64_t home, int32_t rank) {
  const dcp_problem *p = s->problem;
  const int32_t own_node = p->node_of[p->by_node[rank]];
  for (int32_t node = 0; node < p->nodes; node++) {
    const int32_t gateway = p->node_start[node] + (rank - p->node_start[own_node]) % dcp_node_size(p, node);
    const int64_t entry = node == own_node ? home : s->holdings.count;
    if (node != own_node) DCP_TRY(pass_on(s, home, p->by_node[gateway], 0));
    for (int32_t i = p->node_start[node]; i < p->node_start[node + 1]; i++)
      if (i != gateway) DCP_TRY(pass_on(s, entry, p->by_node[i], node != own_node));
  }
  return DCP_OK;
}

static dcp_status route_home(dcp_schedule *s, const dcp_mesh *m, int64_t home, int32_t rank) {
  const dcp_holding h = s->holdings.items[home];
  const dcp_operator *op = &s->problem->op;
  if (m->gather) return h.side == DCP_KEYS ? broadcast(s, home, rank) : DCP_OK;
  const int32_t place = m->heads_first ? (rank - m->first) / m->ways : (rank - m->first) % m->ring;
  const int32_t scale = h.side == DCP_KEYS ? op->heads / op->kv_heads : 1, heads = op->heads / m->ways;
  for (int32_t way = h.head * scale / heads; way * heads < (h.head + h.heads) * scale; way++) {
    const int32_t device = dcp_mesh_device(s->problem, m, way, place);
    const int64_t origin = device == h.device ? home : s->holdings.count;
    if (device != h.device) DCP_TRY(pass_on(s, home, device, 0));
    if (h.side == DCP_KEYS) DCP_TRY(circulate(s, m, origin, way, place));
  }
  return DCP_OK;
}

static dcp_status route(dcp_schedule *s, const dcp_mesh *meshes, int64_t step) {
  int32_t *rank_of;
  DCP_TRY(DCP_NEW(&s->arena, rank_of, s->problem->devices));
  for (int32_t i = 0; i < s->problem->devices; i++) rank_of[s->problem->by_node[i]] = i;
  for (int64_t home = 0; home < s->homes; home++) {
    const dcp_span *span = &s->placement->layout->spans.items[s->holdings.items[home].span];
    DCP_TRY(route_home(s, &meshes[span->sequence * step], home, rank_of[span->device]));
  }
  return DCP_OK;
}

static dcp_status plan_on(const dcp_problem *p, const dcp_mesh *meshes, int64_t step,
                          dcp_placement *placement, dcp_schedule *schedule, dcp_plan **plan,
                          dcp_error *error) {
  double size = 0;
  for (int64_t s = 0; s < p->batch->sequences.count; s++)
    size += dcp_mesh_size(&meshes[s * step], p->batch->sequences.items[s].length);
  if (size > (double)DCP_MAX_TILES) return dcp_schedule_too_large(error);
  for (int64_t s = 0, turn = 0; s < p->batch->sequences.count; turn += p->batch->sequences.items[s++].length)
    DCP_TRY(place_sequence(p, &meshes[s * step], (int32_t)s, turn, placement));
  DCP_TRY(dcp_placement_seal(placement, p, error));
  if ((p->options.layout || p->options.token_multiple > 1) && !dcp_problem_allows(p, placement->layout))
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED, "it has a layout of its own, which does not keep to %s",
                    p->options.layout ? "the one given" : "token_multiple");
  DCP_TRY(dcp_schedule_begin(schedule, p, placement, error));
  DCP_TRY(route(schedule, meshes, step));
  return dcp_schedule_build(schedule, step != 0, plan);
}

dcp_status dcp_mesh_plan(const dcp_problem *problem, const dcp_mesh *meshes, int64_t step, dcp_plan **plan,
                         dcp_error *error) {
  dcp_placement placement = {0};
  dcp_schedule schedule = {0};
  const dcp_status status = plan_on(problem, meshes, step, &placement, &schedule, plan, error);
  dcp_arena_clear(&schedule.arena);
  dcp_placement_clear(&placement);
  return status;
}

double dcp_mesh_size(const dcp_mesh *m, int64_t length) {
  const int64_t chunks = m->ways == 1 && m->zigzag && m->ring > 1 ? 2 * m->ring : (int64_t)m->ways * m->ring;
  const double spans = (double)dcp_min(chunks, length);
  return spans * m->ways * dcp_fmax(spans / 2, m->ring);
}
