/* Where the results of plan and run go: the table or JSON, and the files that the flags name. */
#ifndef DCP_CLI_RESULTS_H
#define DCP_CLI_RESULTS_H

#include "output/file.h"
#include "report/report.h"

typedef struct results {
  summary summary;
  output_file *placement, *saved;
  report *report;
} results;

void open_results(results *r, const options *o, const setting *s);
/* `m` is NULL if the plan was not run. */
void add_result(results *r, const planned *p, const measurement *m);
/* `where` says what ran the plans, or is NULL. */
void close_results(results *r, const char *where);

#endif
