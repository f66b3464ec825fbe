/* The schemes that split every sequence over all devices. */
#include "planner/schedule/routers.h"
#include "planner/static/mesh.h"
#include "planner/strategies.h"

enum { FINALISTS = 4 };

/* The meshes with the best estimates, best first. */
typedef struct shortlist {
  dcp_mesh meshes[FINALISTS + 1];
  double seconds[FINALISTS + 1];
  int count;
} shortlist;

static dcp_status consider(const dcp_problem *p, dcp_mesh mesh, shortlist *list) {
  double seconds;
  DCP_TRY(dcp_mesh_estimate(p, &mesh, &seconds));
  int at = list->count;
  for (; at > 0 && list->seconds[at - 1] > seconds; at--) {
    list->meshes[at] = list->meshes[at - 1];
    list->seconds[at] = list->seconds[at - 1];
  }
  list->meshes[at] = mesh;
  list->seconds[at] = seconds;
  list->count += list->count < FINALISTS;
  return DCP_OK;
}

/* Every split into heads and ring, in both orders, with a plain ring and with inner rings that fit a node. */
static dcp_status list_usp(const dcp_problem *p, shortlist *list) {
  for (int32_t ways = 1; ways <= p->op.heads; ways++) {
    if (p->op.heads % ways != 0 || p->devices % ways != 0) continue;
    const int32_t ring = p->devices / ways;
    for (int order = 0; order < (ways > 1 && ring > 1 && p->nodes > 1 ? 2 : 1); order++)
      for (int32_t inner = ring; inner >= dcp_min(2, ring); inner--)
        if (inner == ring || (p->nodes > 1 && ring % inner == 0 && inner <= dcp_node_size(p, 0)))
          DCP_TRY(consider(p, (dcp_mesh){0, ways, ring, inner, order == 0, true, false}, list));
  }
  return DCP_OK;
}

static dcp_status list_meshes(const dcp_problem *p, dcp_strategy strategy, shortlist *list,
                              dcp_error *error) {
  const int32_t n = p->devices;
  list->count = 0;
  if (strategy == DCP_USP) return list_usp(p, list);
  if (strategy != DCP_ULYSSES)
    return consider(p, (dcp_mesh){0, 1, n, n, true, strategy != DCP_RING, strategy == DCP_ALLGATHER}, list);
  if (p->op.heads % n != 0)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED, "it needs the devices (%d) to divide the heads (%d)", n,
                    p->op.heads);
  return consider(p, (dcp_mesh){0, n, 1, 1, true, false, false}, list);
}

static double plan_size(const dcp_problem *p, const dcp_mesh *mesh) {
  double size = 0;
  DCP_EACH (s, p->batch->sequences) size += dcp_mesh_size(mesh, s->length);
  return size;
}

dcp_status dcp_estimate_static(const dcp_problem *p, dcp_strategy strategy, double *seconds, double *tiles,
                               dcp_error *error) {
  shortlist list = {0};
  DCP_TRY(list_meshes(p, strategy, &list, error));
  *seconds = list.seconds[0];
  *tiles = plan_size(p, &list.meshes[0]);
  return DCP_OK;
}

dcp_status dcp_plan_static(const dcp_problem *p, dcp_strategy strategy, dcp_plan **out, dcp_error *error) {
  shortlist list = {0};
  DCP_TRY(list_meshes(p, strategy, &list, error));
  dcp_plan *best = NULL, *plan;
  dcp_status status = DCP_OK;
  for (int i = 0; i < list.count && (!best || list.seconds[i] < dcp_plan_seconds(best)); i++) {
    status = dcp_mesh_plan(p, &list.meshes[i], 0, &plan, error);
    if (status == DCP_OK)
      dcp_keep_better(&best, plan, p->options.scratch_bytes ? p->scratch_bytes : INT64_MAX);
    if (status != DCP_ERR_MEMORY) continue;
    dcp_plan_release(best);
    return status;
  }
  if (best) *out = best;
  return best ? DCP_OK : status;
}
