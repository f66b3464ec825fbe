#include "plan/plan.h"

#include "core/hash.h"
#include <stdlib.h>

/* Tables are hashed and saved as they lie in memory, so they must have no padding. */
_Static_assert(sizeof(dcp_ref) == 16 && sizeof(dcp_instruction) == 24 && sizeof(dcp_block) == 112 &&
                   sizeof(dcp_tile) == 32 && sizeof(dcp_reduction) == 56 && sizeof(dcp_part) == 40 &&
                   sizeof(dcp_copy) == 48 && sizeof(dcp_message) == 24 && sizeof(dcp_span) == 32 &&
                   sizeof(dcp_placed_tile) == 48 && sizeof(dcp_slice) == 48,
               "the tables' layout is part of the saved format");

dcp_status dcp_plan_allocate(int32_t devices, dcp_plan **out) {
  dcp_plan *plan = calloc(1, sizeof *plan);
  if (!plan) return DCP_ERR_MEMORY;
  atomic_init(&plan->references, 1);
  plan->info = (dcp_plan_info){
      .size = sizeof plan->info, .strategy = plan->strategy, .method = plan->method, .devices = devices};
  if (DCP_NEW(&plan->arena, plan->nodes, devices) ||
      DCP_NEW(&plan->arena, plan->programs, 2 * (int64_t)devices)) {
    dcp_plan_release(plan);
    return DCP_ERR_MEMORY;
  }
  *out = plan;
  return DCP_OK;
}

dcp_plan *dcp_plan_retain(dcp_plan *plan) {
  if (plan) atomic_fetch_add(&plan->references, 1);
  return plan;
}

void dcp_plan_release(dcp_plan *plan) {
  if (!plan || atomic_fetch_sub(&plan->references, 1) > 1) return;
  dcp_batch_destroy(plan->batch);
  dcp_layout_destroy(plan->layout);
  dcp_arena_clear(&plan->arena);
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

void dcp_plan_tally(dcp_plan *plan) {
  dcp_plan_info *info = &plan->info;
  double pairs = 0, most_pairs = 0, tokens = 0;
  for (int32_t d = 0; d < info->devices; d++) {
    for (int pass = 0; pass < 2; pass++) {
      const dcp_program *program = dcp_program_of(plan, d, pass);
      info->scratch_bytes = dcp_max(info->scratch_bytes, program->workspace_bytes);
      for (const dcp_message *m = program->messages; m < program->messages + program->message_count; m++) {
        if (!m->is_send) continue;
        info->messages[pass]++;
        info->bytes[pass] += m->bytes;
        if (plan->nodes[m->peer] != plan->nodes[d]) info->inter_node_bytes[pass] += m->bytes;
      }
    }
    const double own = program_pairs(dcp_program_of(plan, d, DCP_FORWARD));
    pairs += own;
    most_pairs = dcp_fmax(most_pairs, own);
    tokens += (double)plan->layout->tokens[d];
    info->nodes = (int32_t)dcp_max(info->nodes, plan->nodes[d] + 1);
  }
  info->compute_imbalance = pairs > 0 ? most_pairs * info->devices / pairs : 1;
  info->token_imbalance = tokens > 0 ? (double)dcp_layout_fullest(plan->layout) * info->devices / tokens : 1;
}

uint64_t dcp_plan_hash(const dcp_plan *plan) {
  const dcp_operator *op = &plan->op;
  const int32_t shape[] = {op->heads, op->kv_heads,      op->head_dim,      op->value_dim,
                           op->dtype, op->fp32_partials, plan->info.devices};
  const dcp_spans *spans = &plan->layout->spans;
  uint64_t hash =
      dcp_hash(dcp_hash(0, shape, sizeof shape), spans->items, spans->count * (int64_t)sizeof(dcp_span));
  for (int64_t i = 0; i < 2 * (int64_t)plan->info.devices; i++) {
    dcp_table tables[DCP_TABLES];
    dcp_program_tables(&plan->programs[i], tables);
    for (int t = 0; t < DCP_TABLES; t++)
      hash = dcp_hash(hash, tables[t].items, tables[t].count * tables[t].item_bytes);
  }
  return hash;
}

void dcp_plan_describe(const dcp_plan *plan, dcp_plan_info *info, size_t size) {
  dcp_sized_export(info, size, &plan->info, sizeof plan->info);
}

const dcp_batch *dcp_plan_batch(const dcp_plan *plan) { return plan->batch; }
const dcp_operator *dcp_plan_operator(const dcp_plan *plan) { return &plan->op; }
const dcp_layout *dcp_plan_layout(const dcp_plan *plan) { return plan->layout; }
const int32_t *dcp_plan_nodes(const dcp_plan *plan) { return plan->nodes; }

const dcp_placed_tile *dcp_plan_placement(const dcp_plan *plan, int64_t *count) {
  *count = plan->placement.count;
  return plan->placement.items;
}

dcp_status dcp_plan_lower(const dcp_plan *plan, int32_t device, dcp_error *error) {
  if (!plan || device < 0 || device >= plan->info.devices)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan is NULL, or has no device %d", device);
  return DCP_OK;
}

const dcp_program *dcp_plan_program(const dcp_plan *plan, int32_t device, dcp_pass pass) {
  if (device < 0 || device >= plan->info.devices || (pass != DCP_FORWARD && pass != DCP_BACKWARD))
    return NULL;
  return dcp_program_of(plan, device, (int)pass);
}

int64_t dcp_plan_workspace_bytes(const dcp_plan *plan, int32_t device) {
  const dcp_program *programs = dcp_plan_program(plan, device, DCP_FORWARD);
  return programs ? dcp_max(programs[0].workspace_bytes, programs[1].workspace_bytes) : -1;
}
