#include "input/object.h"

/* The outline of the object in a text's record. */
typedef struct outline {
  int64_t line;
  int64_t *marks, count, capacity; /* the offsets of its own braces, colons and commas */
  int64_t sequences, slices;       /* if it is a batch */
} outline;

static bool take_outline(text *t, outline *o, dcp_error *error) {
  enum { SEQUENCE_DEPTH = 2, SLICE_DEPTH = 5 };
  bool quoted = false, escaped = false;
  int64_t depth = 0, lists = 0;
  clear_record(t);
  do {
    const int c = take_char(t);
    if (c == EOF || (c == '\n' && quoted))
      return complain_at(t, o->line, error, "not valid JSON: a %s is never closed",
                         quoted ? "quote" : "brace");
    if (!add_to_record(t, c, o->line, error)) return false;
    quoted ^= c == '"' && !escaped;
    escaped = quoted && c == '\\' && !escaped;
    if (quoted) continue;
    depth += (c == '{') - (c == '}');
    lists += (c == '[') - (c == ']');
    o->sequences += c == ',' && depth + lists == SEQUENCE_DEPTH;
    o->slices += c == '[' && depth + lists == SLICE_DEPTH;
    if (t->record_bytes > 1 && depth > 0 && (depth > 1 || lists != 0 || (c != ':' && c != ','))) continue;
    o->marks = make_room(o->marks, o->count, &o->capacity, sizeof *o->marks);
    o->marks[o->count++] = t->record_bytes - 1;
  } while (depth > 0);
  return lists == 0 || complain_at(t, o->line, error, "not valid JSON: its square brackets do not match");
}

/* Parsed, a batch takes twenty times the memory of its text. So its sizes are checked before. */
static bool check_batch(const text *t, const outline *o, dcp_error *error) {
  const bool too_long = o->sequences > DCP_MAX_SEQUENCES;
  return (!too_long && o->slices <= DCP_MAX_SLICES) ||
         complain_at(t, o->line, error,
                     "the batch is past the limit of %" PRId64 " %s; split it into smaller batches",
                     too_long ? DCP_MAX_SEQUENCES : DCP_MAX_SLICES, too_long ? "sequences" : "slices");
}

static int64_t line_of(const text *t, const outline *o, int64_t mark) {
  int64_t line = o->line;
  for (int64_t i = 0; i < o->marks[mark]; i++) line += t->record[i] == '\n';
  return line;
}

/* What stands between a mark and the next. */
static json_t *parse_after(const text *t, const outline *o, int64_t mark, json_error_t *why) {
  return json_loadb(t->record + o->marks[mark] + 1, (size_t)(o->marks[mark + 1] - o->marks[mark] - 1),
                    JSON_DECODE_ANY | JSON_REJECT_DUPLICATES | JSON_ALLOW_NUL, why);
}

static char first_after(const text *t, const outline *o, int64_t mark) {
  const char *start = t->record + o->marks[mark] + 1;
  return start[strspn(start, " \t\n")];
}

static bool add_value(const text *t, const outline *o, int64_t colon, const char *key, json_t *object,
                      dcp_error *error) {
  if (json_object_get(object, key))
    return complain_at(t, line_of(t, o, colon), error, "the key \"%.40s\" comes twice", key);
  if (strcmp(key, "sequences") == 0 && !check_batch(t, o, error)) return false;
  json_error_t why;
  return json_object_set_new(object, key, parse_after(t, o, colon, &why)) == 0 ||
         complain_at(t, line_of(t, o, colon) + larger(why.line, 1) - 1, error,
                     "not valid JSON in \"%.40s\": %s", key, why.text);
}

static bool add_members(const text *t, const outline *o, key_filter *filter, const void *context,
                        json_t *object, dcp_error *error) {
  bool good = true;
  for (int64_t mark = 0; good && mark + 1 < o->count && first_after(t, o, 0) != '}'; mark += 2) {
    if (first_after(t, o, mark) != '"' || t->record[o->marks[mark + 1]] != ':' ||
        t->record[o->marks[mark + 2]] == ':')
      return complain_at(t, line_of(t, o, mark + 1), error,
                         "not valid JSON: expected \"key\": value, with commas between them");
    json_error_t why;
    json_t *name = parse_after(t, o, mark, &why);
    const char *key = name ? json_string_value(name) : "?";
    if (!filter || filter(key, context))
      good = add_value(t, o, mark + 1, key, object, error);
    else
      json_object_set_new(object, key, json_null());
    json_decref(name);
  }
  return good;
}

bool take_object(text *t, key_filter *filter, const void *context, json_t **object, dcp_error *error) {
  outline o = {.line = t->line, .sequences = 1};
  *object = json_object();
  if (!*object) quit(EXIT_FAILED, "out of memory");
  const bool good = take_outline(t, &o, error) && add_members(t, &o, filter, context, *object, error);
  free(o.marks);
  if (!good) json_decref(*object);
  return good;
}
