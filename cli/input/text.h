/* A file as a stream of UTF-8, with "\n" for every kind of line end and without a byte-order mark. */
#ifndef DCP_CLI_INPUT_TEXT_H
#define DCP_CLI_INPUT_TEXT_H

#include "common.h"

enum { TEXT_BUFFER = 1 << 14, MAX_RECORD_BYTES = 64 << 20 };

typedef struct text {
  FILE *file;
  const char *name;
  int64_t line; /* of the next character, from 1 */
  int failure;  /* an errno */
  char bytes[TEXT_BUFFER];
  size_t next, end;
  /* The latest record: a row of a table, or a JSON object. Ends with NUL. */
  char *record;
  int64_t record_bytes, record_capacity;
} text;

void open_text(text *t, FILE *file, const char *name);
void close_text(text *t);

/* Before anything is read. Digits and separators are the same bytes in UTF-8 and in the older code pages. */
bool check_encoding(const text *t, dcp_error *error);

/* For binary files: the bytes as they are. */
bool text_starts_with(const text *t, const char *magic);
bool take_bytes(text *t, void *to, int64_t count);

/* EOF at the end. */
int peek_char(text *t);
int take_char(text *t);

void clear_record(text *t);
bool add_to_record(text *t, int c, int64_t line, dcp_error *error);

/* Skips white space and comments that start with #. */
void skip_blank(text *t);

/* "name:line: cause". Returns false. */
bool complain_at(const text *t, int64_t line, dcp_error *error, const char *format, ...) PRINTF(4);

#endif
