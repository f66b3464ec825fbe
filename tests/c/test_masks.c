#include "support/unit.h"

typedef bool (*rule)(const void *about, int64_t q, int64_t k);

/* Checks the first sequence: each pair is in one slice if the rule has it, and in none otherwise. */
static void assert_mask(dcp_batch *batch, int64_t n, rule sees, const void *about) {
  int64_t count, pairs = 0;
  const dcp_slice *slices = dcp_batch_slices(batch, 0, &count);
  assert_int_equal(dcp_batch_length(batch, 0), n);
  for (int64_t q = 0; q < n; q++)
    for (int64_t k = 0; k < n; k++) {
      int times = 0;
      for (int64_t i = 0; i < count; i++) {
        const dcp_slice *s = &slices[i];
        times += q >= s->q0 && q < s->q1 && k >= s->k0 && k < s->k1 && k - q >= s->lo && k - q <= s->hi;
      }
      if (times != sees(about, q, k))
        fail_msg("query %" PRId64 " and key %" PRId64 " of %" PRId64 " are in %d slices", q, k, n, times);
      pairs += times;
    }
  assert_int_equal(dcp_batch_pairs(batch), pairs);
}

static bool in_matrix(const void *about, int64_t q, int64_t k) {
  const scenario *s = about;
  return s->sees[0][q * s->first_token[1] + k];
}

TEST(overlapping_slices_count_each_pair_once) {
  for (uint64_t seed = 0; seed < 400; seed++) {
    scenario s;
    begin_scenario(&s, seed, 1);
    add_random_sequence(&s, draw(&s, 0, 40));
    assert_mask(s.batch, s.first_token[1], in_matrix, &s);
    end_scenario(&s);
  }
}

static const char *const NAMED[] = {"causal",
                                    "full",
                                    "window:size=5",
                                    "lambda:sink_tokens=3,window=7",
                                    "prefix_lm:prefix=9",
                                    "chunked:size=6",
                                    "shared_question",
                                    "causal_blockwise:block_tokens=4"};

static bool in_named(const void *about, int64_t q, int64_t k) {
  const int64_t kind = ((const int64_t *)about)[0], n = ((const int64_t *)about)[1], question = n / 5,
                each = (n - question) / 4;
  const int64_t answer = question + (each ? dcp_min((q - question) / each, 3) * each : 0);
  const bool besides_causal[] = {true,
                                 true,
                                 q - k < 5,
                                 k < 3 || q - k < 7,
                                 true,
                                 q / 6 == k / 6,
                                 k < question || k >= answer,
                                 k < 4 || q - k <= 8 || q / 4 == (n - 1) / 4};
  return kind == 1 || (kind == 4 && q < 9 && k < 9) || (k <= q && besides_causal[kind]);
}

TEST(named_masks_follow_their_definitions) {
  for (int64_t kind = 0; kind < DCP_COUNT(NAMED); kind++)
    for (int64_t n = 0; n < 45; n++) {
      scenario s;
      begin_scenario(&s, 0, 1);
      MUST(dcp_batch_add(s.batch, n, NAMED[kind], NULL));
      assert_mask(s.batch, n, in_named, (int64_t[]){kind, n});
      end_scenario(&s);
    }
}

enum { PARTS = 7, MOST_TOKENS = 6 * PARTS };

typedef struct segments {
  int64_t kind, tokens[PARTS], parents[PARTS], segment_of[MOST_TOKENS], sinks, window, tests;
  int64_t ranges[MOST_TOKENS][3][2];
  uint8_t bitmap[MOST_TOKENS * MOST_TOKENS];
  int64_t length, block;
} segments;

static bool in_built(const void *about, int64_t q, int64_t k) {
  const segments *g = about;
  int64_t mine = g->segment_of[q];
  const int64_t theirs = g->segment_of[k];
  bool seen = false;
  switch (g->kind) {
  case 0: return k <= q && (theirs == 0 || theirs == mine);
  case 1: return k <= q && (theirs < g->sinks || mine - theirs <= g->window || mine >= PARTS - g->tests);
  case 2:
    while (mine > theirs) mine = g->parents[mine];
    return k <= q && mine == theirs;
  case 3:
    for (int i = 0; i < 3; i++) seen |= k >= g->ranges[q][i][0] && k < g->ranges[q][i][1];
    return seen;
  default:
    return g->bitmap[q / g->block * dcp_ceil_div(g->length, g->block) + k / g->block] &&
           (g->kind == 4 || k <= q);
  }
}

static void draw_segments(scenario *s, segments *g) {
  for (int64_t i = 0; i < PARTS; i++) {
    g->tokens[i] = draw(s, 0, 6);
    g->parents[i] = draw(s, -1, i - 1);
    for (int64_t t = 0; t < g->tokens[i]; t++) g->segment_of[g->length++] = i;
  }
  for (int64_t q = 0; q < g->length; q++)
    for (int i = 0; i < 3; i++) {
      const bool follows = q > 0 && draw(s, 0, 3); /* as a band or a rectangle does */
      g->ranges[q][i][0] =
          follows ? dcp_min(g->ranges[q - 1][i][0] + i % 2, g->length) : draw(s, 0, g->length);
      g->ranges[q][i][1] = follows
                               ? dcp_clamp(g->ranges[q - 1][i][1] + (i > 0), g->ranges[q][i][0], g->length)
                               : draw(s, g->ranges[q][i][0], g->length);
    }
  for (int64_t i = 0; i < DCP_COUNT(g->bitmap); i++) g->bitmap[i] = (uint8_t)draw(s, 0, 2);
  g->sinks = draw(s, 0, 2);
  g->window = draw(s, 0, 3);
  g->tests = draw(s, 0, 2);
  g->block = draw(s, 1, 9);
}

TEST(builders_follow_their_definitions) {
  for (uint64_t seed = 0; seed < 600; seed++) {
    scenario s;
    segments g = {.kind = (int64_t)seed % 6};
    begin_scenario(&s, seed, 1);
    draw_segments(&s, &g);
    if (g.kind == 0) MUST(dcp_batch_add_shared_question(s.batch, g.tokens[0], g.tokens + 1, PARTS - 1, NULL));
    if (g.kind == 1)
      MUST(dcp_batch_add_blockwise(s.batch, g.tokens, PARTS, g.sinks, g.window, g.tests, NULL));
    if (g.kind == 2) MUST(dcp_batch_add_prefix_tree(s.batch, g.tokens, g.parents, PARTS, NULL));
    if (g.kind == 3) MUST(dcp_batch_add_ranges(s.batch, g.length, &g.ranges[0][0][0], 3, NULL));
    if (g.kind >= 4)
      MUST(dcp_batch_add_block_sparse(s.batch, g.length, g.block, g.bitmap, g.kind == 5, NULL));
    assert_mask(s.batch, g.length, in_built, &g);
    end_scenario(&s);
  }
}

TEST(a_bad_slice_is_named_and_leaves_the_batch_alone) {
  const dcp_slice bad[] = {{0, 11, 0, 5, 0, 0},
                           {4, 2, 0, 5, 0, 0},
                           {0, 5, -1, 5, 0, 0},
                           {0, 5, 0, 5, 1, 0},
                           {0, 5, 0, INT64_MAX, 0, 0}};
  scenario s;
  dcp_error error;
  begin_scenario(&s, 0, 1);
  add_causal(&s, 3);
  for (int i = 0; i < DCP_COUNT(bad); i++) {
    assert_int_equal(
        dcp_batch_add_slices(s.batch, 10, (dcp_slice[]){{0, 10, 0, 10, 0, 0}, bad[i]}, 2, &error),
        DCP_ERR_ARGUMENT);
    assert_mentions(error, "sequence 1, slice 1");
  }
  assert_int_equal(dcp_batch_sequences(s.batch), 1);
  assert_int_equal(dcp_batch_pairs(s.batch), 6);
  end_scenario(&s);
}

TEST(a_bad_mask_or_size_says_what_is_wrong) {
  const char *const cases[][2] = {{"casual", "did you mean 'causal'"}, {"window", "needs size"},
                                  {"window:size=0", "from 1"},         {"lambda:windw=3", "'window'"},
                                  {"full:a=1", "no parameters"},       {"chunked:size=2,size=3", "twice"}};
  scenario s;
  dcp_error error;
  begin_scenario(&s, 0, 1);
  for (int i = 0; i < DCP_COUNT(cases); i++) {
    assert_int_equal(dcp_batch_add(s.batch, 10, cases[i][0], &error), DCP_ERR_ARGUMENT);
    assert_mentions(error, cases[i][1]);
  }
  assert_int_equal(dcp_batch_add(s.batch, -1, NULL, &error), DCP_ERR_ARGUMENT);
  assert_int_equal(dcp_batch_add(s.batch, DCP_MAX_TOKENS + 1, NULL, &error), DCP_ERR_LIMIT);
  assert_int_equal(dcp_batch_add(s.batch, DCP_MAX_TOKENS, "chunked:size=2", &error), DCP_ERR_LIMIT);
  assert_int_equal(dcp_batch_add_prefix_tree(s.batch, (int64_t[]){1, 1}, (int64_t[]){1, 0}, 2, &error),
                   DCP_ERR_ARGUMENT);
  end_scenario(&s);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(overlapping_slices_count_each_pair_once),
      cmocka_unit_test(named_masks_follow_their_definitions),
      cmocka_unit_test(builders_follow_their_definitions),
      cmocka_unit_test(a_bad_slice_is_named_and_leaves_the_batch_alone),
      cmocka_unit_test(a_bad_mask_or_size_says_what_is_wrong),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
