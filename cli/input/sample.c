#include "input/sample.h"

#include "core/names.h"
#include "input/field.h"
#include <math.h>

/* What can stand beside a list of tokens, under the same prefix: "chosen_input_ids", "chosen_attention_mask".
 */
enum { MASK, POSITIONS, SEQ_LENGTHS, CU_SEQLENS, COMPANIONS };
static const char *const COMPANION_KEYS[COMPANIONS] = {"attention_mask", "position_ids", "seq_lengths",
                                                       "cu_seqlens"};

typedef struct key_name {
  char text[128];
} key_name;

static key_name companion_key(const char *column, int companion) {
  const char *suffix = column ? strstr(column, "input_ids") : NULL;
  key_name name;
  snprintf(name.text, sizeof name.text, "%.*s%s", suffix ? (int)(suffix - column) : 0, suffix ? column : "",
           COMPANION_KEYS[companion]);
  return name;
}

static bool holds_length(const char *key, const char *column) {
  return column ? strcmp(key, column) == 0 : is_length_name(key) || strcmp(key, "input_ids") == 0;
}

bool is_sample_key(const char *key, const char *column) {
  bool needed = holds_length(key, column);
  for (int c = 0; !needed && c < COMPANIONS; c++) needed = strcmp(key, companion_key(column, c).text) == 0;
  return needed;
}

static void append(length_list *list, int64_t length) {
  list->values = make_room(list->values, list->count, &list->capacity, sizeof *list->values);
  list->values[list->count++] = length;
}

/* NaN if the item is no number, in any spelling. */
static double number_at(const json_t *list, int64_t index) {
  const json_t *value = json_array_get(list, (size_t)index);
  int64_t number;
  dcp_error unused;
  if (json_is_string(value) && parse_length(json_string_value(value), &number, &unused))
    return (double)number;
  return json_is_boolean(value)  ? json_is_true(value)
         : json_is_number(value) ? json_number_value(value)
                                 : NAN;
}

/* NULL if the record has no such list. One that holds anything but numbers is left out, with a warning. */
static const json_t *list_of_numbers(const json_t *record, const char *key) {
  static bool has_warned;
  const json_t *list = json_object_get(record, key);
  if (!list || json_is_null(list)) return NULL;
  bool good = json_is_array(list);
  for (int64_t i = 0; good && i < (int64_t)json_array_size(list); i++) good = !isnan(number_at(list, i));
  if (!good && !has_warned)
    warn("a record's \"%s\" is not a flat list of numbers, so it is ignored and padding may be counted", key);
  has_warned |= !good;
  return good ? list : NULL;
}

/* The documents of a packed row as "seq_lengths" or "cu_seqlens" states them, with or without its padding. */
static bool split_as_stated(const json_t *const lists[COMPANIONS], int64_t tokens, int64_t real_tokens,
                            length_list *lengths, dcp_error *error) {
  const int which = lists[SEQ_LENGTHS] ? SEQ_LENGTHS : CU_SEQLENS;
  int64_t sum = 0;
  for (int64_t i = which == CU_SEQLENS; i < (int64_t)json_array_size(lists[which]) && sum <= tokens; i++) {
    int64_t length;
    const double start = which == CU_SEQLENS ? number_at(lists[which], i - 1) : 0;
    if (!check_length(number_at(lists[which], i) - start, NULL, &length, error))
      return complain(error, "in \"%s\", %s", COMPANION_KEYS[which], error->message);
    append(lengths, length);
    sum += length;
  }
  if (sum == real_tokens) return true;
  if (sum != tokens)
    return complain(error, "\"%s\" does not add up to the record's %" PRId64 " tokens", COMPANION_KEYS[which],
                    real_tokens);
  for (int64_t i = 0, token = 0; i < lengths->count; i++)
    for (const int64_t end = token + lengths->values[i]; token < end; token++)
      lengths->values[i] -= number_at(lists[MASK], token) == 0;
  return true;
}

/* A document starts where the mask changes from one number to another, or the positions start again. */
static void split_by_tokens(const json_t *mask, const json_t *positions, int64_t tokens,
                            length_list *lengths) {
  append(lengths, 0);
  for (int64_t i = 0, first = -1; i < tokens; i++) {
    if (mask && number_at(mask, i) == 0) continue;
    if (first < 0) {
      first = i;
    } else if ((mask && number_at(mask, i) != number_at(mask, first)) ||
               (positions && number_at(positions, i) <= number_at(positions, first))) {
      append(lengths, 0);
      first = i;
    }
    lengths->values[lengths->count - 1]++;
  }
}

static bool split_tokens(json_t *record, const char *column, int64_t tokens, length_list *lengths,
                         dcp_error *error) {
  const json_t *lists[COMPANIONS];
  for (int c = 0; c < COMPANIONS; c++) {
    const key_name key = companion_key(column, c);
    lists[c] = list_of_numbers(record, key.text);
    if (lists[c] && c <= POSITIONS && (int64_t)json_array_size(lists[c]) != tokens)
      return complain(error, "\"%s\" has %zu values for %" PRId64 " tokens", key.text,
                      json_array_size(lists[c]), tokens);
  }
  int64_t real_tokens = tokens;
  for (int64_t i = 0; lists[MASK] && i < tokens; i++) real_tokens -= number_at(lists[MASK], i) == 0;
  if (lists[SEQ_LENGTHS] || lists[CU_SEQLENS])
    return split_as_stated(lists, tokens, real_tokens, lengths, error);
  split_by_tokens(lists[MASK], lists[POSITIONS], tokens, lengths);
  return true;
}

static bool complain_of_keys(json_t *record, const char *column, dcp_error *error) {
  static const char *const EXPECTED[] = {"sequences", "length", "input_ids", NULL};
  const char *key;
  json_t *value;
  name_list keys = {""};
  json_object_foreach(record, key, value) {
    list_name(&keys, key);
    dcp_error hint = {""};
    dcp_find_name(EXPECTED, key, strlen(key), "key", &hint);
    if (!column && strstr(hint.message, "did you mean")) return complain(error, "%s", hint.message);
  }
  const char *known = keys.text[0] ? keys.text : "none";
  if (column) return complain(error, "there is no key \"%.40s\"; the record has %s", column, known);
  return complain(
      error,
      "expected \"length\", \"input_ids\" or \"sequences\", or name the key with --column; the record "
      "has %s. dcp estimate can tokenize text",
      known);
}

static int64_t sum_of(const length_list *lengths) {
  int64_t sum = 0;
  for (int64_t i = 0; i < lengths->count; i++) sum += lengths->values[i];
  return sum;
}

bool read_sample(json_t *record, const char *column, length_list *lengths, dcp_error *error) {
  const char *key, *found = NULL;
  json_t *value;
  int64_t stated = 0;
  lengths->count = 0;
  /* A list of tokens comes first. A length beside it may count its padding or not. */
  for (int lists = 1; lists >= 0; lists--) json_object_foreach(record, key, value) {
      if (!holds_length(key, column) || json_is_array(value) != lists) continue;
      int64_t own = (int64_t)json_array_size(value);
      if (lists && (json_is_array(json_array_get(value, 0)) || (strstr(key, "len") && !strstr(key, "ids"))))
        return complain(error, "\"%.40s\" holds several sequences; write one in each record", key);
      if (!lists && !json_length(value, &own, error))
        return complain(error, "\"%.40s\": %s", key, error->message);
      if (found && own != stated && own != sum_of(lengths))
        return complain(error, "both \"%.40s\" and \"%.40s\" could be the length; choose with --column",
                        found, key);
      if (found) continue;
      found = key;
      stated = own;
      if (!lists) append(lengths, own);
      if (lists && !split_tokens(record, column, own, lengths, error)) return false;
    }
  return found || complain_of_keys(record, column, error);
}
