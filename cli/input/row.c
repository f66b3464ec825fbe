#include "input/row.h"

/* The caller has found where the row ends. */
static int ends_row(unsigned char c) {
  (void)c;
  return 0;
}

void open_row(row *r) {
  memset(r, 0, sizeof *r);
  csv_init(&r->parser, CSV_STRICT | CSV_EMPTY_IS_NULL);
  csv_set_term_func(&r->parser, ends_row);
}

void close_row(row *r) {
  csv_free(&r->parser);
  free(r->copy);
}

/* Takes off spaces, also those that do not break, and the wrappers that spreadsheets put round text. */
static char *trim(char *start, char *end) {
  while (start < end && (strchr(" \t'\"=", *start) || strncmp(start, "\xc2\xa0", 2) == 0))
    start += *start == '\xc2' ? 2 : 1;
  while (end > start &&
         (strchr(" \t'\"", end[-1]) || (end - start > 1 && strncmp(end - 2, "\xc2\xa0", 2) == 0)))
    end -= end[-1] == '\xa0' ? 2 : 1;
  *end = 0;
  return start;
}

static void add_to_field(void *bytes, size_t count, void *context) {
  row *r = context;
  if (bytes) memcpy(r->copy + r->copy_bytes, bytes, count);
  r->copy_bytes += (int64_t)count;
}

static void end_field(void *bytes, size_t count, void *context) {
  row *r = context;
  const bool is_gap = !bytes && r->field_start == r->copy_bytes && csv_get_delim(&r->parser) == ' ';
  if (is_gap || r->all_fields == MAX_COLUMNS) return;
  add_to_field(bytes, count, r);
  r->fields[r->all_fields++] = trim(r->copy + r->field_start, r->copy + r->copy_bytes);
  r->field_start = ++r->copy_bytes;
  if (*r->fields[r->all_fields - 1]) r->count = r->all_fields;
}

/* libcsv stops at quotes that RFC 4180 forbids. Spreadsheets read on, as in 5" disk and "Hi" she said, so a
 * stray quote is skipped, and text after a closing quote stays in its field. */
void split_row(row *r, const char *line, char separator) {
  const size_t bytes = strlen(line);
  r->copy = make_room(r->copy, (int64_t)bytes, &r->copy_capacity, 1);
  r->count = r->all_fields = r->copy_bytes = r->field_start = 0;
  csv_set_delim(&r->parser, (unsigned char)separator);
  for (size_t at = 0; (at += csv_parse(&r->parser, line + at, bytes - at, end_field, NULL, r)) < bytes;) {
    if (csv_error(&r->parser) != CSV_EPARSE) quit(EXIT_FAILED, "out of memory");
    if (line[at] == '"')
      at++;
    else
      csv_parse(&r->parser, &separator, 1, add_to_field, NULL, r);
  }
  csv_fini(&r->parser, end_field, NULL, r);
}
