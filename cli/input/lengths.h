/* Streams the entries of an input file, in whichever form it has. docs/command.md lists the forms. */
#ifndef DCP_CLI_INPUT_LENGTHS_H
#define DCP_CLI_INPUT_LENGTHS_H

#include "input/npy.h"
#include "input/sample.h"
#include "input/table.h"

typedef struct entry {
  enum { END_OF_INPUT, LENGTH, BATCH } kind;
  int64_t length, line;
  json_t *batch; /* an object with "sequences", which the caller releases */
} entry;

typedef struct length_reader {
  text text;
  const char *column; /* the user's choice, or NULL */
  enum { UNKNOWN_FORM, TABLE_FORM, OBJECTS_FORM, LIST_FORM, NPY_FORM } form;
  table table;
  npy_header npy;
  length_list sample;         /* the lengths of the latest JSON record, */
  int64_t taken, sample_line; /* of which this many have been given */
  int64_t entries;
} length_reader;

/* The reader must stay where it is until it is closed. Closing it leaves the file open. */
void open_lengths(length_reader *reader, FILE *file, const char *name, const char *column);
bool next_entry(length_reader *reader, entry *next, dcp_error *error);
void close_lengths(length_reader *reader);

#endif
