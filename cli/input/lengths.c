#include "input/lengths.h"

#include "core/names.h"
#include <math.h>

static const char *const LENGTH_NAMES[] = {
    "length",          "lengths",    "len",          "seq_len",    "seq_lens",    "seq_length",
    "sequence_length", "num_tokens", "n_tokens",     "tokens",     "token_count", "token_length",
    "input_length",    "input_len",  "total_tokens", "doc_length", NULL};

bool is_length_name(const char *name) {
  for (const char *const *known = LENGTH_NAMES; *known; known++) {
    const char *a = name, *b = *known;
    for (;; a++, b++) {
      a += strspn(a, " _-");
      b += strspn(b, "_");
      if (!*b || tolower((unsigned char)*a) != *b) break;
    }
    if (!*b && (!*a || *a == '(')) return true;
  }
  return false;
}

static bool check_length(double value, const char *word, int64_t *length, dcp_error *error) {
  const char *fault = value < 0               ? "is negative"
                      : value != floor(value) ? "is not a whole number"
                      : value > 1e15          ? "is too large"
                                              : NULL;
  if (fault && word) return complain(error, "the length %.40s %s", word, fault);
  if (fault) return complain(error, "the length %.10g %s", value, fault);
  *length = (int64_t)value;
  return true;
}

bool parse_length(const char *word, int64_t *length, dcp_error *error) {
  char *end;
  const double value = strtod(word, &end);
  if (!*word) return complain(error, "the length is missing");
  if (end != word && !*end && !word[strspn(word, "0123456789+-.eE")])
    return check_length(value, word, length, error);
  if (isdigit((unsigned char)*word) && !word[strspn(word, "0123456789,.' ")])
    return complain(
        error, "'%.40s' is ambiguous: write one length without separators, or each on its own line", word);
  return complain(error, "'%.40s' is not a length", word);
}

bool json_length(const json_t *value, int64_t *length, dcp_error *error) {
  if (json_is_number(value)) return check_length(json_number_value(value), NULL, length, error);
  if (json_is_string(value)) return parse_length(json_string_value(value), length, error);
  return complain(error, "the length must be a number");
}

void open_lengths(length_reader *r, FILE *file, const char *name, const char *column) {
  *r = (length_reader){.column = column};
  open_text(&r->text, file, name);
}

/* ---- JSON ---- */

/* A list of tokens stands for its length. */
static bool length_of_record(const length_reader *r, json_t *object, int64_t *length, dcp_error *error) {
  static const char *const EXPECTED[] = {"sequences", "length", "input_ids", NULL};
  const char *key, *found = NULL;
  json_t *value;
  dcp_error hint = {""};
  json_object_foreach(object, key, value) {
    if (r->column ? strcmp(key, r->column) != 0 : !is_length_name(key) && strcmp(key, "input_ids") != 0) {
      if (!strstr(hint.message, "did you mean")) dcp_find_name(EXPECTED, key, strlen(key), "key", &hint);
      continue;
    }
    int64_t own = (int64_t)json_array_size(value);
    if (json_is_array(value) &&
        (json_is_array(json_array_get(value, 0)) || (strstr(key, "len") && !strstr(key, "ids"))))
      return complain(error, "\"%.40s\" is a list, and each record must be one sequence", key);
    if (!json_is_array(value) && !json_length(value, &own, error)) return false;
    if (found && own != *length)
      return complain(error, "both \"%.40s\" and \"%.40s\" could be the length; choose with --column", found,
                      key);
    found = key;
    *length = own;
  }
  if (found) return true;
  if (r->column) return complain(error, "there is no key \"%.40s\"", r->column);
  if (strstr(hint.message, "did you mean")) return complain(error, "%s", hint.message);
  return complain(error,
                  "expected \"length\", \"input_ids\" or \"sequences\"; or name the key with --column");
}

static bool next_object(length_reader *r, entry *next, dcp_error *error) {
  json_t *object;
  if (!take_object(&r->text, &object, error)) return false;
  if (json_object_get(object, "sequences")) {
    next->kind = BATCH;
    next->batch = object;
    return true;
  }
  next->kind = LENGTH;
  const bool good = length_of_record(r, object, &next->length, error);
  json_decref(object);
  return good || complain_at(&r->text, next->line, error, "%s", error->message);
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
    return complain_at(t, t->line, error, "expected a length, and not a list inside the list");
  if (peek_char(t) == ']') {
    take_char(t);
    skip_blank(t);
    r->form = OBJECTS_FORM;
    return peek_char(t) == EOF || complain_at(t, t->line, error, "there is more after the list's end");
  }
  clear_record(t);
  for (int c; (c = peek_char(t)) != EOF && (c == 0 || !strchr(", \t\n]", c)); take_char(t))
    if (c != '"' && !add_to_record(t, c, t->line, error)) return false;
  next->kind = LENGTH;
  if (t->record[0] == '0' && isdigit((unsigned char)t->record[1]))
    return complain_at(t, t->line, error, "'%.40s' looks like part of a number with separators", t->record);
  return parse_length(t->record, &next->length, error) ||
         complain_at(t, t->line, error, "%s", error->message);
}

/* ---- NumPy ---- */

static bool begin_npy(length_reader *r, dcp_error *error) {
  char *header = allocate(NPY_MOST_HEADER, 1);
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
      return complain(error, "%s: this is a %s file; lengths can be text, CSV, JSON or .npy", t->name,
                      PACKED[i][1]);
  if (text_starts_with(t, NPY_MAGIC)) {
    r->form = NPY_FORM;
    return begin_npy(r, error);
  }
  /* The table's reader looks at comments, which may be headers, and comes back here if JSON follows them. */
  r->form = TABLE_FORM;
  return true;
}

static bool read_entry(length_reader *r, entry *next, dcp_error *error) {
  if (r->form == UNKNOWN_FORM && !find_form(r, error)) return false;
  if (r->form == TABLE_FORM && !next_row(r, next, error)) return false;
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
