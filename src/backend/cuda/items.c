/* Cuts an attention instruction into the items of thread blocks. */
#include "backend/cuda/work.h"

#include "core/sort.h"
#include "mask/slice.h"

/* Heads side by side shorten an item, and so its waste on a diagonal. Past 8 there is little left to gain. */
enum { MAX_HEAD_SHIFT = 3 };

typedef struct lister {
  dcp_arena *scratch;
  const dcp_operator *op;
  const dcp_cuda_kernel *kernel;
  const dcp_program *program;
  dcp_cuda_work *work;
  dcp_cuda_items *items;
  DCP_LIST(dcp_keyed) meetings; /* of a block: the key is a chunk of its rows, and the index a tile */
} lister;

/* A tile with its own side first. */
static dcp_slice from_side(const dcp_tile *t, int role) {
  return role == DCP_ROLE_QUERIES ? dcp_tile_slice(t)
                                  : (dcp_slice){t->k0, t->k1, t->q0, t->q1, -t->hi, -t->lo};
}

/* Adds the visit that an item pays to a tile, unless they have no head in common. */
static dcp_status add_visit(lister *l, dcp_cuda_item *item, const dcp_tile *tile) {
  const int32_t group = l->op->heads / l->op->kv_heads;
  const int32_t head = l->program->blocks[item->entry].head + item->head;
  const bool of_queries = item->role == DCP_ROLE_QUERIES;
  const int32_t block = of_queries ? tile->keys : tile->queries;
  const dcp_block *other = &l->program->blocks[block];
  const int64_t first = dcp_max(of_queries ? head / group : head * group, other->head);
  const int64_t end = dcp_min(of_queries ? head / group + 1 : (head + 1) * group, other->head + other->heads);
  const dcp_slice whole = from_side(tile, item->role);
  dcp_slice s;
  if (first >= end || !dcp_slice_rows(&whole, item->row, item->row + item->rows, &s)) return DCP_OK;
  item->visits++;
  return DCP_PUSH(l->work->arena, l->work->visits,
                  (dcp_cuda_visit){block, (int32_t)first - other->head, (int32_t)(end - first), (int32_t)s.q0,
                                   (int32_t)s.q1, (int32_t)s.k0, (int32_t)s.k1, (int32_t)s.lo,
                                   (int32_t)s.hi});
}

static dcp_status add_item(lister *l, dcp_cuda_item item, const dcp_keyed *meetings, int64_t count) {
  item.first_visit = (int32_t)l->work->visits.count;
  for (int64_t i = 0; i < count; i++) DCP_TRY(add_visit(l, &item, &l->program->tiles[meetings[i].index]));
  if (l->work->visits.count > INT32_MAX) return DCP_ERR_MEMORY;
  if (item.visits == 0 && !l->program->blocks[item.entry].fresh) return DCP_OK;
  return DCP_PUSH(l->scratch, *l->items, item);
}

/* The most heads that lie side by side, such that no item has two KV heads or runs past the block. */
static int32_t head_shift_of(const lister *l, const dcp_block *block) {
  const int32_t group = l->op->heads / l->op->kv_heads;
  return __builtin_ctz((unsigned)(block->head | block->heads | group | 1 << MAX_HEAD_SHIFT));
}

/* `tiles` are the block's. */
static dcp_status add_block(lister *l, int32_t index, int role, const dcp_keyed *tiles, int64_t count) {
  const dcp_block *block = &l->program->blocks[index];
  const int32_t shift = role == DCP_ROLE_QUERIES ? head_shift_of(l, block) : 0,
                rows = l->kernel->lanes >> shift;
  DCP_TRY(DCP_RESERVE(l->scratch, l->meetings, 0));
  l->meetings.count = 0;
  for (int64_t i = 0; i < count; i++) {
    const dcp_slice s = from_side(&l->program->tiles[tiles[i].index], role);
    for (int64_t chunk = s.q0 / rows; chunk * rows < s.q1; chunk++)
      DCP_TRY(DCP_PUSH(l->scratch, l->meetings, (dcp_keyed){(uint64_t)chunk, tiles[i].index}));
  }
  DCP_TRY(dcp_sort(l->meetings.items, l->meetings.count));
  for (int64_t row = 0, first = 0, end = 0; row < block->rows; row += rows, first = end) {
    while (end < l->meetings.count && l->meetings.items[end].key == (uint64_t)(row / rows)) end++;
    for (int32_t head = 0; head < block->heads; head += 1 << shift) {
      const dcp_cuda_item item = {index, (int32_t)row, (int32_t)dcp_min(rows, block->rows - row),
                                  head,  shift,        role};
      DCP_TRY(add_item(l, item, l->meetings.items + first, end - first));
    }
  }
  return DCP_OK;
}

static dcp_status add_role(lister *l, const dcp_instruction *in, int role) {
  const bool of_queries = role == DCP_ROLE_QUERIES;
  dcp_keyed *tiles; /* by the block on this side */
  DCP_TRY(DCP_NEW(l->scratch, tiles, in->count));
  for (int32_t i = 0; i < in->count; i++) {
    const dcp_tile *t = &l->program->tiles[in->first + i];
    tiles[i] = (dcp_keyed){(uint64_t)(of_queries ? t->queries : t->keys), in->first + i};
  }
  DCP_TRY(dcp_sort(tiles, in->count));
  const int32_t first_block = in->first_block + (of_queries ? 0 : in->query_blocks);
  const int32_t end_block = first_block + (of_queries ? in->query_blocks : in->key_blocks);
  for (int32_t block = first_block, first = 0, end = 0; block < end_block; block++, first = end) {
    while (end < in->count && tiles[end].key == (uint64_t)block) end++;
    DCP_TRY(add_block(l, block, role, tiles + first, end - first));
  }
  return DCP_OK;
}

dcp_status dcp_cuda_list_items(dcp_cuda_work *work, dcp_arena *scratch, const dcp_instruction *in,
                               dcp_cuda_items *items) {
  lister l = {scratch, work->op, &work->kernel, work->program, work, items};
  for (int role = 0; role < DCP_CUDA_ROLES; role++)
    if (work->kernel.products[role] > 0) DCP_TRY(add_role(&l, in, role));
  return DCP_OK;
}
