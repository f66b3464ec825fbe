/* A parallel degree per sequence, chosen from lengths alone as FlexSP and ByteScale do: each sequence runs
 * as a zigzag ring on the smallest aligned group of devices that can take it. */
#include "core/sort.h"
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
  double (*load)[2];        /* [devices] squared lengths and tokens, as shares of the mean */
  double mean[2];
} packer;

/* The first device of the group whose fullest member would be least full. */
static int32_t best_group(const packer *k, int32_t degree, const double each[2]) {
  int32_t best = 0;
  double least = 0;
  for (int32_t first = 0; first < k->problem->devices; first += degree) {
    double growth = 0;
    for (int32_t d = first; d < first + degree; d++) {
      const double work = k->load[d][0] + each[0], tokens = k->load[d][1] + each[1];
      growth = dcp_fmax(growth, work * work * work + tokens * tokens * tokens -
                                    k->load[d][0] * k->load[d][0] * k->load[d][0] -
                                    k->load[d][1] * k->load[d][1] * k->load[d][1]);
    }
    if (first == 0 || growth < least) {
      least = growth;
      best = first;
    }
  }
  return best;
}

/* No device gets more than `grain` times its fair share from one sequence. */
static void pack(packer *k, double grain) {
  const dcp_problem *p = k->problem;
  memset(k->load, 0, (size_t)p->devices * sizeof *k->load);
  int32_t degree = p->devices;
  for (int64_t i = 0; i < p->batch->sequences.count; i++) {
    const double length = (double)p->batch->sequences.items[k->order[i].index].length;
    const double whole[2] = {length * length / k->mean[0], length / k->mean[1]};
    /* Each degree divides the one before, so that groups nest. */
    int32_t fit = 1;
    while (fit < degree && (degree % fit != 0 || dcp_fmax(whole[0], whole[1]) > grain * fit)) fit++;
    degree = fit;
    const double each[2] = {whole[0] / degree, whole[1] / degree};
    const int32_t first = best_group(k, degree, each);
    for (int32_t d = first; d < first + degree; d++)
      for (int c = 0; c < 2; c++) k->load[d][c] += each[c];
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
  k->mean[0] = k->mean[1] = 1e-9;
  for (int64_t s = 0; s < count; s++) {
    const int64_t length = p->batch->sequences.items[s].length;
    k->order[s] = (dcp_keyed){(uint64_t)(DCP_MAX_TOKENS - length), s};
    k->mean[0] += (double)length * (double)length / p->devices;
    k->mean[1] += (double)length / p->devices;
  }
  DCP_TRY(dcp_sort(k->order, count));
  for (int i = 0; i < DCP_COUNT(DCP_TUNING.hybrid_grains); i++) {
    pack(k, DCP_TUNING.hybrid_grains[i]);
    if (i > 0 && memcmp(k->meshes, k->tried, (size_t)count * sizeof *k->meshes) == 0) continue;
    memcpy(k->tried, k->meshes, (size_t)count * sizeof *k->meshes);
    count_tokens(k);
    if (!dcp_admits_tokens(c, k->tokens)) continue;
    bool alike = count > 0 && k->meshes->ring == p->devices, may_win = true;
    for (int64_t s = 1; s < count; s++) alike &= k->meshes[s].ring == p->devices;
    if (alike) DCP_TRY(dcp_mesh_may_win(c, k->meshes, &may_win));
    if (may_win) DCP_TRY(dcp_enter_meshes(c, k->meshes, alike ? 1 : count));
  }
  return DCP_OK;
}

dcp_status dcp_enter_hybrid(dcp_contest *c) {
  packer k = {.problem = c->problem};
  const dcp_status status = try_grains(&k, c);
  dcp_arena_clear(&k.arena);
  return status;
}
