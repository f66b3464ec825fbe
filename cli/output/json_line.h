/* One plan's result as a line of JSON on standard output. */
#ifndef DCP_CLI_OUTPUT_JSON_LINE_H
#define DCP_CLI_OUTPUT_JSON_LINE_H

#include "output/totals.h"

/* `m` is NULL if the plan was not run. */
void print_json(const planned *p, const measurement *m);

#endif
