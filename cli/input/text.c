#include "input/text.h"

#include <errno.h>
#include <stdarg.h>

static bool refill(text *t) {
  if (t->raw_next < t->raw_end) return true;
  t->raw_next = 0;
  t->raw_end = (int)fread(t->raw, 1, sizeof t->raw, t->file);
  if (ferror(t->file) && !t->failure) t->failure = errno;
  return t->raw_end > 0;
}

bool text_starts_with(const text *t, const char *magic) {
  return t->raw_end - t->raw_next >= (int)strlen(magic) &&
         memcmp(t->raw + t->raw_next, magic, strlen(magic)) == 0;
}

void open_text(text *t, FILE *file, const char *name) {
  *t = (text){.file = file, .name = name, .line = 1, .unit_bytes = 1};
  refill(t);
  const bool marked = text_starts_with(t, "\xff\xfe") || text_starts_with(t, "\xfe\xff");
  /* Without a mark, UTF-16 shows in the zeros between ASCII characters. */
  const bool gapped =
      t->raw_end >= 4 && !t->raw[0] != !t->raw[1] && !t->raw[0] == !t->raw[2] && !t->raw[1] == !t->raw[3];
  if (marked || gapped) t->unit_bytes = 2;
  t->big_endian = t->raw[0] == (marked ? 0xfe : 0);
  t->raw_next = marked ? 2 : text_starts_with(t, "\xef\xbb\xbf") ? 3 : 0;
}

void close_text(text *t) {
  free(t->record);
  t->record = NULL;
}

bool take_bytes(text *t, void *to, int64_t count) {
  for (int64_t i = 0; i < count; i++) {
    if (!refill(t)) return false;
    ((unsigned char *)to)[i] = t->raw[t->raw_next++];
  }
  return true;
}

/* Lengths and names are all that is read, so a half of a surrogate pair may become any one character. */
static bool decode(text *t) {
  unsigned char unit[2] = {0};
  if (!take_bytes(t, unit, t->unit_bytes)) return false;
  unsigned code =
      t->unit_bytes == 1 ? unit[0] : (unsigned)unit[t->big_endian] | (unsigned)unit[!t->big_endian] << 8;
  if (code >= 0xd800 && code < 0xe000) code = 0xfffd;
  t->pending_next = 0;
  t->pending_end = t->unit_bytes == 1 || code < 0x80 ? 1 : code < 0x800 ? 2 : 3;
  for (int i = t->pending_end - 1; i > 0; i--, code >>= 6)
    t->pending[i] = (unsigned char)(0x80 | (code & 0x3f));
  t->pending[0] = (unsigned char)(t->pending_end == 1 ? code : code | (t->pending_end == 2 ? 0xc0 : 0xe0));
  return true;
}

int peek_char(text *t) {
  while (t->pending_next == t->pending_end) {
    if (!decode(t)) return EOF;
    if (t->pending[0] == '\n' && t->after_return) t->pending_end = 0;
    t->after_return = t->pending[0] == '\r';
    if (t->after_return) t->pending[0] = '\n';
  }
  return t->pending[t->pending_next];
}

int take_char(text *t) {
  const int c = peek_char(t);
  t->pending_next += c != EOF;
  t->line += c == '\n';
  return c;
}

void clear_record(text *t) {
  t->record = make_room(t->record, 0, &t->record_capacity, 1);
  t->record[t->record_bytes = 0] = 0;
}

bool add_to_record(text *t, int c, int64_t line, dcp_error *error) {
  if (c == 0)
    return complain_at(t, t->line, error, "this is not text; lengths can be text, CSV, JSON or .npy");
  if (t->record_bytes == MOST_RECORD_BYTES)
    return complain_at(t, line, error, "a record is past the limit of %d MiB", MOST_RECORD_BYTES >> 20);
  t->record = make_room(t->record, t->record_bytes + 1, &t->record_capacity, 1);
  t->record[t->record_bytes++] = (char)c;
  t->record[t->record_bytes] = 0;
  return true;
}

void skip_blank(text *t) {
  for (bool in_comment = false;; take_char(t)) {
    const int c = peek_char(t);
    in_comment = c == '#' || (in_comment && c != '\n');
    if (c == EOF || !(in_comment || c == ' ' || c == '\t' || c == '\n')) return;
  }
}

/* Parsed, a batch takes twenty times the memory of its text. So its sizes are checked before. */
static bool check_batch(const text *t, int64_t line, int64_t sequences, int64_t slices, dcp_error *error) {
  const bool too_long = sequences > DCP_MAX_SEQUENCES;
  return (!too_long && slices <= DCP_MAX_SLICES) || !strstr(t->record, "\"sequences\"") ||
         complain_at(t, line, error, "the batch is past the limit of %" PRId64 " %s",
                     too_long ? DCP_MAX_SEQUENCES : DCP_MAX_SLICES, too_long ? "sequences" : "slices");
}

bool take_object(text *t, json_t **object, dcp_error *error) {
  enum { SEQUENCE_DEPTH = 2, SLICE_DEPTH = 5 };
  const int64_t line = t->line;
  bool quoted = false, escaped = false;
  int64_t depth = 0, lists = 0, sequences = 1, slices = 0;
  clear_record(t);
  do {
    const int c = take_char(t);
    if (c == EOF || (c == '\n' && quoted)) break;
    if (!add_to_record(t, c, line, error)) return false;
    quoted ^= c == '"' && !escaped;
    escaped = quoted && c == '\\' && !escaped;
    if (quoted) continue;
    depth += (c == '{') - (c == '}');
    lists += (c == '[') - (c == ']');
    sequences += c == ',' && depth + lists == SEQUENCE_DEPTH;
    slices += c == '[' && depth + lists == SLICE_DEPTH;
  } while (depth > 0);
  if (!check_batch(t, line, sequences, slices, error)) return false;
  json_error_t why;
  *object = json_loadb(t->record, (size_t)t->record_bytes, JSON_REJECT_DUPLICATES | JSON_ALLOW_NUL, &why);
  if (*object) return true;
  return complain_at(t, depth > 0 ? line : line + larger(why.line, 1) - 1, error, "not valid JSON: %s",
                     why.text);
}

bool complain_at(const text *t, int64_t line, dcp_error *error, const char *format, ...) {
  dcp_error cause;
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(cause.message, sizeof cause.message, format, arguments);
  va_end(arguments);
  return complain(error, "%s:%" PRId64 ": %s", t->name, line, cause.message);
}
