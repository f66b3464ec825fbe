/* Compares a run's results with the reference. */
#ifndef DCP_CLI_RUN_CHECK_H
#define DCP_CLI_RUN_CHECK_H

#include "run/shard.h"

typedef struct verdict {
  double error, tolerance; /* as shares of the largest reference value */
  const char *tensor;      /* that has the largest error */
  bool sampled;
} verdict;

/* All ranks call this, and all get the same verdict. */
verdict check_results(const shard *s);

#endif
