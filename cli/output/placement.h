/* A plan's placement as one line of JSON. */
#ifndef DCP_CLI_OUTPUT_PLACEMENT_H
#define DCP_CLI_OUTPUT_PLACEMENT_H

#include "plans.h"

void write_placement(FILE *file, const planned *p);

#endif
