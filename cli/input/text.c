#include "input/text.h"

#include <errno.h>
#include <stdarg.h>

static size_t read_file(text *t, char *to, size_t count) {
  const size_t got = fread(to, 1, count, t->file);
  if (ferror(t->file) && !t->failure) t->failure = errno;
  return got;
}

/* A character that the buffer's end cuts in two waits for the next call. Half a surrogate pair, as in a text
 * that was cut short, becomes U+FFFF: it is harmless beside the lengths, and an error inside one. */
static size_t convert(text *t) {
  char *from, *to = t->bytes;
  size_t room = sizeof t->bytes;
  bool invalid;
  do {
    t->wide_bytes += read_file(t, t->wide + t->wide_bytes, sizeof t->wide - t->wide_bytes);
    from = t->wide;
    invalid = iconv(t->converter, &from, &t->wide_bytes, &to, &room) == (size_t)-1 && t->wide_bytes >= 2 &&
              (errno == EILSEQ || (errno == EINVAL && feof(t->file)));
    if (invalid) memset(from, 0xff, 2);
    memmove(t->wide, from, t->wide_bytes);
  } while (to == t->bytes && invalid);
  return sizeof t->bytes - room;
}

static bool refill(text *t) {
  if (t->next < t->end) return true;
  t->next = 0;
  t->end = t->converter ? convert(t) : read_file(t, t->bytes, sizeof t->bytes);
  return t->end > 0;
}

bool text_starts_with(const text *t, const char *magic) {
  return t->end - t->next >= strlen(magic) && memcmp(t->bytes + t->next, magic, strlen(magic)) == 0;
}

/* UTF-16 starts with a byte-order mark or, as in RFC 4627, with two ASCII characters. All else is taken as it
 * is: digits and separators are the same bytes in UTF-8 and in the older code pages. */
static const char *wide_encoding(const text *t) {
  const char *b = t->bytes;
  if (text_starts_with(t, "\xff\xfe") || (t->end >= 4 && b[0] && !b[1] && b[2] && !b[3])) return "UTF-16LE";
  if (text_starts_with(t, "\xfe\xff") || (t->end >= 4 && !b[0] && b[1] && !b[2] && b[3])) return "UTF-16BE";
  return NULL;
}

void open_text(text *t, FILE *file, const char *name) {
  *t = (text){.file = file, .name = name, .line = 1};
  t->end = read_file(t, t->bytes, sizeof t->wide);
  const char *encoding = wide_encoding(t);
  if (encoding) {
    t->converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)t->converter == -1) quit(EXIT_FAILED, "%s: this system cannot read %s", name, encoding);
    memcpy(t->wide, t->bytes, t->wide_bytes = t->end);
    t->end = convert(t);
  }
  if (text_starts_with(t, "\xef\xbb\xbf")) t->next = 3;
}

void close_text(text *t) {
  if (t->converter) iconv_close(t->converter);
  free(t->record);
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
    return complain_at(t, t->line, error, "this is not text; lengths can be text, CSV, JSON or .npy");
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
