/* The attention operator, and the arrays that each side of it reads and produces. */
#ifndef DCP_PLAN_OPERATOR_H
#define DCP_PLAN_OPERATOR_H

#include "core/half.h"
#include "core/status.h"

typedef enum dcp_side { DCP_QUERIES = 0, DCP_KEYS = 1 } dcp_side;

/* rowsum(dO * O) - dLSE lives in the workspace only, and goes by the name of the tensor that it absorbs. */
#define DCP_FIELD_DELTA DCP_BUFFER_DLSE

typedef struct dcp_field {
  uint8_t buffer, dtype; /* the tensor that it belongs to, and its type in a message */
  int32_t width;         /* values per token and head */
} dcp_field;

typedef struct dcp_fields {
  int count;
  dcp_field items[4];
} dcp_fields;

/* In the order of dcp_block's `in` and `out`. */
dcp_fields dcp_inputs(const dcp_operator *op, int pass, int side);
dcp_fields dcp_outputs(const dcp_operator *op, int pass, int side);

/* Of one token and head. */
int64_t dcp_fields_bytes(const dcp_fields *fields);

static inline int32_t dcp_side_heads(const dcp_operator *op, int side) {
  return side == DCP_QUERIES ? op->heads : op->kv_heads;
}

/* Checks the caller's operator and fills in its defaults. */
dcp_status dcp_operator_import(const dcp_operator *theirs, dcp_operator *op, dcp_error *error);

#endif
