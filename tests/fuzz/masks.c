/* A length, and then a mask's name or its slices. What is accepted must have disjoint slices with the pairs
 * that the batch counts. */
#include "fuzz.h"

enum { MAX_COUNTED = 200, MAX_SLICES = 40 };

static bool holds(const dcp_slice *s, int64_t q, int64_t k) {
  return q >= s->q0 && q < s->q1 && k >= s->k0 && k < s->k1 && k - q >= s->lo && k - q <= s->hi;
}

/* `given` may be NULL. */
static void count_pairs(const dcp_batch *batch, const dcp_slice *given, int64_t given_count) {
  int64_t count, pairs = 0;
  const int64_t length = dcp_batch_length(batch, 0);
  const dcp_slice *slices = dcp_batch_slices(batch, 0, &count);
  for (int64_t i = 0; i < count; i++)
    EXPECT(slices[i].q0 >= 0 && slices[i].q1 <= length && slices[i].k0 >= 0 && slices[i].k1 <= length);
  if (length > MAX_COUNTED) return;
  for (int64_t pair = 0; pair < length * length; pair++) {
    int found = 0, wanted = 0;
    for (int64_t i = 0; i < count; i++) found += holds(&slices[i], pair / length, pair % length);
    for (int64_t i = 0; i < given_count; i++) wanted |= holds(&given[i], pair / length, pair % length);
    EXPECT(given ? found == wanted : found <= 1);
    pairs += found;
  }
  EXPECT(pairs == dcp_batch_pairs(batch));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size < 3) return 0;
  const int64_t length = (int64_t)(data[0] % 64) << (data[1] < 200 ? 0 : data[1] % 28);
  dcp_batch *batch;
  dcp_error error = {""};
  dcp_slice slices[MAX_SLICES];
  const bool named = data[2] >= 'a';
  const int64_t count = named ? 0 : smaller((int64_t)(size - 3) / 6, MAX_SLICES);
  for (int64_t i = 0; i < 6 * count; i++) {
    const int8_t value = (int8_t)data[3 + i];
    const int64_t bound = value == INT8_MAX ? DCP_UNBOUNDED : value == INT8_MIN ? INT64_MIN : value;
    memcpy((char *)slices + i * (int64_t)sizeof bound, &bound, sizeof bound);
  }
  char *name = strndup((const char *)data + 2, size - 2);
  EXPECT(dcp_batch_create(&batch, &error) == DCP_OK);
  if ((named ? dcp_batch_add(batch, length, name, &error)
             : dcp_batch_add_slices(batch, length, slices, count, &error)) == DCP_OK)
    count_pairs(batch, named ? NULL : slices, count);
  else
    EXPECT(error.message[0] && dcp_batch_sequences(batch) == 0);
  dcp_batch_destroy(batch);
  free(name);
  return 0;
}
