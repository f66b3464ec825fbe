#include "run/inputs.h"

#include <unistd.h>

static const char *const NAMES[INPUTS] = {"q", "k", "v", "do", "sinks"};

static void open_file(inputs *in, input which) {
  char path[4096];
  dcp_error error;
  npy_header *h = &in->headers[which];
  snprintf(path, sizeof path, "%s/%s.npy", in->folder, NAMES[which]);
  if (which == IN_SINKS && access(path, F_OK) != 0) return;
  if (!map_file(path, &in->files[which], &error)) quit(EXIT_BAD_INPUT, "%s", error.message);
  if (!parse_npy_header(in->files[which].data, in->files[which].bytes, h, &error))
    quit(EXIT_BAD_INPUT, "%s: %s", path, error.message);
  if (h->kind != 'f') quit(EXIT_BAD_INPUT, "%s: it holds integers; save it as float32", path);
  if (h->axes != (which == IN_SINKS ? 1 : 3))
    quit(EXIT_BAD_INPUT, "%s: it has %d axes, but its shape must be %s", path, h->axes,
         which == IN_SINKS ? "[heads]" : "[tokens, heads, dimension]");
  if (in->files[which].bytes - h->bytes < h->values * h->value_bytes)
    quit(EXIT_BAD_INPUT, "%s: it is cut off, with fewer values than its header says; save it again", path);
}

static void check_shapes(const inputs *in, const dcp_operator *op, int64_t tokens, const char *source) {
  for (int i = IN_Q; i <= IN_DO; i++) {
    const int64_t *shape = in->headers[i].shape;
    if (shape[0] != tokens || shape[1] != input_heads(op, (input)i) || shape[2] != input_dim(op, (input)i))
      quit(EXIT_BAD_INPUT,
           "%s/%s.npy is [%" PRId64 ", %" PRId64 ", %" PRId64 "], and %s [%" PRId64 ", %d, %d]", in->folder,
           NAMES[i], shape[0], shape[1], shape[2], source, tokens, input_heads(op, (input)i),
           input_dim(op, (input)i));
  }
}

void open_inputs(inputs *in, const char *folder, uint64_t seed, dcp_operator *op) {
  *in = (inputs){.folder = folder, .seed = seed};
  if (!folder) return;
  for (int i = 0; i < INPUTS; i++) open_file(in, (input)i);
  const int64_t *q = in->headers[IN_Q].shape, *v = in->headers[IN_V].shape;
  if (larger(q[1], v[1]) > DCP_MAX_HEADS || larger(q[2], v[2]) > DCP_MAX_HEAD_DIM ||
      q[1] * q[2] * v[1] * v[2] == 0)
    quit(EXIT_BAD_INPUT, "%s: heads must be from 1 to %d, and dimensions from 1 to %d", folder, DCP_MAX_HEADS,
         DCP_MAX_HEAD_DIM);
  op->heads = (int32_t)q[1];
  op->head_dim = (int32_t)q[2];
  op->kv_heads = (int32_t)v[1];
  op->value_dim = (int32_t)v[2];
  check_shapes(in, op, q[0], "the other files make it");
  const npy_header *h = &in->headers[IN_SINKS];
  if (h->axes == 0) return;
  if (h->values != op->heads)
    quit(EXIT_BAD_INPUT, "%s/sinks.npy has %" PRId64 " values for %d heads; give one for each query head",
         folder, h->values, op->heads);
  in->sinks = allocate(op->heads, sizeof *in->sinks);
  for (int64_t i = 0; i < op->heads; i++)
    in->sinks[i] = (float)npy_value(h, in->files[IN_SINKS].data + h->bytes + i * h->value_bytes);
}

void match_inputs(const inputs *in, const dcp_plan *plan) {
  if (in->folder)
    check_shapes(in, dcp_plan_operator(plan), dcp_batch_tokens(dcp_plan_batch(plan)), "the batch needs");
}

void close_inputs(inputs *in) {
  for (int i = 0; i < INPUTS; i++) unmap_file(&in->files[i]);
  free(in->sinks);
}

uint64_t scramble(uint64_t x) {
  for (int round = 0; round < 2; round++) x = (x ^ x >> 32) * UINT64_C(0xd6e8feb86659fd93);
  return x ^ x >> 32;
}

/* Uniform, with variance 1. */
static void random_row(uint64_t key, int32_t dim, float *values) {
  for (int32_t i = 0; i < dim; i += 4) {
    const uint64_t bits = scramble(key + (uint64_t)i);
    for (int32_t j = 0; j < 4 && i + j < dim; j++)
      values[i + j] = ((float)(int16_t)(bits >> 16 * j) + 0.5F) * (1.7320508F / 32768);
  }
}

void read_input(const inputs *in, const dcp_operator *op, input which, int64_t token, int32_t head,
                float *values) {
  const int32_t dim = input_dim(op, which);
  const npy_header *h = &in->headers[which];
  if (!in->folder) {
    random_row(scramble(in->seed + 1) +
                   (((uint64_t)token * INPUTS + which) * DCP_MAX_HEADS + (uint64_t)head) * DCP_MAX_HEAD_DIM,
               dim, values);
  } else {
    const int64_t step = h->fortran_order ? h->shape[0] * h->shape[1] : 1;
    const char *at =
        in->files[which].data + h->bytes +
        h->value_bytes * (h->fortran_order ? head * h->shape[0] + token : (token * h->shape[1] + head) * dim);
    if (h->value_bytes == sizeof(float) && !h->big_endian && step == 1)
      memcpy(values, at, (size_t)dim * sizeof *values);
    else
      for (int32_t i = 0; i < dim; i++) values[i] = (float)npy_value(h, at + i * step * h->value_bytes);
  }
  uint16_t rounded[DCP_MAX_HEAD_DIM];
  if (op->dtype == DCP_FP32) return;
  dcp_from_fp32((dcp_dtype)op->dtype, values, rounded, dim);
  dcp_to_fp32((dcp_dtype)op->dtype, rounded, values, dim);
}
