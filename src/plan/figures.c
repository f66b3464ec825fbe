/* A plan's bytes, messages, scratch and balance. */
#include "plan/plan.h"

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
