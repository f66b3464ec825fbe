/* The hash by which ranks know that their plans are equal. */
#include "core/hash.h"
#include "plan/plan.h"

/* Tables are hashed and saved as they lie in memory, so they must have no padding. */
_Static_assert(sizeof(dcp_ref) == 16 && sizeof(dcp_instruction) == 24 && sizeof(dcp_block) == 112 &&
                   sizeof(dcp_tile) == 32 && sizeof(dcp_reduction) == 56 && sizeof(dcp_part) == 40 &&
                   sizeof(dcp_copy) == 48 && sizeof(dcp_message) == 24 && sizeof(dcp_span) == 32 &&
                   sizeof(dcp_placed_tile) == 48 && sizeof(dcp_slice) == 48 && sizeof(dcp_mesh) == 28 &&
                   sizeof(dcp_route) == 32 && sizeof(dcp_local_step) == 16,
               "the tables' layout is part of the saved format");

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
