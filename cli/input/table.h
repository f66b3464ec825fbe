/* Lengths as plain lines, or as a column of a table. Whatever could be read in two ways is refused. */
#ifndef DCP_CLI_INPUT_TABLE_H
#define DCP_CLI_INPUT_TABLE_H

#include "input/field.h"
#include "input/row.h"
#include "input/text.h"

typedef struct table_layout {
  char separator;
  int64_t columns, column; /* `columns` is 0 until the layout is known */
  bool has_header;
} table_layout;

typedef struct table {
  text *text;
  const char *column; /* the user's choice, or NULL */
  table_layout layout;
  row row;
  name_list names; /* for messages: the fields of the line that looks most like a header, */
  int64_t named;   /* and their number */
  double sum;      /* of the lengths so far */
} table;

void open_table(table *t, text *source, const char *column);
void close_table(table *t);

/* `*found` is false at the end of the file, and also before a JSON object or list that only comments precede.
 */
bool next_row(table *t, bool *found, int64_t *length, int64_t *line, dcp_error *error);

#endif
