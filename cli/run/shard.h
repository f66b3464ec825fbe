/* One rank's tensors and context for one plan. All of these quit if they fail. */
#ifndef DCP_CLI_RUN_SHARD_H
#define DCP_CLI_RUN_SHARD_H

#include "run/inputs.h"
#include "run/world.h"

/* The same bytes on the host and on the device. On a CPU the two are one. */
typedef struct array {
  void *host, *device;
  int64_t bytes;
} array;

typedef struct shard {
  const rank *rank;
  const inputs *inputs;
  dcp_plan *plan;
  const dcp_operator *op;
  dcp_context *context;
  dcp_call call; /* with the host's addresses */
  array arrays[11];
  int array_count;
  int64_t *first_token; /* [sequences + 1] in the batch */
  dcp_span *spans;      /* this rank's */
  int64_t span_count, tokens;
} shard;

/* Results start as NaN, so that a row that is never written shows. A plan for one device runs alone, whatever
 * the size of the world. */
void open_shard(shard *s, const rank *r, dcp_plan *plan, const inputs *in);
void close_shard(shard *s);

/* Returns the seconds that this rank took. */
double run_pass(const shard *s, dcp_pass pass);

/* Brings them from a GPU to the host. */
void fetch_results(const shard *s);
/* One head of one of this rank's rows. */
void read_result(const dcp_tensor *tensor, int64_t row, int64_t head, float *values);

/* outputs.c: all ranks write their rows of the results into .npy files. */
void write_outputs(const shard *s, const char *folder);

#endif
