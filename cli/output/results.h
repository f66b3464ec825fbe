/* Where the results of plan and run go: the table or JSON, and the files that the flags name. */
#ifndef DCP_CLI_OUTPUT_RESULTS_H
#define DCP_CLI_OUTPUT_RESULTS_H

#include "output/file.h"
#include "plans.h"

/* Of a run. Times are by dcp_pass. */
typedef struct measurement {
  double seconds[2]; /* of the slowest rank; the median over repetitions */
  /* The mean rank's last repetition: compute with no message under way, compute with one, and waiting. */
  double compute_seconds, overlapped_seconds, exposed_seconds;
  double cpu_seconds;      /* of all ranks, per repetition */
  double error, tolerance; /* the error is NaN without a check */
  bool sampled;
} measurement;

/* Sums over the batches of one strategy. */
typedef struct strategy_totals {
  char name[32];
  int64_t batches, runs;
  double plan_seconds, predicted, measured[2], bytes, inter_node_bytes, compute_imbalance;
  double token_imbalance, scratch_bytes, error; /* the worst */
} strategy_totals;

typedef struct results {
  const options *options;
  output_file *placement, *saved;
  strategy_totals totals[MOST_STRATEGIES];
  int strategies;
  int64_t batches, sequences, tokens;
  int32_t devices, nodes;
  dcp_operator op;
  double tolerance;
  bool sampled;
} results;

void open_results(results *r, const options *o);
/* `m` is NULL if the plan was not run. */
void add_result(results *r, const planned *p, const measurement *m);
/* `where` says what ran the plans, or is NULL. */
void close_results(results *r, const char *where);

/* table.c */
void print_table(const results *r, const char *where);
/* placement.c */
void write_placement(FILE *file, const planned *p);

/* Such as "12.3 ms" and "4.56 MB". */
typedef struct phrase {
  char text[32];
} phrase;
phrase in_seconds(double seconds);
phrase in_bytes(double bytes);

#endif
