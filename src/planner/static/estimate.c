/* The time of a static scheme in closed form: even compute, and the bytes of its busiest link. */
#include "planner/cost/links.h"
#include "planner/static/mesh.h"
#include "planner/tuning.h"

typedef struct link_loads {
  const dcp_problem *problem;
  double *seconds; /* by link, per byte of a chunk */
} link_loads;

static void send(const link_loads *l, int32_t from, int32_t to, double chunks) {
  const dcp_path path = dcp_path_of(l->problem, from, dcp_between_nodes(&l->problem->topology, from, to));
  for (int i = 0; i < path.count && from != to; i++)
    l->seconds[path.links[i]] += chunks * path.byte_seconds[i];
}

/* Also clears the loads. */
static double busiest(const link_loads *l) {
  double seconds = 0;
  for (int32_t i = 0; i < dcp_link_count(l->problem); i++) {
    seconds = dcp_fmax(seconds, l->seconds[i]);
    l->seconds[i] = 0;
  }
  return seconds;
}

static double exchange_cost(const link_loads *l, const dcp_mesh *m) {
  const dcp_topology *t = &l->problem->topology;
  for (int32_t place = 0; place < m->ring; place++)
    for (int32_t a = 0; a < m->head_groups; a++)
      for (int32_t b = 0; b < m->head_groups; b++)
        send(l, dcp_mesh_device(t, m, a, place), dcp_mesh_device(t, m, b, place), 1);
  return busiest(l);
}

static double ring_cost(const link_loads *l, const dcp_mesh *m) {
  const dcp_topology *t = &l->problem->topology;
  const int32_t laps = m->ring / m->inner;
  for (int32_t group = 0; group < m->head_groups; group++)
    for (int32_t place = 0; place < m->ring; place++) {
      const int32_t device = dcp_mesh_device(t, m, group, place), seat = place % m->inner;
      send(l, device, dcp_mesh_device(t, m, group, place - seat + (seat + 1) % m->inner), m->ring - laps);
      send(l, device, dcp_mesh_device(t, m, group, (place + m->inner) % m->ring), laps - 1);
    }
  return busiest(l);
}

static double gather_cost(const dcp_problem *p) {
  const int32_t size = dcp_node_size(&p->topology, 0);
  return dcp_fmax(dcp_byte_seconds(p, true, size) * (p->devices - size),
                  p->intra_byte_seconds * p->nodes * (size - 1));
}

/* Each head group has a tile at least for each slice. */
static double even_compute(const dcp_problem *p, const dcp_mesh *m, int pass) {
  return ((double)p->batch->pairs * p->op.heads * p->pair_seconds[pass] +
          (double)p->batch->slices.count * m->head_groups * p->cluster.tile_seconds) /
         p->devices;
}

dcp_status dcp_mesh_estimate(const dcp_problem *p, const dcp_mesh *m, double *seconds) {
  dcp_arena arena = {0};
  link_loads l = {.problem = p};
  DCP_TRY(DCP_NEW(&arena, l.seconds, dcp_link_count(p)));
  const double exchange = exchange_cost(&l, m), ring = m->gather ? gather_cost(p) : ring_cost(&l, m);
  dcp_arena_clear(&arena);
  const double tokens = (double)p->batch->tokens / p->devices, share = p->cluster.overlap_share,
               groups = m->head_groups;
  const double heads[2] = {p->op.heads / groups, dcp_fmax(p->op.kv_heads / groups, 1)};
  const double steps = m->gather ? 1 : m->ring;
  *seconds = 0;
  for (int pass = 0; pass < 2; pass++) {
    double bytes[2];
    for (int side = 0; side < 2; side++)
      bytes[side] = tokens * heads[side] * (p->fetch_bytes[pass][side] + p->return_bytes[pass][side]);
    const double compute = even_compute(p, m, pass),
                 heads_seconds = exchange * (bytes[DCP_QUERIES] + bytes[DCP_KEYS]);
    /* An all-gather is hidden only by the work on a device's own keys, and on its node's while the rest are
     * relayed. Only a device's own tokens can hide the exchange of heads. */
    const double keys_seconds = ring * groups * bytes[DCP_KEYS],
                 hiding = m->gather ? compute / p->nodes : compute;
    const double busy = dcp_overlapped(hiding, keys_seconds, share) + compute - hiding + heads_seconds -
                        (1 - share) * dcp_fmin(heads_seconds, compute / groups);
    *seconds +=
        dcp_fmax(busy + 2 * p->cluster.launch_seconds * steps, p->cluster.round_seconds * (steps - 1));
  }
  return DCP_OK;
}

/* In the backward pass a device has the inputs and the fp32 sums of the rows that it borrows. An all-gather
 * has all keys at once. A ring has the chunk in use and the next, and a double ring also those between its
 * laps. */
int64_t dcp_mesh_min_scratch(const dcp_problem *p, const dcp_mesh *m) {
  const dcp_operator *op = &p->op;
  const int64_t min_tokens = p->batch->tokens / p->devices;
  const double tokens = (double)min_tokens, groups = m->head_groups;
  const double sums[2] = {4.0 * op->head_dim, 4.0 * (op->head_dim + op->value_dim)};
  const double own = tokens * (op->heads * sums[DCP_QUERIES] + op->kv_heads * sums[DCP_KEYS]);
  const double queries = tokens * op->heads * (groups - 1) / groups *
                         (p->fetch_bytes[DCP_BACKWARD][DCP_QUERIES] + sums[DCP_QUERIES]);
  const double chunk =
      tokens * dcp_fmax(op->kv_heads, groups) * (p->fetch_bytes[DCP_BACKWARD][DCP_KEYS] + sums[DCP_KEYS]);
  const bool long_double_ring = m->inner >= 4 && m->ring >= 4 * m->inner;
  const int64_t chunks = m->gather          ? m->ring - 1
                         : long_double_ring ? DCP_DOUBLE_RING_CHUNKS
                                            : dcp_min(m->ring - 1, 2);
  return (int64_t)(own + queries + (double)chunks * chunk);
}

dcp_status dcp_mesh_min_overhead(const dcp_problem *p, const dcp_mesh *m, double *seconds) {
  DCP_TRY(dcp_mesh_estimate(p, m, seconds));
  const double compute = even_compute(p, m, DCP_FORWARD) + even_compute(p, m, DCP_BACKWARD);
  *seconds = DCP_ESTIMATE_TRUST * dcp_fmin(*seconds - compute, p->cluster.overlap_share * compute);
  return DCP_OK;
}

dcp_status dcp_mesh_may_win(const dcp_contest *c, const dcp_mesh *m, bool *may_win) {
  const dcp_problem *p = c->problem;
  double seconds;
  DCP_TRY(dcp_mesh_estimate(p, m, &seconds));
  const double compute = even_compute(p, m, DCP_FORWARD) + even_compute(p, m, DCP_BACKWARD);
  *may_win = dcp_may_win(c, compute + DCP_ESTIMATE_TRUST * (seconds - compute));
  return DCP_OK;
}
