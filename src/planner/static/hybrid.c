/* A parallel degree per sequence, chosen from lengths alone as FlexSP and ByteScale do: each sequence runs
 * as a zigzag ring on the smallest aligned group of devices that can take it. */
#include "core/heap.h"
#include "core/sort.h"
#include "plan/schedule/transfers.h"
#include "planner/static/mesh.h"
#include "planner/strategies.h"
#include "planner/tuning.h"
#include <string.h>

typedef struct packer {
  dcp_arena arena;
  const dcp_problem *problem;
  dcp_keyed *order;         /* the sequences, longest first */
  dcp_mesh *meshes, *tried; /* [sequences] of this packing, and of the one before */
  int64_t *tokens;          /* [devices] */
  /* By a group's first device, since all its members have the same: squared lengths and tokens, as shares of
   * the mean. */
  double (*load)[2];
  dcp_heap emptiest; /* of the groups of the current degree */
  double mean[2];
} packer;

static double fullness(double work, double tokens) { return work * work * work + tokens * tokens * tokens; }

static void set_load(packer *k, int32_t group, double work, double tokens) {
  k->load[group][0] = work;
  k->load[group][1] = tokens;
  dcp_heap_set(&k->emptiest, group, -fullness(work, tokens));
}

/* Among the groups near the top of the heap, the one whose fullness would grow least. */
static int32_t best_group(const packer *k, const double each[2]) {
  int32_t best = 0;
  double min_growth = 0;
  for (int32_t i = 1; i <= dcp_min(k->emptiest.count, DCP_HYBRID_GROUPS_TRIED); i++) {
    const int32_t group = k->emptiest.entries[i].id;
    const double growth =
        fullness(k->load[group][0] + each[0], k->load[group][1] + each[1]) + k->emptiest.entries[i].priority;
    if (i == 1 || growth < min_growth || (growth == min_growth && group < best)) {
      min_growth = growth;
      best = group;
    }
  }
  return best;
}

/* No device gets more than `grain` times its fair share from one sequence. */
static void pack(packer *k, double grain) {
  const dcp_problem *p = k->problem;
  dcp_heap_clear(&k->emptiest);
  set_load(k, 0, 0, 0);
  int32_t degree = p->devices;
  for (int64_t i = 0; i < p->batch->sequences.count; i++) {
    const double length = (double)p->batch->sequences.items[k->order[i].index].length;
    const double whole[2] = {length * length / k->mean[0], length / k->mean[1]};
    /* Each degree divides the one before, so that groups nest. */
    int32_t fit = 1;
    while (fit < degree && (dcp_fmax(whole[0], whole[1]) > grain * fit || degree % fit != 0)) fit++;
    for (int32_t d = 0; fit < degree && d < p->devices; d += fit)
      set_load(k, d, k->load[d - d % degree][0], k->load[d - d % degree][1]);
    degree = fit;
    const double each[2] = {whole[0] / degree, whole[1] / degree};
    const int32_t first = best_group(k, each);
    set_load(k, first, k->load[first][0] + each[0], k->load[first][1] + each[1]);
    const int32_t node = dcp_node_size(&p->topology, 0),
                  inner = degree > node && degree % node == 0 && node > 1 ? node : degree;
    k->meshes[k->order[i].index] = (dcp_mesh){first, 1, degree, inner, true, true, false};
  }
}

static void count_tokens(packer *k) {
  const dcp_problem *p = k->problem;
  memset(k->tokens, 0, (size_t)p->devices * sizeof *k->tokens);
  for (int64_t s = 0, turn = 0; s < p->batch->sequences.count; turn += p->batch->sequences.items[s++].length)
    for (int32_t place = 0; place < k->meshes[s].ring; place++)
      k->tokens[dcp_mesh_device(&p->topology, &k->meshes[s], 0, place)] +=
          dcp_mesh_tokens(&k->meshes[s], p->batch->sequences.items[s].length, turn, 0, place);
}

static dcp_status try_grains(packer *k, dcp_contest *c) {
  const dcp_problem *p = k->problem;
  const int64_t count = p->batch->sequences.count;
  DCP_TRY(DCP_NEW(&k->arena, k->order, count));
  DCP_TRY(DCP_NEW(&k->arena, k->meshes, count));
  DCP_TRY(DCP_NEW(&k->arena, k->tried, count));
  DCP_TRY(DCP_NEW(&k->arena, k->tokens, p->devices));
  DCP_TRY(DCP_NEW(&k->arena, k->load, p->devices));
  DCP_TRY(dcp_heap_init(&k->emptiest, &k->arena, p->devices));
  k->mean[0] = k->mean[1] = 1e-9;
  for (int64_t s = 0; s < count; s++) {
    const int64_t length = p->batch->sequences.items[s].length;
    k->order[s] = (dcp_keyed){(uint64_t)(DCP_MAX_TOKENS - length), s};
    k->mean[0] += (double)length * (double)length / p->devices;
    k->mean[1] += (double)length / p->devices;
  }
  DCP_TRY(dcp_sort(k->order, count));
  /* A finer grain has longer rings, which take longer to price. */
  double budget = DCP_HYBRID_BUDGET[p->options.effort];
  for (int i = 0; i < DCP_COUNT(DCP_HYBRID_GRAINS) && (budget > 0 || c->last_too_large); i++) {
    pack(k, DCP_HYBRID_GRAINS[i]);
    if (i > 0 && memcmp(k->meshes, k->tried, (size_t)count * sizeof *k->meshes) == 0) continue;
    memcpy(k->tried, k->meshes, (size_t)count * sizeof *k->meshes);
    count_tokens(k);
    if (!dcp_admits_tokens(c, k->tokens)) continue;
    bool alike = count > 0 && k->meshes->ring == p->devices, may_win = true;
    for (int64_t s = 1; s < count; s++) alike &= k->meshes[s].ring == p->devices;
    /* No round of the longest sequence's ring is shorter than the host's time for it. */
    if (count > 0)
      may_win = dcp_may_win(c, 2 * p->cluster.round_seconds * (k->meshes[k->order->index].ring - 1));
    if (alike && may_win) DCP_TRY(dcp_mesh_may_win(c, k->meshes, &may_win));
    if (!may_win) continue;
    DCP_TRY(dcp_enter_meshes(c, k->meshes, alike ? 1 : count));
    for (int64_t s = 0; s < count; s++)
      budget -= dcp_mesh_transfers(&k->meshes[s], p->batch->sequences.items[s].length);
  }
  return DCP_OK;
}

dcp_status dcp_enter_hybrid(dcp_contest *c) {
  packer k = {.problem = c->problem};
  const dcp_status status = try_grains(&k, c);
  dcp_arena_clear(&k.arena);
  return status;
}
