/* Attention in plain fp64, one row at a time, straight from the inputs and the formulas. */
#ifndef DCP_CLI_RUN_REFERENCE_H
#define DCP_CLI_RUN_REFERENCE_H

#include "run/inputs.h"

typedef struct reference {
  const inputs *inputs;
  const dcp_operator *op;
  double scale, softcap;
  /* The current sequence. */
  const dcp_slice *slices;
  int64_t slice_count, first_token;
} reference;

/* What backward needs to know of a query. The doubts say how far the working precision may move them. */
typedef struct query_stats {
  double lse, delta, lse_doubt, delta_doubt;
} query_stats;

/* One head of a result. `doubt` bounds what rounding alone may do to it even if its values are all zero:
 * where terms cancel, or where scores are so large that their last bit changes the softmax. */
typedef struct expected_row {
  double values[DCP_MAX_HEAD_DIM];
  double doubt, squares;
} expected_row;

/* Half the distance from 1 to the next number of a type. */
double unit_roundoff(int dtype);

void reference_query(const reference *r, int64_t q, int32_t head, query_stats *stats, expected_row *o,
                     expected_row *dq);

/* `stats` is [tokens of the sequence][heads]. */
void reference_key(const reference *r, int64_t k, int32_t kv_head, const query_stats *stats, expected_row *dk,
                   expected_row *dv);

/* Sets delta and its doubt from an output. */
void set_delta(const reference *r, const float *d_o, const double *o, query_stats *stats);

#endif
