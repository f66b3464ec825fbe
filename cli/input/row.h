/* The fields of one row of a table, as libcsv splits them. */
#ifndef DCP_CLI_INPUT_ROW_H
#define DCP_CLI_INPUT_ROW_H

#include "common.h"
#include <csv.h>

enum { MAX_COLUMNS = 1024 };

typedef struct row {
  char *fields[MAX_COLUMNS]; /* trimmed; they point into `copy` */
  int64_t count;             /* without empty fields at the end */
  char *copy;
  int64_t copy_capacity, copy_bytes, field_start, all_fields;
  struct csv_parser parser;
} row;

void open_row(row *r);
void close_row(row *r);

/* A space as the separator stands for any run of them. */
void split_row(row *r, const char *line, char separator);

#endif
