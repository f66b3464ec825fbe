/* Reductions and copies. Each thread takes its share of the rows of every entry. */
#include "backend/cpu/cpu.h"

#include <float.h>
#include <math.h>

typedef struct job {
  const dcp_frame *frame;
  const dcp_instruction *instruction;
  const dcp_cpu_prepared *prepared;
  const dcp_row_kernels *kernels;
  int32_t threads;
} job;

static bool covers(const dcp_part *part, int64_t row) {
  return row >= part->row && row < (int64_t)part->row + part->rows;
}

static void write_row(const job *j, const dcp_array *out, int64_t row, int32_t heads, int64_t width,
                      const char *from, int dtype) {
  const bool dense = out->head_stride == width * dcp_dtype_bytes(out->dtype);
  for (int64_t head = 0; head < (dense ? 1 : heads); head++)
    j->kernels->convert(dcp_array_at(out, row, head), out->dtype,
                        from + head * width * dcp_dtype_bytes(dtype), dtype, dense ? heads * width : width);
}

static const char *part_row(const job *j, const dcp_part *part, int field, int64_t row) {
  const dcp_array array = dcp_resolve(j->frame, &part->in[field], 0);
  return dcp_array_at(&array, row - part->row, 0);
}

static void sum_rows(const job *j, const dcp_reduction *r, int field, int64_t width, int64_t start,
                     int64_t end, float *sums) {
  const dcp_part *parts = j->frame->program->parts + r->first_part;
  const dcp_array out = dcp_resolve(j->frame, &r->out[field], width);
  for (int64_t row = start; row < end; row++) {
    const char *from = (const char *)sums;
    int dtype = DCP_FP32, count = 0;
    for (const dcp_part *p = parts; p < parts + r->parts; p++) {
      if (!covers(p, row)) continue;
      if (++count == 1) {
        from = part_row(j, p, field, row);
        dtype = p->in[field].dtype;
        continue;
      }
      if (count == 2) j->kernels->convert(sums, DCP_FP32, from, dtype, r->heads * width);
      j->kernels->blend(sums, 1, part_row(j, p, field, row), p->in[field].dtype, 1, r->heads * width);
      from = (const char *)sums;
      dtype = DCP_FP32;
    }
    if (count == 0) memset(sums, 0, (size_t)(r->heads * width) * sizeof *sums);
    if (from != dcp_array_at(&out, row, 0)) write_row(j, &out, row, r->heads, width, from, dtype);
  }
}

/* Merges one row of the parts by their LSE, into `sums` and `lse`. `sinks` may be NULL. */
static void merge_row(const job *j, const dcp_reduction *r, int64_t row, const float *sinks, float *sums,
                      float *lse, float *total) {
  const dcp_part *parts = j->frame->program->parts + r->first_part, *const end = parts + r->parts;
  const int64_t width = j->frame->op->value_dim;
  for (int32_t h = 0; h < r->heads; h++) lse[h] = sinks && sinks[h] > -FLT_MAX ? sinks[h] : -FLT_MAX;
  for (const dcp_part *p = parts; p < end; p++)
    for (int32_t h = 0; covers(p, row) && h < r->heads; h++) {
      const float own = dcp_load_value(DCP_FP32, part_row(j, p, 1, row), h);
      if (own > lse[h]) lse[h] = own;
    }
  for (int32_t h = 0; h < r->heads; h++) total[h] = sinks ? expf(sinks[h] - lse[h]) : 0;
  memset(sums, 0, (size_t)(r->heads * width) * sizeof *sums);
  for (const dcp_part *p = parts; p < end; p++)
    for (int32_t h = 0; covers(p, row) && h < r->heads; h++) {
      const float weight = expf(dcp_load_value(DCP_FP32, part_row(j, p, 1, row), h) - lse[h]);
      total[h] += weight;
      j->kernels->blend(sums + h * width, 1,
                        part_row(j, p, 0, row) + h * width * dcp_dtype_bytes(p->in[0].dtype), p->in[0].dtype,
                        weight, width);
    }
  for (int32_t h = 0; h < r->heads; h++) {
    if (total[h] != 0)
      j->kernels->blend(sums + h * width, 0, sums + h * width, DCP_FP32, 1 / total[h], width);
    lse[h] = total[h] != 0 ? lse[h] + logf(total[h]) : -INFINITY;
  }
}

static void merge_rows(const job *j, const dcp_reduction *r, int64_t start, int64_t end, float *sums) {
  const int64_t width = j->frame->op->value_dim;
  const dcp_part *parts = j->frame->program->parts + r->first_part;
  const dcp_array out[2] = {dcp_resolve(j->frame, &r->out[0], width), dcp_resolve(j->frame, &r->out[1], 1)};
  const float *sinks = r->kind == DCP_REDUCE_FINISH ? j->frame->buffers[DCP_BUFFER_SINKS].data : NULL;
  float *const lse = sums + r->heads * width;
  for (int64_t row = start; row < end; row++) {
    const dcp_part *only = NULL;
    int32_t count = 0;
    for (const dcp_part *p = parts; p < parts + r->parts; p++)
      if (covers(p, row)) only = p, count++;
    if (count != 1 || sinks) {
      merge_row(j, r, row, sinks ? sinks + r->head : NULL, sums, lse, lse + r->heads);
      only = NULL;
    }
    write_row(j, &out[0], row, r->heads, width, only ? part_row(j, only, 0, row) : (const char *)sums,
              only ? only->in[0].dtype : DCP_FP32);
    write_row(j, &out[1], row, r->heads, 1, only ? part_row(j, only, 1, row) : (const char *)lse, DCP_FP32);
  }
}

static dcp_array whole_tensor(const job *j, int buffer) {
  const dcp_ref ref = {.buffer = (uint8_t)buffer, .dtype = (uint8_t)j->frame->buffers[buffer].dtype};
  return j->frame->buffers[buffer].data ? dcp_resolve(j->frame, &ref, 0) : (dcp_array){0};
}

static void delta_rows(const job *j, const dcp_reduction *r, int64_t start, int64_t end) {
  const dcp_array o = whole_tensor(j, DCP_BUFFER_O), d_o = whole_tensor(j, DCP_BUFFER_DO);
  const dcp_array dlse = whole_tensor(j, DCP_BUFFER_DLSE), out = dcp_resolve(j->frame, &r->out[0], 1);
  for (int64_t row = start; row < end; row++)
    for (int32_t h = 0; h < r->heads; h++) {
      const float dot = j->kernels->dot(dcp_array_at(&o, row, h), dcp_array_at(&d_o, row, h), o.dtype,
                                        j->frame->op->value_dim);
      dcp_store_value(DCP_FP32, dcp_array_at(&out, row, h), 0,
                      dlse.data ? dot - dcp_load_value(DCP_FP32, dcp_array_at(&dlse, row, h), 0) : dot);
    }
}

/* A sink is a key whose value is zero, so its score's gradient is -P * delta. */
static void sink_heads(const job *j, const dcp_reduction *r, int64_t start, int64_t end) {
  const float *sinks = j->frame->buffers[DCP_BUFFER_SINKS].data;
  float *dsinks = j->frame->buffers[DCP_BUFFER_DSINKS].data;
  for (int64_t h = start; dsinks && h < end; h++) {
    double sum = 0;
    if (sinks && sinks[h] != -INFINITY && r->parts > 0) {
      const dcp_part *part = &j->frame->program->parts[r->first_part];
      const dcp_array lse = dcp_resolve(j->frame, &part->in[0], 1),
                      delta = dcp_resolve(j->frame, &part->in[1], 1);
      for (int64_t row = 0; row < r->rows; row++)
        sum -= (double)expf(sinks[h] - dcp_load_value(DCP_FP32, dcp_array_at(&lse, row, h), 0)) *
               dcp_load_value(DCP_FP32, dcp_array_at(&delta, row, h), 0);
    }
    dsinks[h] = (float)sum;
  }
}

static void reduce_share(void *context, int64_t share, int32_t thread) {
  const job *j = context;
  const dcp_operator *op = j->frame->op;
  float *sums = j->prepared->threads[thread].scratch;
  for (int32_t i = 0; i < j->instruction->count; i++) {
    const dcp_reduction *r = &j->frame->program->reductions[j->instruction->first + i];
    const int64_t count = r->kind == DCP_REDUCE_SINKS ? r->heads : r->rows;
    const int64_t start = count * share / j->threads, end = count * (share + 1) / j->threads;
    if (r->kind == DCP_REDUCE_MERGE || r->kind == DCP_REDUCE_FINISH) merge_rows(j, r, start, end, sums);
    if (r->kind == DCP_REDUCE_DQ || r->kind == DCP_REDUCE_DKV)
      sum_rows(j, r, 0, op->head_dim, start, end, sums);
    if (r->kind == DCP_REDUCE_DKV) sum_rows(j, r, 1, op->value_dim, start, end, sums);
    if (r->kind == DCP_REDUCE_DELTA) delta_rows(j, r, start, end);
    if (r->kind == DCP_REDUCE_SINKS) sink_heads(j, r, start, end);
  }
}

static void copy_share(void *context, int64_t share, int32_t thread) {
  const job *j = context;
  (void)thread;
  for (int32_t i = 0; i < j->instruction->count; i++) {
    const dcp_copy *c = &j->frame->program->copies[j->instruction->first + i];
    const int64_t width = c->width_bytes / dcp_dtype_bytes(c->to.dtype),
                  row_bytes = c->heads * c->width_bytes;
    const int64_t start = c->rows * share / j->threads, end = c->rows * (share + 1) / j->threads;
    const dcp_array from = dcp_resolve(j->frame, &c->from, width), to = dcp_resolve(j->frame, &c->to, width);
    /* As much at a time as lies together. The target is dense. */
    const int64_t heads = from.head_stride == c->width_bytes || c->heads == 1 ? c->heads : 1;
    const int64_t rows = heads == c->heads && from.row_stride == row_bytes ? end - start : 1;
    for (int64_t row = start; row < end; row += rows)
      for (int64_t head = 0; head < c->heads; head += heads)
        memcpy(dcp_array_at(&to, row, head), dcp_array_at(&from, row, head),
               (size_t)(rows * heads * c->width_bytes));
  }
}

static dcp_status run_shares(const dcp_cpu *cpu, const dcp_cpu_prepared *prepared, const dcp_frame *frame,
                             const dcp_instruction *instruction, dcp_task task) {
  job j = {frame, instruction, prepared, &prepared->kernels->rows, cpu->threads};
  dcp_pool_run(cpu->pool, cpu->threads, task, &j);
  return DCP_OK;
}

dcp_status dcp_cpu_reduce(void *self, void *prepared, const dcp_frame *frame,
                          const dcp_instruction *instruction, dcp_error *error) {
  (void)error;
  return run_shares(self, prepared, frame, instruction, reduce_share);
}

dcp_status dcp_cpu_copy(void *self, void *prepared, const dcp_frame *frame,
                        const dcp_instruction *instruction, dcp_error *error) {
  (void)error;
  return run_shares(self, prepared, frame, instruction, copy_share);
}
