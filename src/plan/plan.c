/* A plan's life: its references, what it tells its caller, and lowering on demand. */
#include "plan/plan.h"

#include "plan/lower/lower.h"
#include <assert.h>
#include <stdlib.h>

dcp_status dcp_plan_allocate(const dcp_operator *op, int32_t devices, const int32_t *nodes, dcp_plan **out) {
  dcp_plan *plan = calloc(1, sizeof *plan);
  if (!plan) return DCP_ERR_MEMORY;
  dcp_schedule *s = &plan->schedule;
  atomic_init(&plan->references, 1);
  plan->op = s->op = *op;
  if (dcp_topology_init(&s->topology, &s->arena, devices, nodes, 0) ||
      DCP_NEW(&s->arena, plan->workspace_bytes, devices) || DCP_NEW(&s->arena, plan->programs, devices)) {
    dcp_plan_release(plan);
    return DCP_ERR_MEMORY;
  }
  plan->info = (dcp_plan_info){.size = sizeof plan->info,
                               .strategy = plan->strategy,
                               .method = plan->method,
                               .devices = devices,
                               .nodes = s->topology.nodes};
  *out = plan;
  return DCP_OK;
}

static void free_programs(dcp_programs *programs) {
  if (programs) dcp_arena_clear(&programs->arena);
  free(programs);
}

dcp_plan *dcp_plan_retain(dcp_plan *plan) {
  if (plan) atomic_fetch_add(&plan->references, 1);
  return plan;
}

void dcp_plan_release(dcp_plan *plan) {
  if (!plan || atomic_fetch_sub(&plan->references, 1) > 1) return;
  dcp_batch_destroy(plan->batch);
  dcp_layout_destroy(plan->layout);
  for (int32_t d = 0; d < plan->info.devices; d++) free_programs(atomic_load(&plan->programs[d]));
  dcp_arena_clear(&plan->schedule.arena);
  free(plan);
}

void dcp_plan_describe(const dcp_plan *plan, dcp_plan_info *info, size_t size) {
  dcp_sized_export(info, size, &plan->info, sizeof plan->info);
}

const dcp_batch *dcp_plan_batch(const dcp_plan *plan) { return plan->batch; }
const dcp_operator *dcp_plan_operator(const dcp_plan *plan) { return &plan->op; }
const dcp_layout *dcp_plan_layout(const dcp_plan *plan) { return plan->layout; }
const int32_t *dcp_plan_nodes(const dcp_plan *plan) { return plan->schedule.topology.node_of; }

const dcp_placed_tile *dcp_plan_placement(const dcp_plan *plan, int64_t *count) {
  *count = plan->schedule.tiles.count;
  return plan->schedule.tiles.items;
}

/* Two threads may lower one device at the same time. They get the same, and the first keeps it. */
dcp_status dcp_plan_lower(const dcp_plan *plan, int32_t device, dcp_error *error) {
  if (!plan || device < 0 || device >= plan->info.devices)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan is NULL, or has no device %d", device);
  if (atomic_load(&plan->programs[device])) return DCP_OK;
  assert(!plan->only_programs);
  dcp_programs *programs = calloc(1, sizeof *programs), *none = NULL;
  const dcp_status status =
      programs ? dcp_lower(&plan->schedule, device, &programs->arena, programs->of, error) : DCP_ERR_MEMORY;
  if (status != DCP_OK || !atomic_compare_exchange_strong(&plan->programs[device], &none, programs))
    free_programs(programs);
  return dcp_finish(status, error);
}

dcp_status dcp_plan_lower_all(const dcp_plan *plan, dcp_error *error) {
  for (int32_t d = 0; d < plan->info.devices; d++) DCP_TRY(dcp_plan_lower(plan, d, error));
  return DCP_OK;
}

const dcp_program *dcp_plan_program(const dcp_plan *plan, int32_t device, dcp_pass pass) {
  if ((pass != DCP_FORWARD && pass != DCP_BACKWARD) || dcp_plan_lower(plan, device, NULL) != DCP_OK)
    return NULL;
  return &atomic_load(&plan->programs[device])->of[pass];
}

int64_t dcp_plan_workspace_bytes(const dcp_plan *plan, int32_t device) {
  return device >= 0 && device < plan->info.devices ? plan->workspace_bytes[device] : -1;
}
