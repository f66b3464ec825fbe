/* Row operations on the host's memory, one token and head at a time, in fp32. */
#include "varlen/lowering.h"
#include <math.h>

enum { CHUNK = 256 }; /* values of a row that are worked on together */

/* One token and head of an operation. */
typedef struct cell {
  const dcp_varlen_buffer *buffers;
  const dcp_row_op *op;
  const dcp_row_part *parts;
  int32_t row, head;
} cell;

static char *address(const cell *c, dcp_ref ref, int64_t row, int64_t head, int64_t width) {
  const dcp_varlen_buffer *t = &c->buffers[ref.buffer];
  const dcp_ref at = ref_at(ref, row, head, width);
  if (is_scratch(ref)) return (char *)t->data + at.offset;
  return (char *)t->data +
         (at.offset * t->token_stride + at.head * t->head_stride) * dcp_dtype_bytes(ref.dtype);
}

static char *output(const cell *c, int field, int64_t width) {
  return address(c, c->op->out[field], c->row, c->head, width);
}

static const char *input(const cell *c, const dcp_row_part *p, int field, int64_t width) {
  return address(c, p->in[field], c->row - p->row, c->head - p->head, width);
}

static float scalar(const cell *c, const dcp_row_part *p, int field) {
  return dcp_load_value(DCP_FP32, input(c, p, field, 1), 0);
}

static bool covers(const cell *c, const dcp_row_part *p) {
  return c->row >= p->row && c->row < p->row + p->rows && c->head >= p->head && c->head < p->head + p->heads;
}

/* These have a loop for each type, so that the compiler can vectorise it. */
static void add_scaled(float *sums, int dtype, const char *row, int64_t first, int64_t count, float weight) {
  if (dtype == DCP_FP32)
    for (int64_t i = 0; i < count; i++) sums[i] += weight * dcp_load_value(DCP_FP32, row, first + i);
  else if (dtype == DCP_BF16)
    for (int64_t i = 0; i < count; i++) sums[i] += weight * dcp_load_value(DCP_BF16, row, first + i);
  else
    for (int64_t i = 0; i < count; i++) sums[i] += weight * dcp_load_value(DCP_FP16, row, first + i);
}

static void store(const float *values, int dtype, char *row, int64_t first, int64_t count) {
  if (dtype == DCP_FP32)
    for (int64_t i = 0; i < count; i++) dcp_store_value(DCP_FP32, row, first + i, values[i]);
  else if (dtype == DCP_BF16)
    for (int64_t i = 0; i < count; i++) dcp_store_value(DCP_BF16, row, first + i, values[i]);
  else
    for (int64_t i = 0; i < count; i++) dcp_store_value(DCP_FP16, row, first + i, values[i]);
}

/* In double, where no square of a float underflows. */
static double dot(int dtype, const char *a, const char *b, int64_t width) {
  double total = 0;
  for (int64_t i = 0; i < width; i++)
    total += (double)dcp_load_value(dtype, a, i) * dcp_load_value(dtype, b, i);
  return total;
}

/* out[0] = the sum of the parts' in[0], each times `scale`, and if `most` is not NULL, exp(lse - *most). */
static void weigh(const cell *c, float scale, const float *max_lse) {
  const int64_t width = c->op->width;
  for (int64_t first = 0; first < width; first += CHUNK) {
    const int64_t count = dcp_min(CHUNK, width - first);
    float sums[CHUNK];
    memset(sums, 0, (size_t)count * sizeof *sums);
    for (const dcp_row_part *p = c->parts; p < c->parts + c->op->parts; p++)
      if (covers(c, p))
        add_scaled(sums, p->in[0].dtype, input(c, p, 0, width), first, count,
                   max_lse ? scale * expf(scalar(c, p, 1) - *max_lse) : scale);
    store(sums, c->op->out[0].dtype, output(c, 0, width), first, count);
  }
}

static void add(const cell *c) {
  const dcp_row_op *op = c->op;
  if (op->parts == 1 && covers(c, c->parts) && c->parts->in[0].dtype == op->out[0].dtype)
    memmove(output(c, 0, op->width), input(c, c->parts, 0, op->width),
            (size_t)(op->width * dcp_dtype_bytes(op->out[0].dtype)));
  else
    weigh(c, 1, NULL);
}

static void merge(const cell *c) {
  const float *sinks = c->buffers[DCP_BUFFER_SINKS].data;
  const float sink = c->op->kind == DCP_ROWS_FINISH ? sinks[c->op->first_sink + c->head] : -INFINITY;
  float max_lse = sink;
  for (const dcp_row_part *p = c->parts; p < c->parts + c->op->parts; p++)
    if (covers(c, p)) max_lse = fmaxf(max_lse, scalar(c, p, 1));
  if (max_lse == -INFINITY) max_lse = 0; /* the row has no key, and -inf - -inf would be NaN */
  float total = expf(sink - max_lse);
  for (const dcp_row_part *p = c->parts; p < c->parts + c->op->parts; p++)
    if (covers(c, p)) total += expf(scalar(c, p, 1) - max_lse);
  weigh(c, total == 0 ? 0 : 1 / total, &max_lse);
  dcp_store_value(DCP_FP32, output(c, 1, 1), 0, max_lse + logf(total));
}

static void compute_delta(const cell *c) {
  const dcp_row_part *p = c->parts;
  const int64_t width = c->op->width;
  const double product = dot(p->in[0].dtype, input(c, p, 0, width), input(c, p, 1, width), width);
  const float dlse = p->in[2].buffer == DCP_BUFFER_NONE ? 0 : scalar(c, p, 2);
  dcp_store_value(DCP_FP32, output(c, 0, 1), 0, (float)(product - dlse));
}

static void compute_output(const cell *c) {
  const char *d_o = input(c, c->parts, 0, c->op->width);
  const double squares = dot(c->parts->in[0].dtype, d_o, d_o, c->op->width);
  const double scale = squares == 0 ? 0 : scalar(c, c->parts, 1) / squares;
  weigh(c, (float)dcp_fmin(dcp_fmax(scale, -1e38), 1e38), NULL);
}

void dcp_varlen_run_rows(const dcp_varlen_program *program, const dcp_varlen_buffer *buffers, int32_t first,
                         int32_t count) {
  static void (*const BY_KIND[])(const cell *) = {add, merge, merge, compute_delta, compute_output};
  const dcp_row_part none = {0};
  for (int32_t i = first; i < first + count; i++) {
    const dcp_row_op *op = &program->ops[i];
    cell c = {buffers, op, op->parts ? program->parts + op->first_part : &none, 0, 0};
    for (c.row = 0; c.row < op->rows; c.row++)
      for (c.head = 0; c.head < op->heads; c.head++) BY_KIND[op->kind](&c);
  }
}
