#include "plan/plan.h"

#include "core/hash.h"
#include "plan/lower/lower.h"
#include <assert.h>
#include <stdlib.h>

/* Tables are hashed and saved as they lie in memory, so they must have no padding. */
_Static_assert(sizeof(dcp_ref) == 16 && sizeof(dcp_instruction) == 24 && sizeof(dcp_block) == 112 &&
                   sizeof(dcp_tile) == 32 && sizeof(dcp_reduction) == 56 && sizeof(dcp_part) == 40 &&
                   sizeof(dcp_copy) == 48 && sizeof(dcp_message) == 24 && sizeof(dcp_span) == 32 &&
                   sizeof(dcp_placed_tile) == 48 && sizeof(dcp_slice) == 48 && sizeof(dcp_mesh) == 28 &&
                   sizeof(dcp_route) == 32 && sizeof(dcp_local_step) == 16,
               "the tables' layout is part of the saved format");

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

void dcp_program_tables(const dcp_program *p, dcp_table tables[DCP_TABLES]) {
  tables[0] = (dcp_table){p->instructions, p->instruction_count, sizeof *p->instructions};
  tables[1] = (dcp_table){p->blocks, p->block_count, sizeof *p->blocks};
  tables[2] = (dcp_table){p->tiles, p->tile_count, sizeof *p->tiles};
  tables[3] = (dcp_table){p->reductions, p->reduction_count, sizeof *p->reductions};
  tables[4] = (dcp_table){p->parts, p->part_count, sizeof *p->parts};
  tables[5] = (dcp_table){p->copies, p->copy_count, sizeof *p->copies};
  tables[6] = (dcp_table){p->messages, p->message_count, sizeof *p->messages};
}

dcp_status dcp_program_store(dcp_arena *arena, dcp_program *p, const dcp_table t[DCP_TABLES]) {
  void *at[DCP_TABLES];
  for (int i = 0; i < DCP_TABLES; i++) {
    at[i] = dcp_arena_array(arena, t[i].count, (size_t)t[i].item_bytes);
    if (!at[i]) return DCP_ERR_MEMORY;
    if (t[i].count) memcpy(at[i], t[i].items, (size_t)(t[i].count * t[i].item_bytes));
  }
  *p = (dcp_program){at[0],      at[1],      at[2],      at[3],      at[4],
                     at[5],      at[6],      t[0].count, t[1].count, t[2].count,
                     t[3].count, t[4].count, t[5].count, t[6].count, p->workspace_bytes};
  return DCP_OK;
}

int64_t dcp_find_counterpart(const dcp_program *peer, const dcp_instruction *launch, int32_t device,
                             const dcp_message *message) {
  const int64_t wanted = dcp_message_order(&(dcp_message){.peer = device, .is_send = !message->is_send});
  int64_t low = launch->first, high = low + launch->count - 1;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if (dcp_message_order(&peer->messages[middle]) < wanted)
      low = middle + 1;
    else
      high = middle;
  }
  return dcp_message_order(&peer->messages[low]) == wanted ? low : -1;
}

static double program_pairs(const dcp_program *program) {
  double pairs = 0;
  for (int64_t i = 0; i < program->tile_count; i++) {
    const dcp_slice slice = dcp_tile_slice(&program->tiles[i]);
    pairs += (double)dcp_slice_pairs(&slice) * program->blocks[program->tiles[i].queries].heads;
  }
  return pairs;
}

void dcp_plan_set_balance(dcp_plan *plan, double max_pairs) {
  const dcp_batch *batch = plan->schedule.batch;
  const double devices = plan->info.devices, fullest = (double)dcp_layout_fullest(plan->layout);
  plan->info.compute_imbalance =
      batch->pairs > 0 ? max_pairs * devices / ((double)batch->pairs * plan->op.heads) : 1;
  plan->info.token_imbalance = batch->tokens > 0 ? fullest * devices / (double)batch->tokens : 1;
}

void dcp_plan_count(dcp_plan *plan) {
  dcp_plan_info *info = &plan->info;
  double max_pairs = 0;
  for (int32_t d = 0; d < info->devices; d++) {
    for (int pass = 0; pass < 2; pass++) {
      const dcp_program *program = dcp_program_of(plan, d, pass);
      plan->workspace_bytes[d] = dcp_max(plan->workspace_bytes[d], program->workspace_bytes);
      for (const dcp_message *m = program->messages; m < program->messages + program->message_count; m++) {
        if (!m->is_send) continue;
        info->messages[pass]++;
        info->bytes[pass] += m->bytes;
        if (dcp_between_nodes(&plan->schedule.topology, d, m->peer)) info->inter_node_bytes[pass] += m->bytes;
      }
    }
    info->scratch_bytes = dcp_max(info->scratch_bytes, plan->workspace_bytes[d]);
    max_pairs = dcp_fmax(max_pairs, program_pairs(dcp_program_of(plan, d, DCP_FORWARD)));
  }
  dcp_plan_set_balance(plan, max_pairs);
}

#define HASH_LIST(hash, list) dcp_hash(hash, (list).items, (list).count *(int64_t)sizeof *(list).items)

static uint64_t hash_programs(uint64_t hash, const dcp_plan *plan) {
  for (int64_t i = 0; i < 2 * (int64_t)plan->info.devices; i++) {
    dcp_table tables[DCP_TABLES];
    dcp_program_tables(dcp_program_of(plan, i / 2, (int)(i % 2)), tables);
    for (int t = 0; t < DCP_TABLES; t++)
      hash = dcp_hash(hash, tables[t].items, tables[t].count * tables[t].item_bytes);
  }
  return hash;
}

/* Of all that lowering depends on. */
static uint64_t hash_schedule(uint64_t hash, const dcp_schedule *s) {
  hash = dcp_hash(hash, s->topology.node_of, s->topology.devices * (int64_t)sizeof(int32_t));
  hash = dcp_hash(hash, &s->first_return, sizeof s->first_return);
  hash = HASH_LIST(HASH_LIST(hash, s->batch->sequences), s->batch->slices);
  hash = HASH_LIST(HASH_LIST(hash, s->tiles), s->meshes);
  return HASH_LIST(HASH_LIST(hash, s->routes), s->local_steps);
}

uint64_t dcp_plan_hash(const dcp_plan *plan) {
  const dcp_operator *op = &plan->op;
  const int32_t shape[] = {op->heads, op->kv_heads,      op->head_dim,      op->value_dim,
                           op->dtype, op->fp32_partials, plan->info.devices};
  const uint64_t hash = HASH_LIST(dcp_hash(0, shape, sizeof shape), plan->layout->spans);
  return plan->only_programs ? hash_programs(hash, plan) : hash_schedule(hash, &plan->schedule);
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
