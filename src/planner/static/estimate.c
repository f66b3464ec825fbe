/* The time of a static scheme in closed form: even compute, and the bytes of its busiest link. */
#include "planner/static/mesh.h"

typedef struct tally {
  const dcp_problem *problem;
  double *sent; /* [devices + nodes] in chunks */
} tally;

static void send(const tally *t, int32_t from, int32_t to, double chunks) {
  if (from != to)
    t->sent[dcp_link_of(t->problem, from, t->problem->node_of[from] != t->problem->node_of[to])] += chunks;
}

/* The seconds of the busiest link per byte of a chunk. Starts a new tally. */
static double busiest(const tally *t) {
  double most = 0;
  for (int32_t i = 0; i < t->problem->devices + t->problem->nodes; i++) {
    most = dcp_fmax(most, dcp_link_seconds(&t->problem->cluster, i >= t->problem->devices, t->sent[i]));
    t->sent[i] = 0;
  }
  return most;
}

static double exchange_cost(const tally *t, const dcp_mesh *m) {
  for (int32_t place = 0; place < m->ring; place++)
    for (int32_t a = 0; a < m->ways; a++)
      for (int32_t b = 0; b < m->ways; b++)
        send(t, dcp_mesh_device(t->problem, m, a, place), dcp_mesh_device(t->problem, m, b, place), 1);
  return busiest(t);
}

static double ring_cost(const tally *t, const dcp_mesh *m) {
  const int32_t laps = m->ring / m->inner;
  for (int32_t way = 0; way < m->ways; way++)
    for (int32_t place = 0; place < m->ring; place++) {
      const int32_t device = dcp_mesh_device(t->problem, m, way, place), seat = place % m->inner;
      send(t, device, dcp_mesh_device(t->problem, m, way, place - seat + (seat + 1) % m->inner),
           m->ring - laps);
      send(t, device, dcp_mesh_device(t->problem, m, way, (place + m->inner) % m->ring), laps - 1);
    }
  return busiest(t);
}

static double gather_cost(const dcp_problem *p) {
  const int32_t size = dcp_node_size(p, 0);
  return dcp_fmax(dcp_link_seconds(&p->cluster, true, p->devices - size),
                  dcp_link_seconds(&p->cluster, false, (double)p->nodes * (size - 1)));
}

dcp_status dcp_mesh_estimate(const dcp_problem *p, const dcp_mesh *m, double *seconds) {
  dcp_arena arena = {0};
  tally t = {.problem = p};
  DCP_TRY(DCP_NEW(&arena, t.sent, p->devices + p->nodes));
  const double exchange = exchange_cost(&t, m), ring = m->gather ? gather_cost(p) : ring_cost(&t, m);
  dcp_arena_clear(&arena);
  const double tokens = (double)p->batch->tokens / p->devices, share = p->cluster.overlap_share;
  const double heads[2] = {(double)p->op.heads / m->ways, dcp_fmax((double)p->op.kv_heads / m->ways, 1)};
  *seconds = 0;
  for (int pass = 0; pass < 2; pass++) {
    double bytes[2];
    for (int side = 0; side < 2; side++)
      bytes[side] = tokens * heads[side] * (p->fetch_bytes[pass][side] + p->return_bytes[pass][side]);
    const double compute = (double)p->batch->pairs * p->op.heads * p->pair_seconds[pass] / p->devices;
    const double heads_seconds = exchange * (bytes[DCP_QUERIES] + bytes[DCP_KEYS]);
    /* Only a device's own tokens can hide the exchange of heads. */
    *seconds += dcp_overlapped(compute, ring * m->ways * bytes[DCP_KEYS], share) + heads_seconds -
                (1 - share) * dcp_fmin(heads_seconds, compute / m->ways);
    *seconds += 2 * p->cluster.launch_seconds * (m->gather ? 1 : m->ring);
  }
  return DCP_OK;
}
