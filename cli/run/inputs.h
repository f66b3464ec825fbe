/* The inputs of a run, row by row: from .npy files, or seeded random numbers that any rank can make alone. */
#ifndef DCP_CLI_RUN_INPUTS_H
#define DCP_CLI_RUN_INPUTS_H

#include "input/mapped.h"
#include "input/npy.h"

typedef enum input { IN_Q, IN_K, IN_V, IN_DO, IN_SINKS, INPUTS } input;

typedef struct inputs {
  const char *folder; /* NULL for random values */
  uint64_t seed;
  mapped_file files[INPUTS];
  npy_header headers[INPUTS];
  float *sinks; /* or NULL */
} inputs;

/* The files' shapes set the sizes in `op`. Quits on bad input. */
void open_inputs(inputs *in, const char *folder, uint64_t seed, dcp_operator *op);
/* Quits unless the files fit the plan. */
void match_inputs(const inputs *in, const dcp_plan *plan);
void close_inputs(inputs *in);

static inline int32_t input_heads(const dcp_operator *op, input which) {
  return which == IN_K || which == IN_V ? op->kv_heads : op->heads;
}
static inline int32_t input_dim(const dcp_operator *op, input which) {
  return which == IN_Q || which == IN_K ? op->head_dim : op->value_dim;
}

/* One head of one token of the batch, rounded to the operator's type. */
void read_input(const inputs *in, const dcp_operator *op, input which, int64_t token, int32_t head,
                float *values);

uint64_t scramble(uint64_t x);

#endif
