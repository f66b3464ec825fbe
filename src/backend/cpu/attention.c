/* Spreads an attention instruction over threads, and walks each item's tiles window by window.
 *
 * Items do not depend on the number of threads. Each owns its rows of O or dQ. Rows of dK and dV are shared,
 * and an item adds to them only after all items before it have, so every sum has one order. */
#include "backend/cpu/cpu.h"

#include "core/clock.h"
#include <math.h>
#include <sched.h>

static const double POLL_SECONDS = 0.0015;
static const int64_t FINISHED = INT64_MAX;

typedef struct job {
  const dcp_frame *frame;
  const dcp_instruction *instruction;
  dcp_cpu_prepared *prepared;
  int32_t threads;
  atomic_bool cancelled;
  /* Of thread 0. */
  double next_poll;
  dcp_status status;
  dcp_error *error;
} job;

static int32_t first_head(const dcp_operator *op, const dcp_block *block, int32_t kv_head) {
  return (int32_t)dcp_clamp((int64_t)kv_head * (op->heads / op->kv_heads), block->head,
                            block->head + block->heads);
}

int64_t dcp_cpu_list_items(const dcp_kernels *kernels, const dcp_operator *op, const dcp_program *program,
                           int pass, const dcp_instruction *in, dcp_cpu_item *items) {
  const int32_t group = op->heads / op->kv_heads;
  int64_t count = 0;
  for (int32_t b = in->first_block, tile = in->first; b < in->first_block + in->query_blocks; b++) {
    const dcp_block *block = &program->blocks[b];
    const int32_t first_tile = tile;
    int64_t start = block->fresh ? 0 : block->rows, end = block->fresh ? block->rows : 0;
    for (; tile < in->first + in->count && program->tiles[tile].queries == b; tile++) {
      start = dcp_min(start, program->tiles[tile].q0);
      end = dcp_max(end, program->tiles[tile].q1);
    }
    if (start >= end) continue;
    /* Chunks of about equal size, in whole panels where the heads allow. Later rows tend to have more keys,
     * so they go first and the short items fill the end. */
    const int64_t heads = dcp_min(block->heads, group),
                  max_rows = dcp_max(kernels->attention.chunk_lanes[pass] / heads, 1);
    const int64_t grain = DCP_PANEL / dcp_min(heads & -heads, DCP_PANEL);
    const int64_t rows = dcp_min(
        dcp_round_up(dcp_ceil_div(end - start, dcp_ceil_div(end - start, max_rows)), grain), max_rows);
    for (int64_t row = start + (end - start - 1) / rows * rows; row >= start; row -= rows)
      for (int32_t kv_head = block->head / group; kv_head * group < block->head + block->heads;
           kv_head++, count++)
        if (items)
          items[count] = (dcp_cpu_item){
              b, (int32_t)row, (int32_t)dcp_min(rows, end - row), kv_head, first_tile, tile - first_tile, 0};
  }
  return count;
}

/* False once the instruction is to stop. */
static bool keep_going(job *j, int32_t thread) {
  if (thread == 0 && j->frame->poll && j->status == DCP_OK && dcp_now() >= j->next_poll) {
    j->status = j->frame->poll(j->frame->poll_self, j->error);
    j->next_poll = dcp_now() + POLL_SECONDS;
    if (j->status != DCP_OK) atomic_store(&j->cancelled, true);
  }
  return !atomic_load_explicit(&j->cancelled, memory_order_relaxed);
}

static int64_t position(int32_t block, int64_t row) { return (int64_t)block << 32 | row; }

/* Items start in order, so fewer than `threads` earlier ones can be unfinished. */
static void note_elders(const job *j, dcp_cpu_thread *t, int64_t index) {
  dcp_cpu_item *items = j->prepared->items;
  int64_t kept = 0;
  for (int64_t i = 0; i < t->elder_count; i++)
    if (atomic_load(&items[t->elders[i]].progress) != FINISHED) t->elders[kept++] = t->elders[i];
  for (; t->next_elder < index; t->next_elder++)
    if (atomic_load(&items[t->next_elder].progress) != FINISHED) t->elders[kept++] = t->next_elder;
  t->elder_count = kept;
}

static void await_elders(job *j, int32_t thread, const dcp_cpu_item *item, int32_t keys, int64_t end) {
  const dcp_cpu_thread *t = &j->prepared->threads[thread];
  for (int64_t i = 0; i < t->elder_count; i++) {
    dcp_cpu_item *elder = &j->prepared->items[t->elders[i]];
    if (elder->kv_head != item->kv_head || elder->tiles == 0 ||
        j->frame->program->tiles[elder->first_tile + elder->tiles - 1].keys < keys)
      continue;
    while (atomic_load(&elder->progress) < position(keys, end)) {
      keep_going(j, thread);
      sched_yield();
    }
  }
}

static dcp_array block_array(const dcp_frame *f, const dcp_ref *ref, int64_t width, int64_t row,
                             int64_t head) {
  dcp_array array = dcp_resolve(f, ref, width);
  array.data = dcp_array_at(&array, row, head);
  return array;
}

static dcp_chunk make_chunk(const dcp_frame *f, const dcp_cpu_item *item, float *scratch) {
  const dcp_block *block = &f->program->blocks[item->block];
  const int32_t head = first_head(f->op, block, item->kv_head), d = f->op->head_dim, dv = f->op->value_dim;
  const bool forward = f->pass == DCP_FORWARD;
  const int64_t in_widths[4] = {d, dv, 1, 1}, out_widths[2] = {forward ? dv : d, 1};
  dcp_chunk c = {.pass = f->pass,
                 .head_dim = d,
                 .value_dim = dv,
                 .rows = item->rows,
                 .heads = first_head(f->op, block, item->kv_head + 1) - head,
                 .fresh = block->fresh,
                 .scale = f->softmax_scale,
                 .softcap = f->softcap};
  c.scratch = scratch;
  for (int i = 0; i < (forward ? 1 : 4); i++)
    c.in[i] = block_array(f, &block->in[i], in_widths[i], item->row, head - block->head);
  for (int i = 0; i < (forward ? 2 : 1); i++)
    c.out[i] = block_array(f, &block->out[i], out_widths[i], item->row, head - block->head);
  return c;
}

static dcp_window make_window(const dcp_frame *f, const dcp_block *block, int32_t kv_head, int64_t start,
                              int64_t end) {
  dcp_window w = {.rows = (int32_t)(end - start)};
  for (int i = 0; i < 2; i++) {
    const int64_t width = i ? f->op->value_dim : f->op->head_dim;
    w.in[i] = block_array(f, &block->in[i], width, start, kv_head - block->head);
    if (f->pass == DCP_BACKWARD)
      w.out[i] = block_array(f, &block->out[i], width, start, kv_head - block->head);
  }
  return w;
}

/* Moves [*start, *end) on to the next keys that any slice reads. False if there are none. */
static bool next_window(const dcp_slice *slices, int64_t count, int64_t max_rows, int64_t *start,
                        int64_t *end) {
  const int64_t done = *end;
  *start = DCP_FAR;
  for (const dcp_slice *s = slices; s < slices + count; s++)
    if (s->k1 > done) *start = dcp_min(*start, dcp_max(s->k0, done));
  for (const dcp_slice *s = slices; s < slices + count; s++)
    if (s->k0 < *start + max_rows) *end = dcp_max(*end, dcp_min(s->k1, *start + max_rows));
  return *start < DCP_FAR;
}

static void attend_block(job *j, int32_t thread, dcp_cpu_item *item, const dcp_chunk *chunk, int32_t keys,
                         int64_t count) {
  const dcp_attention_kernels *k = &j->prepared->kernels->attention;
  const dcp_slice *slices = j->prepared->threads[thread].slices;
  for (int64_t start, end = 0;
       next_window(slices, count, k->window_rows[chunk->pass], &start, &end) && keep_going(j, thread);) {
    const dcp_window window =
        make_window(j->frame, &j->frame->program->blocks[keys], item->kv_head, start, end);
    if (chunk->pass == DCP_BACKWARD) atomic_store(&item->progress, position(keys, start));
    k->load_keys(chunk, &window);
    for (const dcp_slice *s = slices; s < slices + count; s++) {
      dcp_slice part;
      if (!dcp_slice_columns(s, start, end, &part)) continue;
      part = dcp_slice_shift(&part, -item->row, -start);
      k->attend(chunk, &part);
    }
    if (chunk->pass == DCP_FORWARD) continue;
    await_elders(j, thread, item, keys, end);
    k->store_keys(chunk, &window);
  }
}

static void run_item(void *context, int64_t index, int32_t thread) {
  job *j = context;
  dcp_cpu_item *item = &j->prepared->items[index];
  dcp_cpu_thread *t = &j->prepared->threads[thread];
  const dcp_attention_kernels *k = &j->prepared->kernels->attention;
  const dcp_chunk chunk = make_chunk(j->frame, item, t->scratch);
  if (chunk.pass == DCP_BACKWARD) note_elders(j, t, index);
  bool loaded = false;
  for (int32_t i = item->first_tile, end = i + item->tiles; i < end && keep_going(j, thread);) {
    const dcp_tile *tiles = j->frame->program->tiles;
    const int32_t keys = tiles[i].keys;
    int64_t count = 0;
    for (; i < end && tiles[i].keys == keys; i++) {
      const dcp_slice slice = dcp_tile_slice(&tiles[i]);
      count += dcp_slice_rows(&slice, item->row, item->row + item->rows, &t->slices[count]);
    }
    if (count == 0) continue;
    if (!loaded) k->load_queries(&chunk);
    loaded = true;
    attend_block(j, thread, item, &chunk, keys, count);
  }
  atomic_store(&item->progress, FINISHED);
  if (loaded) k->store_queries(&chunk);
  for (int64_t lane = 0; !loaded && chunk.fresh && lane < (int64_t)chunk.rows * chunk.heads; lane++) {
    const int64_t row = lane / chunk.heads, head = lane % chunk.heads;
    memset(dcp_array_at(&chunk.out[0], row, head), 0, (size_t)chunk.out[0].head_stride);
    if (chunk.pass == DCP_FORWARD)
      dcp_store_value(DCP_FP32, dcp_array_at(&chunk.out[1], row, head), 0, -INFINITY);
  }
}

static void clear_fresh_keys(void *context, int64_t share, int32_t thread) {
  const job *j = context;
  const dcp_block *blocks =
      j->frame->program->blocks + j->instruction->first_block + j->instruction->query_blocks;
  (void)thread;
  for (const dcp_block *b = blocks; b < blocks + j->instruction->key_blocks; b++)
    for (int i = 0; b->fresh && i < 2; i++) {
      const int64_t start = b->rows * share / j->threads, end = b->rows * (share + 1) / j->threads;
      memset(block_array(j->frame, &b->out[i], 0, start, 0).data, 0,
             (size_t)((end - start) * b->out[i].pitch));
    }
}

dcp_status dcp_cpu_attention(void *self, void *prepared, const dcp_frame *frame,
                             const dcp_instruction *instruction, dcp_error *error) {
  const dcp_cpu *cpu = self;
  job j = {.frame = frame,
           .instruction = instruction,
           .prepared = prepared,
           .threads = cpu->threads,
           .error = error};
  const int64_t count = dcp_cpu_list_items(j.prepared->kernels, frame->op, frame->program, frame->pass,
                                           instruction, j.prepared->items);
  for (int32_t t = 0; t < cpu->threads; t++)
    j.prepared->threads[t].elder_count = j.prepared->threads[t].next_elder = 0;
  if (frame->pass == DCP_BACKWARD) dcp_pool_run(cpu->pool, cpu->threads, clear_fresh_keys, &j);
  dcp_pool_run(cpu->pool, count, run_item, &j);
  return j.status;
}
