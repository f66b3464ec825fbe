/* Attention, reductions and copies on descriptions of data.
 *
 * A partial result is made once and used once: it is merged into another, sent, or written to the output.
 * Each step keeps its origin, and each row of the output is written once. So a pair that is computed once
 * reaches the result once. */
#include "plan/verify/machine.h"

static bool same_origin(dcp_origin a, dcp_origin b) {
  return a.owner == b.owner && (a.owner == DCP_NOBODY || (a.row == b.row && a.head == b.head));
}

/* Checks that an array stands for the same rows as those before it. */
static dcp_status agree(const dcp_machine *m, dcp_origin *known, dcp_origin next) {
  if (known->owner == DCP_NOBODY) *known = next;
  if (next.owner == DCP_NOBODY || same_origin(*known, next)) return DCP_OK;
  return dcp_machine_fault(m, "it mixes the rows or heads of different tokens");
}

static dcp_status read_input(dcp_machine *m, const dcp_ref *ref, dcp_shape shape, dcp_origin *known) {
  dcp_region *region;
  dcp_origin origin;
  DCP_TRY(dcp_machine_read(m, ref, shape, &region, &origin));
  if (region && region->partial) return dcp_machine_fault(m, "it takes a partial result for an input");
  return agree(m, known, origin);
}

/* Reads the arrays of one partial result, whose first row is row `shift` of what `known` describes. Unless
 * it is updated `in_place`, all of it is used up. */
static dcp_status read_partial(dcp_machine *m, const dcp_ref *refs, const dcp_fields *fields, dcp_shape shape,
                               int64_t shift, bool in_place, dcp_origin *known) {
  int64_t partial = 0, row = 0;
  for (int f = 0; f < fields->count; f++) {
    dcp_region *r;
    dcp_origin origin;
    shape.field = fields->items[f];
    DCP_TRY(dcp_machine_read(m, &refs[f], shape, &r, &origin));
    if (!r || !r->partial || r->heads != shape.heads || (!in_place && r->rows != shape.rows) ||
        (f > 0 && (r->partial != partial || origin.row - r->origin.row != row)))
      return dcp_machine_fault(m, "it reads something that is not one whole partial result");
    if (in_place && r->field.dtype != DCP_FP32)
      return dcp_machine_fault(m, "it adds to a sum that is not in fp32");
    partial = r->partial;
    row = origin.row - r->origin.row;
    origin.row -= shift;
    DCP_TRY(agree(m, known, origin));
    if (in_place) {
      r->origin = (dcp_origin){known->row - row, known->owner, known->head};
      r->written = m->step;
    } else {
      r->spent = true;
    }
  }
  return DCP_OK;
}

static dcp_status write_partial(dcp_machine *m, const dcp_ref *refs, const dcp_fields *fields,
                                dcp_shape shape, bool in_fp32, dcp_origin origin) {
  m->partials++;
  for (int f = 0; f < fields->count; f++) {
    shape.field = fields->items[f];
    if (in_fp32) shape.field.dtype = DCP_FP32;
    DCP_TRY(dcp_machine_write(m, &refs[f], shape, origin, m->partials));
  }
  return DCP_OK;
}

/* The index in the batch of a block's first token. */
static dcp_status find_token(const dcp_machine *m, dcp_origin origin, int64_t rows, int64_t *token) {
  const dcp_device_state *owner = &m->devices[origin.owner];
  const dcp_span *spans = m->plan->layout->spans.items;
  int64_t low = 0, high = owner->spans.count - 1;
  while (low < high) {
    const int64_t middle = (low + high + 1) / 2;
    if (spans[owner->spans.items[middle]].row <= origin.row)
      low = middle;
    else
      high = middle - 1;
  }
  const dcp_span *s = &spans[owner->spans.items[low]];
  const int64_t start = s->start + origin.row - s->row;
  *token = m->first_token[s->sequence] + start;
  return start + rows <= s->end ? DCP_OK : dcp_machine_fault(m, "a block's tokens are not consecutive");
}

static dcp_status run_block(dcp_machine *m, const dcp_block *block, int side, int64_t *token) {
  const dcp_fields in = dcp_inputs(&m->plan->op, m->pass, side),
                   out = dcp_outputs(&m->plan->op, m->pass, side);
  dcp_shape shape = {.rows = block->rows, .heads = block->heads};
  dcp_origin origin = {.owner = DCP_NOBODY};
  for (int f = 0; f < in.count; f++) {
    shape.field = in.items[f];
    DCP_TRY(read_input(m, &block->in[f], shape, &origin));
  }
  if (origin.owner == DCP_NOBODY || origin.head != block->head)
    return dcp_machine_fault(m, "a block holds other heads than it says");
  DCP_TRY(find_token(m, origin, block->rows, token));
  return block->fresh ? write_partial(m, block->out, &out, shape, true, origin)
                      : read_partial(m, block->out, &out, shape, 0, true, &origin);
}

static dcp_status run_tile(dcp_machine *m, const dcp_instruction *in, const dcp_tile *tile,
                           const int64_t *tokens) {
  const int64_t q = (int64_t)tile->queries - in->first_block, k = (int64_t)tile->keys - in->first_block;
  if (q < 0 || q >= in->query_blocks || k < in->query_blocks ||
      k >= (int64_t)in->query_blocks + in->key_blocks)
    return dcp_machine_fault(m, "a tile names a block of another instruction");
  const dcp_block *blocks = dcp_machine_program(m)->blocks;
  const dcp_block *queries = &blocks[tile->queries], *keys = &blocks[tile->keys];
  const dcp_slice slice = dcp_tile_slice(tile), both = dcp_box(0, queries->rows, 0, keys->rows);
  dcp_slice tight;
  if (!dcp_slice_meet(&slice, &both, &tight) || memcmp(&tight, &slice, sizeof slice) != 0)
    return dcp_machine_fault(m, "a tile is empty, loose, or outside its blocks");
  const int32_t group = m->plan->op.heads / m->plan->op.kv_heads;
  if (queries->head / group < keys->head ||
      (queries->head + queries->heads - 1) / group >= keys->head + keys->heads)
    return dcp_machine_fault(m, "a tile's keys lack a head that its queries need");
  const dcp_slice pairs = dcp_slice_shift(&slice, tokens[q], tokens[k]);
  return dcp_coverage_add(&m->pairs, &pairs, queries->head, queries->head + queries->heads, 1);
}

static dcp_status run_attention(dcp_machine *m, const dcp_instruction *in, int64_t *tokens) {
  const dcp_program *program = dcp_machine_program(m);
  for (int32_t b = 0; b < in->query_blocks + in->key_blocks; b++)
    DCP_TRY(run_block(m, &program->blocks[in->first_block + b], b >= in->query_blocks, &tokens[b]));
  const dcp_tile *tiles = program->tiles + in->first;
  for (const dcp_tile *t = tiles; t < tiles + in->count; t++) {
    if (t > tiles && (t[-1].queries > t->queries || (t[-1].queries == t->queries && t[-1].keys > t->keys)))
      return dcp_machine_fault(m, "its tiles are out of order");
    DCP_TRY(run_tile(m, in, t, tokens));
  }
  return DCP_OK;
}

dcp_status dcp_machine_attention(dcp_machine *m, const dcp_instruction *instruction) {
  dcp_arena arena = {0};
  int64_t *tokens;
  DCP_TRY(DCP_NEW(&arena, tokens, (int64_t)instruction->query_blocks + instruction->key_blocks));
  const dcp_status status = run_attention(m, instruction, tokens);
  dcp_arena_clear(&arena);
  return status;
}

static dcp_status write_result(dcp_machine *m, const dcp_reduction *r, const dcp_fields *fields, int side,
                               dcp_origin origin) {
  for (int f = 0; f < fields->count; f++) {
    DCP_TRY(dcp_machine_tensor(m, &r->out[f], (dcp_shape){fields->items[f], r->rows, r->heads}));
    DCP_TRY(agree(m, &origin, (dcp_origin){r->out[f].offset, m->device, r->out[f].head}));
  }
  if (origin.head != r->head) return dcp_machine_fault(m, "a reduction writes other heads than it says");
  dcp_slice rows = dcp_box(origin.row, origin.row + r->rows, 0, 1);
  dcp_slice_tighten(&rows);
  return dcp_coverage_add(&m->devices[m->device].results[side], &rows, r->head, r->head + r->heads, 1);
}

static dcp_status combine(dcp_machine *m, const dcp_reduction *r, const dcp_part *parts) {
  const int side = r->kind == DCP_REDUCE_DKV;
  const dcp_fields fields = dcp_outputs(&m->plan->op, m->pass, side);
  const bool final = r->out[0].buffer != DCP_BUFFER_WORKSPACE;
  if (m->pass == DCP_FORWARD && final != (r->kind == DCP_REDUCE_FINISH))
    return dcp_machine_fault(m, "the sinks must enter where the output is written, and only there");
  const bool in_place = r->parts > 0 && parts[0].row == 0 && parts[0].rows == r->rows &&
                        memcmp(parts[0].in, r->out, (size_t)fields.count * sizeof(dcp_ref)) == 0;
  dcp_origin origin = {.owner = DCP_NOBODY};
  dcp_shape shape = {.heads = r->heads};
  /* Backwards, so that a sum in place learns its origin from the others. */
  for (int32_t i = r->parts - 1; i >= 0; i--) {
    if (parts[i].row < 0 || (int64_t)parts[i].row + parts[i].rows > r->rows)
      return dcp_machine_fault(m, "a part lies outside its reduction");
    shape.rows = parts[i].rows;
    DCP_TRY(read_partial(m, parts[i].in, &fields, shape, parts[i].row, in_place && i == 0, &origin));
  }
  shape.rows = r->rows;
  if (final) return write_result(m, r, &fields, side, origin);
  return in_place ? DCP_OK : write_partial(m, r->out, &fields, shape, r->out[0].dtype == DCP_FP32, origin);
}

/* The two reductions that cover all of a device's tokens and heads. */
static dcp_status reduce_own_rows(dcp_machine *m, const dcp_reduction *r, const dcp_part *parts) {
  dcp_shape shape = {{DCP_FIELD_DELTA, DCP_FP32, 1}, m->plan->layout->tokens[m->device], m->plan->op.heads};
  dcp_origin origin = {.owner = m->device};
  const bool sinks = r->kind == DCP_REDUCE_SINKS;
  if (r->rows != shape.rows || r->head != 0 || r->heads != shape.heads || r->parts != (sinks && r->rows > 0))
    return dcp_machine_fault(m, "it must cover the device's tokens");
  if (!sinks) return dcp_machine_write(m, &r->out[0], shape, origin, 0);
  m->devices[m->device].sinks_written++;
  if (r->rows == 0) return DCP_OK;
  DCP_TRY(read_input(m, &parts->in[1], shape, &origin));
  shape.field.buffer = DCP_BUFFER_LSE;
  return read_input(m, &parts->in[0], shape, &origin);
}

dcp_status dcp_machine_reduction(dcp_machine *m, const dcp_reduction *r) {
  const dcp_program *program = dcp_machine_program(m);
  if (r->kind < 0 || r->kind > DCP_REDUCE_SINKS || (r->kind <= DCP_REDUCE_FINISH) != (m->pass == DCP_FORWARD))
    return dcp_machine_fault(m, "a reduction is of no kind that this pass has");
  if (r->first_part < 0 || r->parts < 0 || (int64_t)r->first_part + r->parts > program->part_count)
    return dcp_machine_fault(m, "a reduction's parts are not in the table");
  const dcp_part *parts = program->parts + r->first_part;
  return r->kind >= DCP_REDUCE_DELTA ? reduce_own_rows(m, r, parts) : combine(m, r, parts);
}

dcp_status dcp_machine_copy(dcp_machine *m, const dcp_copy *copy) {
  dcp_origin origin = {.owner = DCP_NOBODY};
  int buffer = copy->from.buffer;
  if (buffer == DCP_BUFFER_WORKSPACE) {
    dcp_region *region;
    dcp_origin unused;
    DCP_TRY(dcp_machine_locate(m, &copy->from, &region, &unused));
    buffer = region->field.buffer;
  }
  for (int side = 0; side < 2; side++) {
    const dcp_fields in = dcp_inputs(&m->plan->op, m->pass, side);
    for (const dcp_field *f = in.items; f < in.items + in.count; f++) {
      if (f->buffer != buffer || copy->width_bytes != f->width * dcp_dtype_bytes(f->dtype)) continue;
      const dcp_shape shape = {*f, copy->rows, copy->heads};
      DCP_TRY(read_input(m, &copy->from, shape, &origin));
      return dcp_machine_write(m, &copy->to, shape, origin, 0);
    }
  }
  return dcp_machine_fault(m, "it copies something that is not an input of this pass");
}
