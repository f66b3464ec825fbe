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
  dcp_interval
      *timelines[2]; /* of all devices in turn, from the pass's start; only for a trace or a report */
} measurement;

/* Sums over the batches of one strategy. */
typedef struct strategy_totals {
  char name[32];
  int64_t batches, built, runs; /* what a plan has, and an estimate lacks, is summed over those built */
  double plan_seconds, predicted, measured[2], bytes, inter_node_bytes, compute_imbalance;
  double token_imbalance, scratch_bytes, error; /* the worst */
} strategy_totals;

typedef struct results {
  const options *options;
  output_file *placement, *saved;
  struct report *report;
  strategy_totals totals[MOST_STRATEGIES];
  int strategies;
  int64_t batches, sequences, tokens;
  int32_t devices, nodes;
  dcp_operator op;
  double tolerance;
  bool sampled;
} results;

void open_results(results *r, const options *o, const setting *s);
/* `m` is NULL if the plan was not run. */
void add_result(results *r, const planned *p, const measurement *m);
/* `where` says what ran the plans, or is NULL. */
void close_results(results *r, const char *where);

/* table.c */
const strategy_totals *find_totals(const results *r, const char *strategy);
static inline double seconds_of(const strategy_totals *t, bool measured) {
  return measured ? t->measured[0] + t->measured[1] : t->predicted;
}
/* The fastest static scheme among those that took every batch, or NULL. */
const strategy_totals *best_static(const results *r, bool measured);
/* These write a sentence, or part of one. */
void describe_input(const results *r, char *text, size_t size);
void describe_model(const results *r, char *text, size_t size);
void describe_check(const results *r, char *text, size_t size);
/* False if no time was estimated. */
bool describe_estimates(const results *r, char *text, size_t size);
bool describe_spread(const results *r, char *text, size_t size);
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
