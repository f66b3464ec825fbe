/* The plans that a command works on, one by one: made from the input's batches, or loaded. */
#ifndef DCP_CLI_PLANS_H
#define DCP_CLI_PLANS_H

#include "setting.h"

typedef struct planned {
  dcp_plan
      *plan; /* lives until the next. NULL for an estimate, whose `info` has only names, shape and time. */
  dcp_plan_info info;
  const dcp_batch *sequences;
  const dcp_operator *op;
  int64_t batch;  /* from 0 */
  double seconds; /* to load it, or to make it and one device's instructions of both passes */
  bool baseline;  /* the user did not ask for it */
} planned;

static inline double predicted_seconds(const planned *p) {
  return p->info.predicted_seconds[0] + p->info.predicted_seconds[1];
}

typedef struct plan_source plan_source;

/* All of these quit on bad input. */
plan_source *open_plans(const options *o, const setting *s);
bool next_plan(plan_source *source, planned *next);
/* Whether the input has a batch after that of the latest plan. */
bool more_batches(plan_source *source);
void close_plans(plan_source *source);

#endif
