#include "plan/program.h"

#include <string.h>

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
