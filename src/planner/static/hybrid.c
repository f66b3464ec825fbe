/* A parallel degree per sequence, chosen from lengths alone as FlexSP and ByteScale do: each sequence runs
 * as a zigzag ring on the smallest aligned group of devices that can take it. */
#include "core/sort.h"
#include "planner/schedule/routers.h"
#include "planner/static/mesh.h"
#include "planner/strategies.h"

typedef struct packer {
  dcp_arena arena;
  const dcp_problem *problem;
  dcp_keyed *order; /* the sequences, longest first */
  dcp_mesh *meshes;
  double (*load)[2]; /* [devices] squared lengths and tokens, as shares of the mean */
  double mean[2];
} packer;

/* The first device of the group whose fullest member would be least full. */
static int32_t best_group(const packer *k, int32_t degree, const double each[2]) {
  int32_t best = 0;
  double least = 0;
  for (int32_t first = 0; first < k->problem->devices; first += degree) {
    double most = 0;
    for (int32_t d = first; d < first + degree; d++) {
      const double work = k->load[d][0] + each[0], tokens = k->load[d][1] + each[1];
      most = dcp_fmax(most, work * work * work + tokens * tokens * tokens -
                                k->load[d][0] * k->load[d][0] * k->load[d][0] -
                                k->load[d][1] * k->load[d][1] * k->load[d][1]);
    }
    if (first == 0 || most < least) {
      least = most;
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
    const int32_t node = dcp_node_size(p, 0),
                  inner = degree > node && degree % node == 0 && node > 1 ? node : degree;
    k->meshes[k->order[i].index] = (dcp_mesh){first, 1, degree, inner, true, true, false};
  }
}

static dcp_status try_grains(packer *k, dcp_plan **best, dcp_error *error) {
  static const double GRAINS[] = {1, 0.5, 0.25};
  const dcp_problem *p = k->problem;
  const int64_t count = p->batch->sequences.count;
  DCP_TRY(DCP_NEW(&k->arena, k->order, count));
  DCP_TRY(DCP_NEW(&k->arena, k->meshes, count));
  DCP_TRY(DCP_NEW(&k->arena, k->load, p->devices));
  k->mean[0] = k->mean[1] = 1e-9;
  for (int64_t s = 0; s < count; s++) {
    const int64_t length = p->batch->sequences.items[s].length;
    k->order[s] = (dcp_keyed){(uint64_t)(DCP_MAX_TOKENS - length), s};
    k->mean[0] += (double)length * (double)length / p->devices;
    k->mean[1] += (double)length / p->devices;
  }
  DCP_TRY(dcp_sort(k->order, count));
  for (int i = 0; i < DCP_COUNT(GRAINS); i++) {
    dcp_plan *plan;
    pack(k, GRAINS[i]);
    const dcp_status status = dcp_mesh_plan(p, k->meshes, 1, &plan, error);
    if (status != DCP_OK) return *best && status != DCP_ERR_MEMORY ? DCP_OK : status;
    dcp_keep_better(best, plan, p->options.scratch_bytes ? p->scratch_bytes : INT64_MAX);
  }
  return DCP_OK;
}

dcp_status dcp_plan_hybrid(const dcp_problem *problem, dcp_plan **plan, dcp_error *error) {
  packer k = {.problem = problem};
  dcp_plan *best = NULL;
  const dcp_status status = try_grains(&k, &best, error);
  dcp_arena_clear(&k.arena);
  if (status == DCP_OK)
    *plan = best;
  else
    dcp_plan_release(best);
  return status;
}
