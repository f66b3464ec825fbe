#include "plan/operator.h"

static const dcp_operator DEFAULTS = {
    .size = sizeof(dcp_operator), .heads = 8, .kv_heads = 2, .head_dim = 128, .dtype = DCP_BF16};

void dcp_operator_init(dcp_operator *op, size_t size) {
  dcp_sized_export(op, size, &DEFAULTS, sizeof DEFAULTS);
}

dcp_status dcp_operator_import(const dcp_operator *theirs, dcp_operator *op, dcp_error *error) {
  *op = DEFAULTS;
  DCP_TRY(dcp_sized_import(op, sizeof *op, theirs, "dcp_operator", error));
  if (op->value_dim == 0) op->value_dim = op->head_dim;
  op->fp32_partials = op->fp32_partials != 0;
  const struct {
    const char *name;
    int32_t value, max;
  } sizes[] = {{"heads", op->heads, DCP_MAX_HEADS},
               {"kv_heads", op->kv_heads, DCP_MAX_HEADS},
               {"head_dim", op->head_dim, DCP_MAX_HEAD_DIM},
               {"value_dim", op->value_dim, DCP_MAX_HEAD_DIM}};
  for (int i = 0; i < DCP_COUNT(sizes); i++)
    if (sizes[i].value < 1 || sizes[i].value > sizes[i].max)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "%s (%d) must be from 1 to %d", sizes[i].name, sizes[i].value,
                      sizes[i].max);
  if (op->heads % op->kv_heads != 0)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "kv_heads (%d) must divide heads (%d)", op->kv_heads, op->heads);
  if (op->dtype < DCP_FP32 || op->dtype > DCP_FP16)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "dtype (%d) is not a dcp_dtype", op->dtype);
  return DCP_OK;
}

dcp_fields dcp_inputs(const dcp_operator *op, int pass, int side) {
  const uint8_t type = (uint8_t)op->dtype;
  if (side == DCP_KEYS)
    return (dcp_fields){2, {{DCP_BUFFER_K, type, op->head_dim}, {DCP_BUFFER_V, type, op->value_dim}}};
  return (dcp_fields){pass == DCP_FORWARD ? 1 : 4,
                      {{DCP_BUFFER_Q, type, op->head_dim},
                       {DCP_BUFFER_DO, type, op->value_dim},
                       {DCP_BUFFER_LSE, DCP_FP32, 1},
                       {DCP_FIELD_DELTA, DCP_FP32, 1}}};
}

dcp_fields dcp_outputs(const dcp_operator *op, int pass, int side) {
  const uint8_t type = (uint8_t)(op->fp32_partials ? DCP_FP32 : op->dtype);
  if (pass == DCP_FORWARD)
    return (dcp_fields){side == DCP_QUERIES ? 2 : 0,
                        {{DCP_BUFFER_O, type, op->value_dim}, {DCP_BUFFER_LSE, DCP_FP32, 1}}};
  if (side == DCP_QUERIES) return (dcp_fields){1, {{DCP_BUFFER_DQ, type, op->head_dim}}};
  return (dcp_fields){2, {{DCP_BUFFER_DK, type, op->head_dim}, {DCP_BUFFER_DV, type, op->value_dim}}};
}

int64_t dcp_fields_bytes(const dcp_fields *fields) {
  int64_t bytes = 0;
  for (int i = 0; i < fields->count; i++)
    bytes += fields->items[i].width * dcp_dtype_bytes(fields->items[i].dtype);
  return bytes;
}
