/* Each strategy's figures over all batches, and the sentences about them that the table and the report share.
 */
#ifndef DCP_CLI_OUTPUT_TOTALS_H
#define DCP_CLI_OUTPUT_TOTALS_H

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

typedef struct summary {
  const options *options;
  strategy_totals totals[MAX_STRATEGIES];
  int strategies;
  int64_t batches, sequences, tokens;
  int32_t devices, nodes;
  dcp_operator op;
  double tolerance;
  bool sampled;
} summary;

/* `m` is NULL if the plan was not run. */
void add_to_summary(summary *r, const planned *p, const measurement *m);

const strategy_totals *find_totals(const summary *r, const char *strategy);
static inline double seconds_of(const strategy_totals *t, bool measured) {
  return measured ? t->measured[0] + t->measured[1] : t->predicted;
}
/* The fastest static scheme among those that took every batch, or NULL. */
const strategy_totals *best_static(const summary *r, bool measured);
/* These write a sentence, or part of one. */
void describe_input(const summary *r, char *text, size_t size);
void describe_model(const summary *r, char *text, size_t size);
void describe_check(const summary *r, char *text, size_t size);
/* False if no time was estimated. */
bool describe_estimates(const summary *r, char *text, size_t size);
bool describe_spread(const summary *r, char *text, size_t size);

#endif
