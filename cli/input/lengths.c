#include "input/lengths.h"

#include "input/field.h"
#include "input/object.h"
#include <ctype.h>

void open_lengths(length_reader *r, FILE *file, const char *name, const char *column) {
  *r = (length_reader){.column = column};
  open_text(&r->text, file, name);
  open_table(&r->table, &r->text, column);
}

void close_lengths(length_reader *r) {
  close_table(&r->table);
  close_text(&r->text);
  free(r->sample.values);
}

/* ---- JSON ---- */

static bool is_needed(const char *key, const void *column) {
  return strcmp(key, "sequences") == 0 || is_sample_key(key, column);
}

static bool next_of_sample(length_reader *r, entry *next) {
  *next = (entry){LENGTH, r->sample.count ? r->sample.values[r->taken++] : 0, r->sample_line};
  return true;
}

static bool next_object(length_reader *r, entry *next, dcp_error *error) {
  json_t *object;
  if (!take_object(&r->text, is_needed, r->column, &object, error)) return false;
  if (json_object_get(object, "sequences")) {
    next->kind = BATCH;
    next->batch = object;
    return true;
  }
  r->taken = 0;
  r->sample_line = next->line;
  const bool good = read_sample(object, r->column, &r->sample, error);
  json_decref(object);
  return good ? next_of_sample(r, next) : complain_at(&r->text, next->line, error, "%s", error->message);
}

static bool next_line_of_json(length_reader *r, entry *next, dcp_error *error) {
  skip_blank(&r->text);
  next->line = r->text.line;
  if (peek_char(&r->text) == EOF) return true;
  return peek_char(&r->text) == '{' ? next_object(r, next, error)
                                    : complain_at(&r->text, next->line, error, "expected a JSON object");
}

/* Elements may also stand apart by spaces alone, as NumPy prints them. */
static bool next_element(length_reader *r, entry *next, dcp_error *error) {
  text *t = &r->text;
  skip_blank(t);
  if (r->entries > 0 && peek_char(t) == ',') take_char(t);
  skip_blank(t);
  next->line = t->line;
  if (peek_char(t) == '{') return next_object(r, next, error);
  if (peek_char(t) == EOF) return complain_at(t, t->line, error, "the file ends inside the list");
  if (peek_char(t) == '[')
    return complain_at(
        t, t->line, error,
        "expected a length, but found a list inside the list; for tokens, write {\"input_ids\": [...]}");
  if (peek_char(t) == ']') {
    take_char(t);
    skip_blank(t);
    r->form = OBJECTS_FORM;
    return peek_char(t) == EOF ||
           complain_at(t, t->line, error, "unexpected text after the list's closing bracket");
  }
  clear_record(t);
  for (int c; (c = peek_char(t)) != EOF && (c == 0 || !strchr(", \t\n]", c)); take_char(t))
    if (c != '"' && !add_to_record(t, c, t->line, error)) return false;
  next->kind = LENGTH;
  if (t->record[0] == '0' && isdigit((unsigned char)t->record[1]))
    return complain_at(t, t->line, error,
                       "'%.40s' looks like part of a number with separators; write it without them",
                       t->record);
  return parse_length(t->record, &next->length, error) ||
         complain_at(t, t->line, error, "%s", error->message);
}

/* ---- NumPy ---- */

static bool begin_npy(length_reader *r, dcp_error *error) {
  char *header = allocate(NPY_MAX_HEADER, 1);
  int64_t bytes = take_bytes(&r->text, header, NPY_PREAMBLE) ? npy_header_bytes(header) : 0;
  if (bytes > 0 && !take_bytes(&r->text, header + NPY_PREAMBLE, bytes - NPY_PREAMBLE)) bytes = 0;
  bool good = parse_npy_header(header, bytes, &r->npy, error);
  free(header);
  for (int i = 0; good && i < r->npy.axes; i++)
    if (r->npy.shape[i] > 1 && r->npy.shape[i] < r->npy.values)
      good = complain(error, "it is a table, and lengths must be one row or column");
  return good || complain(error, "%s: %s", r->text.name, error->message);
}

static bool next_value(length_reader *r, entry *next, dcp_error *error) {
  char value[8];
  next->line = r->entries + 1;
  if (r->entries == r->npy.values) return true;
  if (!take_bytes(&r->text, value, r->npy.value_bytes))
    return complain(error, "%s: it ends after %" PRId64 " of its %" PRId64 " values", r->text.name,
                    r->entries, r->npy.values);
  next->kind = LENGTH;
  return check_length(npy_value(&r->npy, value), NULL, &next->length, error) ||
         complain_at(&r->text, next->line, error, "%s", error->message);
}

/* ---- Any form ---- */

static bool find_form(length_reader *r, dcp_error *error) {
  static const char *const PACKED[][2] = {
      {"\x1f\x8b", "gzip"}, {"PK\x03\x04", "zip, .npz or Excel"}, {"PAR1", "Parquet"}};
  text *t = &r->text;
  for (int i = 0; i < COUNT(PACKED); i++)
    if (text_starts_with(t, PACKED[i][0]))
      return complain(
          error,
          "%s: this is a %s file; lengths can be text, CSV, JSON or .npy, and dcp estimate reads Parquet",
          t->name, PACKED[i][1]);
  if (text_starts_with(t, NPY_MAGIC)) {
    r->form = NPY_FORM;
    return begin_npy(r, error);
  }
  r->form = TABLE_FORM;
  return check_encoding(t, error);
}

/* The table's reader looks at the comments, which may be headers, and stops if JSON follows them. */
static bool next_of_table(length_reader *r, entry *next, dcp_error *error) {
  bool found;
  if (!next_row(&r->table, &found, &next->length, &next->line, error)) return false;
  if (found)
    next->kind = LENGTH;
  else if (peek_char(&r->text) == '{')
    r->form = OBJECTS_FORM;
  else if (take_char(&r->text) == '[')
    r->form = LIST_FORM;
  return true;
}

static bool read_entry(length_reader *r, entry *next, dcp_error *error) {
  if (r->form == UNKNOWN_FORM && !find_form(r, error)) return false;
  if (r->taken < r->sample.count) return next_of_sample(r, next);
  if (r->form == TABLE_FORM && !next_of_table(r, next, error)) return false;
  if (r->form == OBJECTS_FORM) return next_line_of_json(r, next, error);
  if (r->form == LIST_FORM) return next_element(r, next, error);
  return r->form != NPY_FORM || next_value(r, next, error);
}

bool next_entry(length_reader *r, entry *next, dcp_error *error) {
  *next = (entry){END_OF_INPUT};
  const bool good = read_entry(r, next, error);
  if (r->text.failure) {
    json_decref(next->batch);
    return complain(error, "%s: %s", r->text.name, strerror(r->text.failure));
  }
  r->entries += next->kind != END_OF_INPUT;
  return good;
}
