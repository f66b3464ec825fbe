#include "core/random.h"
#include "support/unit.h"

enum { MAX_ROWS = 96, MAX_LENGTH = 60, MAX_RANKS = 12 };

typedef struct step {
  dcp_step_rows rows;
  dcp_step_options options;
  dcp_step_info info;
  int64_t tokens[MAX_ROWS][MAX_LENGTH], keys[MAX_ROWS * MAX_LENGTH];
  int64_t lengths[MAX_ROWS], groups[MAX_ROWS], owners[MAX_ROWS];
  dcp_step_place places[MAX_ROWS];
} step;

static step s;

static void start(int64_t rows, int64_t ranks, int64_t max_tokens, int64_t batch_size) {
  dcp_step_rows_init(&s.rows, sizeof s.rows);
  dcp_step_options_init(&s.options, sizeof s.options);
  s.rows.count = s.rows.group_count = rows;
  s.rows.lengths = s.lengths;
  s.options.ranks = ranks;
  s.options.max_tokens = max_tokens;
  s.options.batch_size = batch_size;
  for (int64_t row = 0; row < rows; row++) s.groups[row] = row;
}

static void hash_rows(int64_t block_tokens) {
  s.rows.keys = s.keys;
  s.rows.block_tokens = block_tokens;
  for (int64_t row = 0, first = 0; row < s.rows.count; first += dcp_ceil_div(s.lengths[row++], block_tokens))
    assert_int_equal(dcp_block_keys(s.tokens[row], &s.lengths[row], 1, block_tokens, s.keys + first, NULL),
                     0);
}

/* Each row begins as an earlier one does, to any depth. Some are empty, equal, or a prefix of another. */
static void draw_rows(dcp_random *random) {
  for (int64_t row = 0; row < s.rows.count; row++) {
    const int64_t model = dcp_random_below(random, row + 1);
    const int64_t same = model < row ? dcp_min(s.lengths[model], dcp_random_below(random, MAX_LENGTH)) : 0;
    s.lengths[row] = dcp_min(MAX_LENGTH, same + dcp_max(0, dcp_random_below(random, 30) - 5));
    for (int64_t i = 0; i < s.lengths[row]; i++)
      s.tokens[row][i] = i < same ? s.tokens[model][i] : dcp_random_below(random, 3);
  }
}

/* What a pass would compute for the groups whose label is `wanted`. */
static int64_t computed(const int64_t *label, int64_t wanted) {
  static int64_t tokens[MAX_ROWS * MAX_LENGTH];
  int64_t lengths[MAX_ROWS], rows = 0, count = 0, total = 0;
  for (int64_t row = 0; row < s.rows.count; row++) {
    if (label[s.groups[row]] != wanted) continue;
    memcpy(tokens + count, s.tokens[row], (size_t)s.lengths[row] * sizeof *tokens);
    count += lengths[rows++] = s.lengths[row];
  }
  if (!s.rows.keys) return count;
  dcp_prefixes *p;
  assert_int_equal(dcp_prefixes_create(tokens, lengths, rows, s.rows.min_tokens, &p, NULL), DCP_OK);
  const dcp_segment *segments = dcp_prefixes_segments(p, &count);
  for (int64_t i = 0; i < count; i++) total += segments[i].tokens;
  dcp_prefixes_destroy(p);
  return total;
}

static dcp_status plan(dcp_error *error) {
  return dcp_step_plan(&s.rows, &s.options, s.places, &s.info, error);
}

/* Checks the budget and the counts, and returns the step's tokens. */
static int64_t check_bins(void) {
  const int64_t pools = s.options.ranks / s.info.pool_ranks;
  int64_t bin_of[MAX_ROWS] = {0}, total = 0;
  assert_int_equal(s.options.ranks % s.info.pool_ranks, 0);
  for (int64_t g = 0; g < s.rows.group_count; g++) {
    assert_in_range(s.places[g].pass, 0, s.info.passes - 1);
    assert_in_range(s.places[g].rank, 0, s.options.ranks - 1);
    bin_of[g] = s.places[g].pass * pools + s.places[g].rank / s.info.pool_ranks;
  }
  for (int64_t bin = 0; bin < s.info.passes * pools; bin++) {
    const int64_t tokens = computed(bin_of, bin);
    total += tokens;
    for (int64_t g = 0; g < s.rows.group_count; g++) {
      if (bin_of[g] != bin) continue;
      assert_in_range(s.places[g].pool_tokens, tokens, s.info.pool_ranks * s.options.max_tokens);
      if (s.rows.block_tokens == 1 || !s.rows.keys) assert_int_equal(s.places[g].pool_tokens, tokens);
    }
  }
  return total;
}

/* Checks the rules for calls, and returns whether any call is made in turns. */
static bool check_calls(void) {
  const int64_t ranks = s.options.ranks, size = s.options.batch_size, groups = s.rows.group_count;
  const int64_t calls = groups / (ranks * size);
  int64_t count[MAX_ROWS][MAX_RANKS] = {0}, pass[MAX_ROWS][MAX_RANKS] = {0}, last = -1;
  bool has_turns = false, was_turn = false;
  for (const dcp_step_place *p = s.places; p < s.places + groups; p++) {
    assert_in_range(p->call, 0, calls - 1);
    if (count[p->call][p->rank]++) assert_int_equal(pass[p->call][p->rank], p->pass);
    pass[p->call][p->rank] = p->pass;
  }
  for (int64_t call = 0; call < calls; call++) {
    int64_t low = INT64_MAX, high = 0;
    for (int64_t r = 0; r < ranks; r++) {
      assert_int_equal(count[call][r], size);
      low = dcp_min(low, pass[call][r]);
      high = dcp_max(high, pass[call][r]);
    }
    assert_true(low == last + 1 || (low == last && low == high && !was_turn));
    has_turns |= was_turn = low < high;
    last = high;
  }
  assert_int_equal(last + 1, s.info.passes);
  return has_turns;
}

TEST(counts_bound_what_a_pass_computes_and_are_exact_for_blocks_of_one) {
  for (uint64_t seed = 0; seed < 1500; seed++) {
    dcp_random random = {seed};
    const int64_t all[MAX_ROWS] = {0};
    int64_t tokens;
    start(dcp_random_below(&random, 40), 1, 1, 0);
    s.rows.min_tokens = 1 + dcp_random_below(&random, 6);
    draw_rows(&random);
    hash_rows(1 + (int64_t)(seed % 5));
    assert_int_equal(dcp_step_count(&s.rows, &tokens, NULL), DCP_OK);
    const int64_t exact = computed(all, 0), block = s.rows.block_tokens;
    assert_in_range(tokens, exact, exact + (block == 1 ? 0 : s.rows.count * (block + s.rows.min_tokens)));
  }
}

static void draw_step(uint64_t seed) {
  dcp_random random = {seed};
  const int64_t ranks = 1 + dcp_random_below(&random, MAX_RANKS), size = (int64_t)(seed % 4);
  const int64_t unit = size ? ranks * size : 1, groups = unit * dcp_random_below(&random, 1 + 48 / unit);
  const int64_t rows = seed % 3 || groups == 0 ? groups : dcp_random_below(&random, MAX_ROWS + 1);
  start(rows, ranks, 4 + dcp_random_below(&random, 100), size);
  draw_rows(&random);
  if (seed % 7) hash_rows(seed % 5 ? 1 : 4);
  s.rows.group_count = groups;
  if (rows != groups) s.rows.groups = s.groups;
  for (int64_t row = 0; s.rows.groups && row < rows; row++) s.groups[row] = dcp_random_below(&random, groups);
  for (int64_t g = 0; g < groups; g++) s.owners[g] = dcp_random_below(&random, ranks);
  if (dcp_random_below(&random, 2)) s.rows.owners = s.owners;
  const int64_t pool = 1 + dcp_random_below(&random, 4);
  if (ranks % pool == 0) s.options.pool_ranks = pool;
  s.options.passes = dcp_max(0, dcp_random_below(&random, 10) - 5);
  s.options.pair_cost = (double)dcp_random_below(&random, 2) / 10;
}

/* The most tokens, with nothing shared, among runs of so many groups in their given order. */
static int64_t largest_run(int64_t groups) {
  int64_t tokens[MAX_ROWS] = {0}, max = 0;
  for (int64_t row = 0; row < s.rows.count; row++)
    max = dcp_max(max, tokens[s.groups[row] / groups] += s.lengths[row]);
  return max;
}

TEST(plans_keep_the_budget_and_the_calls) {
  int planned = 0, with_turns = 0, refused = 0;
  for (uint64_t seed = 0; seed < 3000; seed++) {
    draw_step(seed);
    const int64_t size = s.options.batch_size,
                  pool = s.options.pool_ranks ? s.options.pool_ranks : s.options.ranks;
    const dcp_status status = plan(NULL);
    if (status != DCP_OK) {
      assert_int_equal(status, DCP_ERR_LIMIT);
      assert_int_equal(s.info.capacity, pool * s.options.max_tokens);
      assert_in_range(s.info.unfit_tokens, s.info.capacity + 1, largest_run(s.info.unfit_groups));
      refused++;
      continue;
    }
    check_bins();
    planned++;
    if (size && check_calls()) {
      assert_true(largest_run(pool * size) > pool * s.options.max_tokens);
      with_turns++;
    }
    if (!size) assert_true(s.info.passes >= s.options.passes);
    for (int64_t g = 0; !size && g < s.rows.group_count; g++)
      assert_int_equal(s.places[g].call, s.places[g].pass);
    dcp_step_place before[MAX_ROWS];
    memcpy(before, s.places, sizeof before);
    assert_int_equal(plan(NULL), DCP_OK);
    assert_memory_equal(before, s.places, sizeof before);
  }
  assert_true(planned > 2000 && with_turns > 100 && refused > 100);
}

TEST(the_default_budget_never_needs_turns) {
  for (uint64_t seed = 0; seed < 1000; seed++) {
    draw_step(seed);
    if (!s.options.batch_size) continue;
    s.options.max_tokens = dcp_max(1, largest_run(s.options.batch_size));
    assert_int_equal(plan(NULL), DCP_OK);
    assert_false(check_calls());
  }
}

/* Two ranks make two calls of two rows. Every way to do so without turns is tried. */
TEST(small_steps_come_close_to_the_best_of_all_arrangements) {
  int64_t ours = 0, best = 0, possible = 0, missed = 0;
  for (uint64_t seed = 0; seed < 300; seed++) {
    dcp_random random = {seed};
    start(8, 2, 25 + dcp_random_below(&random, 30), 2);
    draw_rows(&random);
    hash_rows(1);
    int64_t min = INT64_MAX, pass_of[8];
    for (unsigned mask = 0; mask < 128; mask++) {
      if (mask && __builtin_popcount(mask) != 4) continue;
      for (int row = 0; row < 8; row++) pass_of[row] = mask >> row & 1;
      const int64_t a = computed(pass_of, 0), b = computed(pass_of, 1);
      if (dcp_max(a, b) <= 2 * s.options.max_tokens) min = dcp_min(min, a + b);
    }
    if (min == INT64_MAX) continue;
    possible++;
    if (plan(NULL) != DCP_OK || check_calls()) {
      missed++;
      continue;
    }
    ours += check_bins();
    best += min;
  }
  print_message("%" PRId64 " tokens for %" PRId64 "; turns in %" PRId64 " of %" PRId64 "\n", ours, best,
                missed, possible);
  assert_true(possible > 150 && missed * 20 <= possible && ours * 100 <= best * 102);
}

TEST(shuffled_completions_meet_their_prompts) {
  for (int64_t size = 0; size <= 4; size += dcp_max(size, 1)) {
    start(64, 2, 90, size);
    for (int64_t row = 0; row < 64; row++) {
      s.lengths[row] = 45;
      for (int64_t i = 0; i < 45; i++) s.tokens[row][i] = i < 40 ? row % 8 : 8 + row;
    }
    hash_rows(1);
    assert_int_equal(plan(NULL), DCP_OK);
    assert_int_equal(check_bins(), 8 * (40 + 8 * 5));
    assert_int_equal(s.info.passes, 4);
  }
}

TEST(long_rows_are_spread_over_calls_and_else_take_turns) {
  start(8, 2, 30, 1);
  memcpy(s.lengths, (int64_t[]){50, 50, 50, 50, 10, 10, 10, 10}, 8 * sizeof(int64_t));
  assert_int_equal(plan(NULL), DCP_OK);
  assert_false(check_calls());
  s.options.max_tokens = 25;
  assert_int_equal(plan(NULL), DCP_OK);
  assert_true(check_calls());
  check_bins();
}

TEST(equal_rows_stay_with_their_owners) {
  for (int64_t size = 0; size <= 2; size++) {
    start(48, 12, 20, size);
    s.options.pool_ranks = 4;
    s.rows.owners = s.owners;
    for (int64_t row = 0; row < 48; row++) {
      s.lengths[row] = 10;
      s.owners[row] = row * 5 % 12;
    }
    s.options.max_tokens = size ? 20 : 40;
    assert_int_equal(plan(NULL), DCP_OK);
    for (int64_t row = 0; row < 48; row++) assert_int_equal(s.places[row].rank, s.owners[row]);
  }
}

TEST(passes_that_are_asked_for_are_even) {
  dcp_random random = {1};
  int64_t tokens[4][4] = {0};
  start(96, 4, 100000, 0);
  s.options.passes = 4;
  for (int64_t row = 0; row < 96; row++) s.lengths[row] = 1 + dcp_random_below(&random, 60);
  assert_int_equal(plan(NULL), DCP_OK);
  assert_int_equal(s.info.passes, 4);
  for (int64_t row = 0; row < 96; row++) tokens[s.places[row].pass][s.places[row].rank] += s.lengths[row];
  const int64_t mean = largest_run(96) / 16;
  for (int i = 0; i < 16; i++) assert_in_range(tokens[i / 4][i % 4], mean - 10, mean + 10);
}

TEST(pools_are_a_node_unless_a_row_needs_more) {
  start(96, 96, 10, 0);
  for (int64_t row = 0; row < 96; row++) s.lengths[row] = 10;
  assert_int_equal(plan(NULL), DCP_OK);
  assert_int_equal(s.info.pool_ranks, 8);
  s.lengths[0] = 500;
  assert_int_equal(plan(NULL), DCP_OK);
  assert_int_equal(s.info.pool_ranks, 96);
}

TEST(errors_give_the_numbers) {
  dcp_error error;
  start(4, 2, 10, 2);
  for (int64_t row = 0; row < 4; row++) s.lengths[row] = 11 + row;
  assert_int_equal(plan(&error), DCP_ERR_LIMIT);
  assert_mentions(error, "a micro-batch has 25 tokens, but 2 ranks with max_tokens=10 hold 20");
  s.lengths[1] = 21;
  assert_int_equal(plan(&error), DCP_ERR_LIMIT);
  assert_mentions(error, "raise max_tokens to 11");
  assert_int_equal(s.info.unfit_groups, 1);
  s.options.batch_size = 3;
  assert_int_equal(plan(&error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "the groups (4) must be a multiple");
  s.lengths[2] = -1;
  assert_int_equal(plan(&error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "lengths[2] (-1)");
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(counts_bound_what_a_pass_computes_and_are_exact_for_blocks_of_one),
      cmocka_unit_test(plans_keep_the_budget_and_the_calls),
      cmocka_unit_test(the_default_budget_never_needs_turns),
      cmocka_unit_test(small_steps_come_close_to_the_best_of_all_arrangements),
      cmocka_unit_test(shuffled_completions_meet_their_prompts),
      cmocka_unit_test(long_rows_are_spread_over_calls_and_else_take_turns),
      cmocka_unit_test(equal_rows_stay_with_their_owners),
      cmocka_unit_test(passes_that_are_asked_for_are_even),
      cmocka_unit_test(pools_are_a_node_unless_a_row_needs_more),
      cmocka_unit_test(errors_give_the_numbers),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
