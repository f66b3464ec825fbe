#include "input/text.h"

#include <errno.h>
#include <stdarg.h>

static bool refill(text *t) {
  if (t->next < t->end) return true;
  t->next = 0;
  t->end = fread(t->bytes, 1, sizeof t->bytes, t->file);
  if (ferror(t->file) && !t->failure) t->failure = errno;
  return t->end > 0;
}

bool text_starts_with(const text *t, const char *magic) {
  return t->end - t->next >= strlen(magic) && memcmp(t->bytes + t->next, magic, strlen(magic)) == 0;
}

void open_text(text *t, FILE *file, const char *name) {
  *t = (text){.file = file, .name = name, .line = 1};
  if (refill(t) && text_starts_with(t, "\xef\xbb\xbf")) t->next = 3;
}

void close_text(text *t) { free(t->record); }

bool check_encoding(const text *t, dcp_error *error) {
  return !(text_starts_with(t, "\xff\xfe") || text_starts_with(t, "\xfe\xff")) ||
         complain_at(t, 1, error, "this file is in UTF-16 or UTF-32; save it as UTF-8");
}

bool take_bytes(text *t, void *to, int64_t count) {
  for (int64_t i = 0; i < count; i++) {
    if (!refill(t)) return false;
    ((char *)to)[i] = t->bytes[t->next++];
  }
  return true;
}

int peek_char(text *t) {
  if (!refill(t)) return EOF;
  return t->bytes[t->next] == '\r' ? '\n' : (unsigned char)t->bytes[t->next];
}

int take_char(text *t) {
  const int c = peek_char(t);
  if (c != EOF && t->bytes[t->next++] == '\r' && refill(t) && t->bytes[t->next] == '\n') t->next++;
  t->line += c == '\n';
  return c;
}

void clear_record(text *t) {
  t->record = make_room(t->record, 0, &t->record_capacity, 1);
  t->record[t->record_bytes = 0] = 0;
}

bool add_to_record(text *t, int c, int64_t line, dcp_error *error) {
  if (c == 0)
    return complain_at(t, t->line, error,
                       "this is neither text in UTF-8 nor .npy; if it is text, save it as UTF-8");
  if (t->record_bytes == MAX_RECORD_BYTES)
    return complain_at(t, line, error,
                       "a row or JSON object is past the limit of %d MiB; are the line ends missing?",
                       MAX_RECORD_BYTES >> 20);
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

bool complain_at(const text *t, int64_t line, dcp_error *error, const char *format, ...) {
  dcp_error cause;
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(cause.message, sizeof cause.message, format, arguments);
  va_end(arguments);
  return complain(error, "%s:%" PRId64 ": %s", t->name, line, cause.message);
}
