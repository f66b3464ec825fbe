#include "input/field.h"

#include <ctype.h>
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

bool check_length(double value, const char *word, int64_t *length, dcp_error *error) {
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
  if (!*word) return complain(error, "the length is missing; fill it in, or remove the row");
  if (end != word && !*end && !word[strspn(word, "0123456789+-.eE")])
    return check_length(value, word, length, error);
  if (isdigit((unsigned char)*word) && !word[strspn(word, "0123456789,.' ")])
    return complain(
        error, "'%.40s' is ambiguous: write one length without separators, or each on its own line", word);
  return complain(error, "'%.40s' is not a length; expected a whole number of tokens, such as 4096", word);
}

bool json_length(const json_t *value, int64_t *length, dcp_error *error) {
  if (json_is_number(value)) return check_length(json_number_value(value), NULL, length, error);
  if (json_is_string(value)) return parse_length(json_string_value(value), length, error);
  return complain(error, "the length must be a number");
}

void list_name(name_list *list, const char *name) {
  enum { NAME_ROOM = 40 + sizeof ", ''" + sizeof ", ..." };
  const size_t used = strlen(list->text), room = sizeof list->text - used;
  if (room >= NAME_ROOM)
    snprintf(list->text + used, room, "%s'%.40s'", used ? ", " : "", name);
  else if (list->text[used - 1] != '.')
    snprintf(list->text + used, room, ", ...");
}
