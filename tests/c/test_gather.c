/* Gathers on random forests and layouts, against a table of each token's predecessor. */
#include "core/random.h"
#include "support/unit.h"
#include <dcp/gather.h>
#include <pthread.h>

enum { DEVICES = 3, SEQUENCES = 3, MAX_LENGTH = 14, TOKENS = SEQUENCES * MAX_LENGTH, ROWS = 1024, WIDTH = 2 };

/* Tokens are numbered from 1, so that 0 can stand for none. */
typedef struct forest {
  dcp_batch *batch;
  dcp_branch branches[TOKENS];
  int64_t branch_count;
  int before[TOKENS + 1];
} forest;

typedef struct held {
  dcp_layout *layout;
  int tokens[DEVICES][TOKENS], counts[DEVICES];
} held;

typedef struct end {
  const dcp_gather *gather;
  dcp_transport *transport;
  int64_t width;
  float input[TOKENS][WIDTH], result[ROWS][WIDTH], gradient[TOKENS][WIDTH];
  dcp_status status;
  dcp_error error;
} end;

static int number_of(int64_t sequence, int64_t token) { return (int)(sequence * MAX_LENGTH + token + 1); }

static forest draw_forest(dcp_random *random) {
  forest f = {0};
  assert_int_equal(dcp_batch_create(&f.batch, NULL), DCP_OK);
  for (int64_t s = 0; s < SEQUENCES; s++) {
    const int64_t length = dcp_random_below(random, MAX_LENGTH + 1);
    assert_int_equal(dcp_batch_add(f.batch, length, NULL, NULL), DCP_OK);
    for (int64_t t = length - 1; t >= 0; t--) {
      int64_t parent = t - 1;
      if (dcp_random_below(random, 4) == 0) {
        parent = dcp_random_below(random, t + 1) - 1;
        f.branches[f.branch_count++] = (dcp_branch){s, t, parent};
      }
      f.before[number_of(s, t)] = parent < 0 ? 0 : number_of(s, parent);
    }
  }
  return f;
}

static held draw_layout(dcp_random *random, const dcp_batch *batch) {
  held h = {0};
  dcp_span spans[TOKENS];
  int64_t count = 0;
  int32_t device = 0;
  for (int32_t s = 0; s < SEQUENCES; s++)
    for (int64_t t = 0; t < dcp_batch_length(batch, s); t++) {
      if (dcp_random_below(random, 3) == 0) device = (int32_t)dcp_random_below(random, DEVICES);
      spans[count++] = (dcp_span){.start = t, .end = t + 1, .sequence = s, .device = device};
      h.tokens[device][h.counts[device]++] = number_of(s, t);
    }
  assert_int_equal(dcp_layout_create(batch, DEVICES, spans, count, &h.layout, NULL), DCP_OK);
  return h;
}

/* The result serves as its own gradient. */
static void *run_end(void *argument) {
  end *e = argument;
  e->status =
      dcp_gather_forward(e->gather, e->transport, DCP_FP32, e->width, e->input, e->result, 60, &e->error);
  if (e->status == DCP_OK)
    e->status = dcp_gather_backward(e->gather, e->transport, DCP_FP32, e->width, e->result, e->gradient, 60,
                                    &e->error);
  return NULL;
}

/* A token's row holds its number and the negative of that. */
static void run_ends(end *ends, const dcp_gather *gather, const held *h, int64_t last_width) {
  dcp_transport *transports[DEVICES];
  pthread_t threads[DEVICES];
  assert_int_equal(dcp_transport_threads_create(DEVICES, transports, NULL), DCP_OK);
  memset(ends, 0xff, DEVICES * sizeof *ends);
  for (int d = 0; d < DEVICES; d++) {
    assert_in_range(dcp_gather_rows(gather, d), 0, ROWS);
    ends[d].gather = gather;
    ends[d].transport = transports[d];
    ends[d].width = d == DEVICES - 1 ? last_width : WIDTH;
    for (int row = 0; row < h->counts[d]; row++) {
      ends[d].input[row][0] = (float)h->tokens[d][row];
      ends[d].input[row][1] = -(float)h->tokens[d][row];
    }
  }
  for (int d = 0; d < DEVICES; d++) assert_int_equal(pthread_create(&threads[d], NULL, run_end, &ends[d]), 0);
  for (int d = 0; d < DEVICES; d++) pthread_join(threads[d], NULL);
  for (int d = 0; d < DEVICES; d++) dcp_transport_destroy(transports[d]);
}

static void run_and_check_gradients(end *ends, const dcp_gather *gather, const held *h) {
  int copies[TOKENS + 1] = {0};
  run_ends(ends, gather, h, WIDTH);
  for (int d = 0; d < DEVICES; d++) {
    assert_int_equal(ends[d].status, DCP_OK);
    for (int64_t row = 0; row < dcp_gather_rows(gather, d); row++) {
      assert_true(ends[d].result[row][1] == -ends[d].result[row][0]);
      copies[(int)ends[d].result[row][0]]++;
    }
  }
  for (int d = 0; d < DEVICES; d++)
    for (int row = 0; row < h->counts[d]; row++)
      assert_int_equal((int)-ends[d].gradient[row][1], h->tokens[d][row] * copies[h->tokens[d][row]]);
}

static int ways_on(const forest *f, int token, int64_t reach) {
  int ways = 0;
  for (int next = 1; next <= TOKENS && reach > 0; next++)
    if (f->before[next] == token) ways += ways_on(f, next, reach - 1);
  return ways ? ways : 1;
}

static bool is_last(const forest *f, int token) {
  for (int next = 1; next <= TOKENS; next++)
    if (f->before[next] == token) return false;
  return true;
}

/* Checks the rows after a token's, and returns the last token among them, which tells the ways apart. */
static int check_way(const forest *f, float (*rows)[WIDTH], int64_t reach) {
  int last = (int)rows[0][0];
  for (int64_t i = 1; i <= reach; i++) {
    const int token = (int)rows[i][0];
    assert_true(token ? f->before[token] == (int)rows[i - 1][0] && rows[i - 1][0] > 0 : is_last(f, last));
    if (token) last = token;
  }
  return last;
}

static void check_neighbours(uint64_t seed, bool is_next) {
  static end ends[DEVICES];
  dcp_random random = {seed};
  const forest f = draw_forest(&random);
  const held h = draw_layout(&random, f.batch);
  const int64_t reach = dcp_random_below(&random, 6);
  dcp_gather *gather;
  assert_int_equal((is_next ? dcp_gather_next : dcp_gather_previous)(h.layout, f.branches, f.branch_count,
                                                                     reach, &gather, NULL),
                   DCP_OK);
  run_and_check_gradients(ends, gather, &h);
  int entries[TOKENS + 1] = {0};
  bool is_seen[TOKENS + 1][TOKENS + 1] = {0};
  int64_t count;
  const dcp_gather_copy *own = dcp_gather_tokens(gather, &count);
  for (int64_t i = 0; i < count; i++)
    for (int64_t row = 0; row < own[i].rows; row++) {
      float(*rows)[WIDTH] = &ends[own[i].target].result[own[i].result_row + row];
      const int token = h.tokens[own[i].source][own[i].input_row + row];
      assert_int_equal((int)rows[0][0], token);
      for (int64_t back = 1; back <= reach && !is_next; back++)
        assert_int_equal((int)rows[-back][0], f.before[(int)rows[1 - back][0]]);
      const int way = is_next ? check_way(&f, rows, reach) : 0;
      if (is_seen[token][way]) fail_msg("seed %d: token %d has one way twice", (int)seed, token);
      is_seen[token][way] = true;
      entries[token]++;
    }
  for (int d = 0; d < DEVICES; d++)
    for (const int *token = h.tokens[d]; token < h.tokens[d] + h.counts[d]; token++)
      assert_int_equal(entries[*token], is_next ? ways_on(&f, *token, reach) : 1);
  dcp_gather_destroy(gather);
  dcp_layout_destroy(h.layout);
  dcp_batch_destroy(f.batch);
}

TEST(each_token_gets_those_before_it_in_its_document) {
  for (uint64_t seed = 0; seed < 60; seed++) check_neighbours(seed, false);
}

TEST(each_token_gets_every_way_on_once) {
  for (uint64_t seed = 0; seed < 60; seed++) check_neighbours(seed, true);
}

TEST(a_move_gives_the_other_layouts_tokens) {
  static end ends[DEVICES];
  for (uint64_t seed = 0; seed < 20; seed++) {
    dcp_random random = {seed};
    const forest f = draw_forest(&random);
    const held from = draw_layout(&random, f.batch), to = draw_layout(&random, f.batch);
    dcp_gather *gather;
    assert_int_equal(dcp_gather_move(from.layout, to.layout, &gather, NULL), DCP_OK);
    run_and_check_gradients(ends, gather, &from);
    for (int d = 0; d < DEVICES; d++) {
      assert_int_equal(dcp_gather_rows(gather, d), to.counts[d]);
      for (int row = 0; row < to.counts[d]; row++)
        assert_int_equal((int)ends[d].result[row][0], to.tokens[d][row]);
    }
    dcp_gather_destroy(gather);
    dcp_layout_destroy(from.layout);
    dcp_layout_destroy(to.layout);
    dcp_batch_destroy(f.batch);
  }
}

static dcp_layout *whole_on_device_0(int64_t length, int32_t devices) {
  dcp_batch *batch;
  dcp_layout *layout;
  assert_int_equal(dcp_batch_create(&batch, NULL), DCP_OK);
  assert_int_equal(dcp_batch_add(batch, length, NULL, NULL), DCP_OK);
  assert_int_equal(dcp_layout_create(batch, devices, &(dcp_span){.end = length}, 1, &layout, NULL), DCP_OK);
  dcp_batch_destroy(batch);
  return layout;
}

TEST(bad_input_says_what_is_wrong) {
  dcp_layout *layout = whole_on_device_0(5, DEVICES), *longer = whole_on_device_0(6, DEVICES);
  const struct {
    dcp_branch branches[2];
    const char *words;
  } cases[] = {{{{0, 1, 0}, {1, 0, -1}}, "branch 1: the layout has no token 0 in sequence 1"},
               {{{0, 5, 0}}, "no token 5"},
               {{{0, 2, 2}}, "must be -1 or a token before 2"},
               {{{0, 3, 0}, {0, 3, 1}}, "two branches start at token 3"}};
  dcp_gather *gather;
  dcp_error error;
  for (int i = 0; i < DCP_COUNT(cases); i++) {
    assert_int_equal(dcp_gather_previous(layout, cases[i].branches, 2, 1, &gather, &error), DCP_ERR_ARGUMENT);
    assert_mentions(error, cases[i].words);
  }
  assert_int_equal(dcp_gather_next(layout, NULL, 0, -1, &gather, &error), DCP_ERR_ARGUMENT);
  assert_int_equal(dcp_gather_next(layout, NULL, 0, INT64_MAX, &gather, &error), DCP_ERR_LIMIT);
  assert_int_equal(dcp_gather_move(layout, longer, &gather, &error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "5 tokens in one layout and 6 in the other");

  static end ends[DEVICES];
  assert_int_equal(dcp_gather_previous(layout, NULL, 0, 1, &gather, &error), DCP_OK);
  run_ends(ends, gather, &(held){0}, 1);
  for (int d = 0; d < DEVICES; d++) assert_mentions(ends[d].error, "another gather, pass, type or width");
  run_ends(ends, gather, &(held){0}, 0);
  assert_mentions(ends[0].error, "rank 2 has a bad argument");
  assert_mentions(ends[2].error, "width (0)");
  dcp_gather_destroy(gather);
  dcp_layout_destroy(layout);
  dcp_layout_destroy(longer);
}

TEST(one_device_needs_no_transport_and_sums_in_fp32) {
  enum { BRANCHES = 300 }; /* a sum of ones in bf16 would stop at 256 */
  dcp_layout *layout = whole_on_device_0(BRANCHES + 1, 1);
  dcp_branch branches[BRANCHES];
  for (int i = 0; i < BRANCHES; i++) branches[i] = (dcp_branch){0, i + 1, 0};
  dcp_gather *gather;
  assert_int_equal(dcp_gather_previous(layout, branches, BRANCHES, 1, &gather, NULL), DCP_OK);
  uint16_t ones[2 * (BRANCHES + 1)], sums[BRANCHES + 1];
  assert_int_equal(dcp_gather_rows(gather, 0), DCP_COUNT(ones));
  for (int i = 0; i < DCP_COUNT(ones); i++) dcp_from_fp32(DCP_BF16, &(float){1}, &ones[i], 1);
  assert_int_equal(dcp_gather_backward(gather, NULL, DCP_BF16, 1, ones, sums, 1, NULL), DCP_OK);
  float first;
  dcp_to_fp32(DCP_BF16, sums, &first, 1);
  assert_float_equal(first, BRANCHES + 1, 1);
  dcp_gather_destroy(gather);
  dcp_layout_destroy(layout);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(each_token_gets_those_before_it_in_its_document),
      cmocka_unit_test(each_token_gets_every_way_on_once),
      cmocka_unit_test(a_move_gives_the_other_layouts_tokens),
      cmocka_unit_test(bad_input_says_what_is_wrong),
      cmocka_unit_test(one_device_needs_no_transport_and_sums_in_fp32),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
