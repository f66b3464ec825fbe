/* The schemes that split every sequence over all devices. */
#include "plan/schedule/transfers.h"
#include "planner/static/mesh.h"
#include "planner/strategies.h"

/* The meshes with the best estimates, best first. */
typedef struct shortlist {
  dcp_mesh meshes[DCP_MESH_FINALISTS + 1];
  double seconds[DCP_MESH_FINALISTS + 1];
  int count;
  int64_t scratch_bytes; /* no mesh that needs more is listed */
  bool for_auto;
} shortlist;

static dcp_status consider(const dcp_problem *p, dcp_mesh mesh, shortlist *list) {
  double seconds;
  if (dcp_mesh_min_scratch(p, &mesh) > list->scratch_bytes) return DCP_OK;
  if (list->for_auto && dcp_mesh_rounds_too_often(p, &mesh)) return DCP_OK;
  DCP_TRY(dcp_mesh_estimate(p, &mesh, &seconds));
  int at = list->count;
  for (; at > 0 && list->seconds[at - 1] > seconds; at--) {
    list->meshes[at] = list->meshes[at - 1];
    list->seconds[at] = list->seconds[at - 1];
  }
  list->meshes[at] = mesh;
  list->seconds[at] = seconds;
  list->count += list->count < DCP_MESH_FINALISTS;
  return DCP_OK;
}

/* Every split into heads and ring, in both orders, with a plain ring and with inner rings that fit a node. */
static dcp_status list_usp(const dcp_problem *p, shortlist *list) {
  for (int32_t groups = 1; groups <= p->op.heads; groups++) {
    if (p->op.heads % groups != 0 || p->devices % groups != 0) continue;
    const int32_t ring = p->devices / groups;
    for (int order = 0; order < (groups > 1 && ring > 1 && p->nodes > 1 ? 2 : 1); order++)
      for (int32_t inner = ring; inner >= dcp_min(2, ring); inner--)
        if (inner == ring || (p->nodes > 1 && ring % inner == 0 && inner <= dcp_node_size(&p->topology, 0)))
          DCP_TRY(consider(p, (dcp_mesh){0, groups, ring, inner, order == 0, true, false}, list));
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

dcp_status dcp_estimate_static(const dcp_problem *p, dcp_strategy strategy, double *seconds,
                               dcp_error *error) {
  shortlist list = {.scratch_bytes = INT64_MAX};
  DCP_TRY(list_meshes(p, strategy, &list, error));
  *seconds = list.seconds[0];
  return DCP_OK;
}

static double pricing_work(const dcp_batch *batch, const dcp_mesh *mesh) {
  double work = (double)batch->slices.count * mesh->head_groups;
  DCP_EACH (sequence, batch->sequences) work += dcp_mesh_transfers(mesh, sequence->length);
  return work;
}

dcp_status dcp_enter_static(dcp_contest *c, dcp_strategy strategy) {
  shortlist list = {.scratch_bytes = c->is_auto ? c->scratch_bytes : INT64_MAX, .for_auto = c->is_auto};
  DCP_TRY(dcp_note_refusal(c, list_meshes(c->problem, strategy, &list, c->error)));
  /* Large plans take long to price, and on them the estimates are close. So the first that fits must do. */
  double budget = DCP_MESH_BUDGET[c->problem->options.effort];
  for (int i = 0; i < list.count && (budget > 0 || c->last_too_large); i++) {
    bool may_win;
    DCP_TRY(dcp_mesh_may_win(c, &list.meshes[i], &may_win));
    if (!may_win) continue;
    DCP_TRY(dcp_enter_meshes(c, &list.meshes[i], 1));
    budget -= pricing_work(c->problem->batch, &list.meshes[i]);
  }
  return DCP_OK;
}
