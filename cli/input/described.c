#include "input/described.h"

#include "core/names.h"
#include "input/field.h"
#include <math.h>

static bool known_keys(json_t *object, const char *const *names, dcp_error *error) {
  const char *key;
  json_t *value;
  json_object_foreach(object, key, value) {
    if (dcp_find_name(names, key, strlen(key), "key", error) < 0) return false;
  }
  return true;
}

static bool read_slice(const json_t *list, dcp_slice *slice) {
  int64_t bounds[6];
  for (size_t i = 0; i < 6; i++) {
    const json_t *value = json_array_get(list, i);
    const double number = json_number_value(value);
    if (i >= 4 && json_is_null(value))
      bounds[i] = i == 4 ? -DCP_UNBOUNDED : DCP_UNBOUNDED;
    else if (json_is_number(value) && number == floor(number))
      bounds[i] = (int64_t)fmax(fmin(number, 1e18), -1e18);
    else
      return false;
  }
  *slice = (dcp_slice){bounds[0], bounds[1], bounds[2], bounds[3], bounds[4], bounds[5]};
  return json_array_size(list) == 6;
}

static bool add_slices(dcp_batch *batch, int64_t length, const json_t *list, dcp_error *error) {
  const int64_t count = (int64_t)json_array_size(list), sequence = dcp_batch_sequences(batch);
  if (!json_is_array(list))
    return complain(error, "sequence %" PRId64 ": \"slices\" must be a list", sequence);
  dcp_slice *slices = allocate(count, sizeof *slices);
  bool good = true;
  for (int64_t i = 0; good && i < count; i++)
    good = read_slice(json_array_get(list, (size_t)i), &slices[i]) ||
           complain(error,
                    "sequence %" PRId64 ", slice %" PRId64
                    ": expected [q0, q1, k0, k1, lo, hi] in whole numbers; lo and hi may be null",
                    sequence, i);
  good = good && dcp_batch_add_slices(batch, length, slices, count, error) == DCP_OK;
  free(slices);
  return good;
}

static bool add_sequence(dcp_batch *batch, json_t *sequence, const char *mask, dcp_error *error) {
  static const char *const KEYS[] = {"length", "mask", "slices", NULL};
  const json_t *own = json_object_get(sequence, "mask"), *slices = json_object_get(sequence, "slices");
  const json_t *size = json_is_object(sequence) ? json_object_get(sequence, "length") : sequence;
  if (json_is_null(own)) own = NULL;
  if (json_is_null(slices)) slices = NULL;
  int64_t length = 0;
  error->message[0] = '\0';
  bool good = known_keys(sequence, KEYS, error) && (size || complain(error, "it has no \"length\"")) &&
              json_length(size, &length, error);
  const char *name = own ? json_string_value(own) : mask;
  if (good && own && (slices || !name || strlen(name) != json_string_length(own)))
    good = complain(error, slices ? "it has both \"mask\" and \"slices\"; keep one"
                                  : "\"mask\" must be a name, such as \"causal\"");
  if (good && slices) return add_slices(batch, length, slices, error);
  if (good && dcp_batch_add(batch, length, name, error) == DCP_OK) return true;
  return strncmp(error->message, "sequence ", strlen("sequence ")) != 0 &&
         complain(error, "sequence %" PRId64 ": %s", dcp_batch_sequences(batch), error->message);
}

bool add_described(dcp_batch *batch, json_t *object, const char *mask, dcp_error *error) {
  static const char *const KEYS[] = {"sequences", NULL};
  const json_t *sequences = json_object_get(object, "sequences");
  if (!known_keys(object, KEYS, error)) return false;
  if (!json_is_array(sequences)) return complain(error, "\"sequences\" must be a list");
  for (size_t i = 0; i < json_array_size(sequences); i++)
    if (!add_sequence(batch, json_array_get(sequences, i), mask, error)) return false;
  return true;
}
