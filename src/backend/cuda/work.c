#include "backend/cuda/work.h"

/* Heads of rows in an item of a reduction or a copy. The merge of a split item has few rows and many parts,
 * and clearing has no parts at all. */
enum { ROW_HEADS = 32, MERGED_ROW_HEADS = 8, CLEARED_ROW_HEADS = 128 };

/* Of the items that have been added since the last launch, if there are any. */
static dcp_status add_grid(dcp_cuda_work *w, dcp_opcode opcode) {
  const dcp_cuda_grid last = w->grids.count ? w->grids.items[w->grids.count - 1] : (dcp_cuda_grid){0};
  const int64_t first = last.first_item + last.items;
  if (first == w->items.count) return DCP_OK;
  return DCP_PUSH(w->arena, w->grids, (dcp_cuda_grid){opcode, first, w->items.count - first});
}

static dcp_status add_rows(dcp_cuda_work *w, int64_t entry, int32_t rows, int32_t heads, int32_t row_heads) {
  const int32_t step = (int32_t)dcp_ceil_div(row_heads, heads);
  for (int32_t row = 0; row < rows; row += step)
    DCP_TRY(DCP_PUSH(w->arena, w->items,
                     (dcp_cuda_item){(int32_t)entry, row, (int32_t)dcp_min(step, rows - row)}));
  return DCP_OK;
}

static dcp_status add_reductions(dcp_cuda_work *w, int64_t first, int64_t end, int32_t row_heads) {
  for (int64_t entry = first; entry < end; entry++) {
    const dcp_reduction *r = &w->reductions.items[entry];
    if (r->kind != DCP_REDUCE_SINKS) DCP_TRY(add_rows(w, entry, r->rows, r->heads, row_heads));
    for (int32_t head = 0; r->kind == DCP_REDUCE_SINKS && head < r->heads; head++)
      DCP_TRY(DCP_PUSH(w->arena, w->items, (dcp_cuda_item){.entry = (int32_t)entry, .head = head}));
  }
  return add_grid(w, DCP_OP_REDUCE);
}

static dcp_status add_copies(dcp_cuda_work *w, const dcp_instruction *in) {
  for (int32_t i = in->first; i < in->first + in->count; i++)
    DCP_TRY(add_rows(w, i, w->program->copies[i].rows, w->program->copies[i].heads, ROW_HEADS));
  return add_grid(w, DCP_OP_COPY);
}

/* The fused backward only adds to dQ, so a fresh dQ first becomes the sum of no parts. */
static dcp_status clear_fresh_queries(dcp_cuda_work *w, const dcp_instruction *in) {
  const int64_t first = w->reductions.count;
  const dcp_block *blocks = w->program->blocks + in->first_block;
  for (const dcp_block *b = blocks; b < blocks + in->query_blocks; b++)
    if (b->fresh)
      DCP_TRY(DCP_PUSH(w->arena, w->reductions,
                       (dcp_reduction){DCP_REDUCE_DQ, b->rows, b->head, b->heads, .out = {b->out[0]}}));
  return add_reductions(w, first, w->reductions.count, CLEARED_ROW_HEADS);
}

static dcp_status add_attention(dcp_cuda_work *w, dcp_arena *scratch, const dcp_instruction *in,
                                int32_t slots) {
  dcp_cuda_items items = {0};
  if (w->kernel.products[DCP_ROLE_QUERIES] == 0) DCP_TRY(clear_fresh_queries(w, in));
  const int64_t first_merge = w->reductions.count;
  DCP_TRY(dcp_cuda_list_items(w, scratch, in, &items));
  DCP_TRY(dcp_cuda_split_items(w, scratch, &items, slots));
  DCP_TRY(add_grid(w, DCP_OP_ATTENTION));
  return add_reductions(w, first_merge, w->reductions.count, MERGED_ROW_HEADS);
}

static dcp_status add_instruction(dcp_cuda_work *w, const dcp_instruction *in, bool beside_transfers) {
  if (in->opcode == DCP_OP_REDUCE) return add_reductions(w, in->first, in->first + in->count, ROW_HEADS);
  if (in->opcode == DCP_OP_COPY) return add_copies(w, in);
  if (in->opcode != DCP_OP_ATTENTION) return DCP_OK;
  /* NCCL's kernels take multiprocessors too. Pieces cut for more slots than are free would run in two waves,
   * so an eighth is left to them: 16 multiprocessors of an H100. That is a guess, and not a measurement. */
  dcp_arena scratch = {0};
  const dcp_status status = add_attention(w, &scratch, in, w->slots - (beside_transfers ? w->slots / 8 : 0));
  dcp_arena_clear(&scratch);
  return status;
}

dcp_status dcp_cuda_list_work(dcp_cuda_work *w) {
  const dcp_program *p = w->program;
  for (int64_t i = 0; i < p->block_count; i++) DCP_TRY(DCP_PUSH(w->arena, w->blocks, p->blocks[i]));
  for (int64_t i = 0; i < p->part_count; i++) DCP_TRY(DCP_PUSH(w->arena, w->parts, p->parts[i]));
  for (int64_t i = 0; i < p->reduction_count; i++)
    DCP_TRY(DCP_PUSH(w->arena, w->reductions, p->reductions[i]));
  DCP_TRY(DCP_NEW(w->arena, w->first_grids, p->instruction_count + 1));
  bool in_flight = false;
  for (int64_t i = 0; i < p->instruction_count; i++) {
    const dcp_instruction *in = &p->instructions[i];
    in_flight = in->opcode == DCP_OP_LAUNCH || (in_flight && in->opcode != DCP_OP_WAIT);
    DCP_TRY(add_instruction(w, in, in_flight));
    w->first_grids[i + 1] = w->grids.count;
  }
  return w->visits.count <= INT32_MAX ? DCP_OK : DCP_ERR_MEMORY;
}
