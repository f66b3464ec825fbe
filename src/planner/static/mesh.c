#include "planner/static/mesh.h"

#include "planner/cost/traffic.h"
#include <assert.h>

int64_t dcp_mesh_tokens(const dcp_mesh *m, int64_t length, int64_t turn, int32_t group, int32_t place) {
  const int64_t size = (int64_t)m->head_groups * m->ring;
  assert(size > 0);
  return length / size +
         (((int64_t)place * m->head_groups + group + size - turn % size) % size < length % size);
}

static dcp_status place_sequence(const dcp_problem *p, const dcp_mesh *m, int32_t sequence, int64_t turn,
                                 dcp_placement *out) {
  const int64_t length = p->batch->sequences.items[sequence].length;
  const int32_t heads = p->op.heads / m->head_groups;
  for (int64_t place = 0, front = 0, back = length; front < back; place++) {
    int64_t tokens = 0;
    for (int32_t group = 0; group < m->head_groups; group++)
      tokens += dcp_mesh_tokens(m, length, turn, group, (int32_t)place);
    const int64_t late = m->zigzag && m->ring > 1 ? tokens / 2 : 0, early = tokens - late;
    const int64_t chunks[2][2] = {{front, front + early}, {back - late, back}};
    for (int64_t group = 0, dealt = 0; group < m->head_groups && tokens > 0; group++) {
      const int32_t device = dcp_mesh_device(&p->topology, m, (int32_t)group, (int32_t)place);
      const int64_t mine = dcp_mesh_tokens(m, length, turn, (int32_t)group, (int32_t)place);
      for (int c = 0; c < 2; c++) {
        const int64_t start = chunks[c][0] + dealt - c * early;
        DCP_TRY(dcp_place_tokens(out, sequence, dcp_max(start, chunks[c][0]),
                                 dcp_min(start + mine, chunks[c][1]), device));
        DCP_TRY(dcp_place_tile(out, (dcp_placed_tile){chunks[c][0], chunks[c][1], 0, length, sequence, device,
                                                      (int32_t)group * heads, (int32_t)(group + 1) * heads}));
      }
      dealt += mine;
    }
    front += early;
    back -= late;
  }
  return DCP_OK;
}

static dcp_status place_all(dcp_contest *c, const dcp_mesh *meshes, int64_t count, dcp_placement *out) {
  const dcp_problem *p = c->problem;
  double transfers = 0;
  int64_t ring = 0;
  for (int64_t s = 0; s < p->batch->sequences.count; s++) {
    const dcp_mesh *m = &meshes[count > 1 ? s : 0];
    transfers += dcp_mesh_transfers(m, p->batch->sequences.items[s].length);
    ring = dcp_max(ring, m->gather ? 0 : m->ring);
  }
  DCP_TRY(dcp_check_size(transfers, p->devices, ring, c->error));
  for (int64_t i = 0; i < count; i++) DCP_TRY(DCP_PUSH(&out->arena, out->meshes, meshes[i]));
  for (int64_t s = 0, turn = 0; s < p->batch->sequences.count; turn += p->batch->sequences.items[s++].length)
    DCP_TRY(place_sequence(p, &meshes[count > 1 ? s : 0], (int32_t)s, turn, out));
  return DCP_OK;
}

bool dcp_mesh_rounds_too_often(const dcp_problem *p, const dcp_mesh *m) {
  const int64_t hops = m->inner + m->ring / m->inner - 1;
  const bool rounds = p->op.dtype != DCP_FP32 && !p->op.fp32_partials && !m->gather;
  return rounds && hops > DCP_HARMLESS_HOPS && hops * hops > 4 * (int64_t)p->devices;
}

dcp_status dcp_enter_meshes(dcp_contest *c, const dcp_mesh *meshes, int64_t count) {
  for (int64_t i = 0; c->is_auto && i < count; i++)
    if (dcp_mesh_rounds_too_often(c->problem, &meshes[i])) return DCP_OK;
  dcp_placement placement = {0};
  dcp_status status = place_all(c, meshes, count, &placement);
  if (status == DCP_OK && count == 1)
    status = dcp_mesh_min_overhead(c->problem, meshes, &placement.min_overhead);
  if (status == DCP_OK) status = dcp_enter(c, &placement, DCP_ON_MESHES);
  dcp_arena_clear(&placement.arena);
  return dcp_note_refusal(c, status);
}
