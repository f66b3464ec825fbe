/* Streams the entries of an input file, in whichever form it has. docs/command.md lists the forms. */
#ifndef DCP_CLI_INPUT_LENGTHS_H
#define DCP_CLI_INPUT_LENGTHS_H

#include "input/npy.h"
#include "input/text.h"

typedef struct entry {
  enum { END_OF_INPUT, LENGTH, BATCH } kind;
  int64_t length, line;
  json_t *batch; /* an object with "sequences", which the caller releases */
} entry;

typedef struct table_layout {
  char separator;
  int64_t columns, column; /* `columns` is 0 until the layout is known */
  bool has_header;
  double sum; /* of the lengths so far */
} table_layout;

typedef struct length_reader {
  text text;
  const char *column; /* the user's choice, or NULL */
  enum { UNKNOWN_FORM, TABLE_FORM, OBJECTS_FORM, LIST_FORM, NPY_FORM } form;
  table_layout table;
  npy_header npy;
  int64_t entries;
} length_reader;

void open_lengths(length_reader *reader, FILE *file, const char *name, const char *column);
bool next_entry(length_reader *reader, entry *next, dcp_error *error);

/* Takes 4096, "4096", 4096.0 and 4.096e3. The message has no place in it. */
bool parse_length(const char *word, int64_t *length, dcp_error *error);
bool json_length(const json_t *value, int64_t *length, dcp_error *error);

/* Whether a column or key is usually one of lengths, whatever its case and spacing. */
bool is_length_name(const char *name);

/* table.c */
bool next_row(length_reader *reader, entry *next, dcp_error *error);

#endif
