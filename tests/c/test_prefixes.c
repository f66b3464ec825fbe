#include "core/random.h"
#include "support/unit.h"

enum { MAX_ROWS = 7, MAX_LENGTH = 12, MAX_TOKENS = MAX_ROWS * MAX_LENGTH };

typedef struct rows {
  int64_t count, tokens, lengths[MAX_ROWS], keys[MAX_TOKENS], position[MAX_TOKENS];
} rows;

/* Few different keys, so that rows share much, to any depth. Some rows are empty or equal. */
static rows draw_rows(uint64_t seed) {
  rows r = {.count = (int64_t)(dcp_mix(seed) % (MAX_ROWS + 1))};
  for (int64_t row = 0; row < r.count; row++) {
    r.lengths[row] = (int64_t)(dcp_mix(1000 * seed + (uint64_t)row + 1) % (MAX_LENGTH + 1));
    for (int64_t i = 0; i < r.lengths[row]; i++, r.tokens++) {
      r.keys[r.tokens] = dcp_mix(1000 * seed + (uint64_t)r.tokens + 100) % 5 == 0 ? INT64_MIN : 0;
      r.position[r.tokens] = i;
    }
  }
  return r;
}

static bool same_prefix(const rows *r, int64_t a, int64_t b) {
  const int64_t before = r->position[a];
  return before == r->position[b] &&
         memcmp(r->keys + a - before, r->keys + b - before, (size_t)(before + 1) * sizeof *r->keys) == 0;
}

TEST(tokens_are_merged_only_with_equal_prefixes_and_at_the_finest_grain_always) {
  for (uint64_t seed = 0; seed < 600; seed++) {
    const rows r = draw_rows(seed);
    const int64_t min_tokens = 1 + (int64_t)(seed % 3);
    dcp_prefixes *p;
    int64_t count;
    assert_int_equal(dcp_prefixes_create(r.keys, r.lengths, r.count, min_tokens, &p, NULL), DCP_OK);
    const int64_t *indices = dcp_prefixes_indices(p, &count);
    assert_int_equal(count, r.tokens);
    for (int64_t a = 0; a < count; a++)
      for (int64_t b = 0; b < a; b++)
        if (indices[a] == indices[b] ? !same_prefix(&r, a, b) : min_tokens == 1 && same_prefix(&r, a, b))
          fail_msg("seed %" PRIu64 ": tokens %" PRId64 " and %" PRId64, seed, a, b);
    dcp_prefixes_destroy(p);
  }
}

/* Counts how often each pair of the merged batch is in a slice. */
static void count_pairs(const dcp_batch *batch, int times[MAX_TOKENS][MAX_TOKENS]) {
  for (int64_t s = 0, first = 0, count; s < dcp_batch_sequences(batch);
       first += dcp_batch_length(batch, s++)) {
    const dcp_slice *slices = dcp_batch_slices(batch, s, &count);
    for (const dcp_slice *x = slices; x < slices + count; x++)
      for (int64_t q = x->q0; q < x->q1; q++)
        for (int64_t k = x->k0; k < x->k1; k++)
          times[first + q][first + k] += k - q >= x->lo && k - q <= x->hi;
  }
}

TEST(a_token_sees_what_it_would_in_its_own_row) {
  for (uint64_t seed = 0; seed < 600; seed++) {
    const rows r = draw_rows(seed);
    const int64_t window = (int64_t)(seed % 7);
    int times[MAX_TOKENS][MAX_TOKENS] = {{0}}, wanted[MAX_TOKENS][MAX_TOKENS] = {{0}};
    dcp_prefixes *p;
    dcp_batch *batch;
    int64_t count;
    assert_int_equal(dcp_prefixes_create(r.keys, r.lengths, r.count, 1 + (int64_t)(seed % 3), &p, NULL),
                     DCP_OK);
    assert_int_equal(dcp_batch_create(&batch, NULL), DCP_OK);
    const dcp_segment *segments = dcp_prefixes_segments(p, &count);
    for (int64_t i = 0; i < count; i++)
      if (segments[i].parent < 0) assert_int_equal(dcp_batch_add_prefixes(batch, p, i, window, NULL), DCP_OK);
    count_pairs(batch, times);
    const int64_t *indices = dcp_prefixes_indices(p, &count);
    for (int64_t q = 0; q < count; q++)
      for (int64_t back = 0; back <= r.position[q] && (window == 0 || back < window); back++)
        wanted[indices[q]][indices[q - back]] = 1;
    if (memcmp(times, wanted, sizeof times) != 0) fail_msg("seed %" PRIu64, seed);
    dcp_batch_destroy(batch);
    dcp_prefixes_destroy(p);
  }
}

TEST(a_short_prefix_is_not_shared) {
  const int64_t keys[] = {1, 2, 3, 4, 1, 9, 1, 2, 3, 5}, lengths[] = {4, 2, 4};
  const dcp_segment wanted[] = {{0, 0, 3, -1}, {0, 3, 1, 0}, {2, 3, 1, 0}, {1, 0, 2, -1}};
  dcp_prefixes *p;
  int64_t count;
  assert_int_equal(dcp_prefixes_create(keys, lengths, 3, 2, &p, NULL), DCP_OK);
  const dcp_segment *segments = dcp_prefixes_segments(p, &count);
  assert_int_equal(count, 4);
  assert_memory_equal(segments, wanted, sizeof wanted);
  dcp_prefixes_destroy(p);
}

TEST(bad_rows_are_named) {
  const int64_t keys[] = {0};
  dcp_prefixes *p;
  dcp_error error;
  assert_int_equal(dcp_prefixes_create(keys, (int64_t[]){1, -2}, 2, 1, &p, &error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "row 1 has the length -2");
  assert_int_equal(dcp_prefixes_create(keys, (int64_t[]){1, INT64_MAX}, 2, 1, &p, &error), DCP_ERR_LIMIT);
  assert_int_equal(dcp_prefixes_create(keys, (int64_t[]){1}, 1, 0, &p, &error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "min_tokens");
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(tokens_are_merged_only_with_equal_prefixes_and_at_the_finest_grain_always),
      cmocka_unit_test(a_token_sees_what_it_would_in_its_own_row),
      cmocka_unit_test(a_short_prefix_is_not_shared),
      cmocka_unit_test(bad_rows_are_named),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
