/* The summary as a table for people. */
#ifndef DCP_CLI_OUTPUT_TABLE_H
#define DCP_CLI_OUTPUT_TABLE_H

#include "output/totals.h"

/* `where` says what ran the plans, or is NULL. */
void print_table(const summary *r, const char *where);

#endif
