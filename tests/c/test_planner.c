/* Plans at real sizes, which are verified and not run. */
#include "core/hash.h"
#include "plan/plan.h"
#include "plan/schedule/transfers.h"
#include "planner/hypergraph/graph.h"
#include "support/unit.h"

static const char *const MASKS[] = {"causal",          "lambda", "causal_blockwise",
                                    "shared_question", "full",   "chunked:size=200"};

/* A100s, and about `tokens` in sequences of very different lengths. */
static void begin_real(scenario *s, uint64_t seed, int32_t nodes, int32_t per_node, int64_t tokens,
                       const char *mask) {
  begin_scenario(s, seed, 1);
  dcp_operator_init(&s->op, sizeof s->op);
  dcp_cluster_init(&s->cluster, sizeof s->cluster);
  dcp_plan_options_init(&s->options, sizeof s->options);
  s->cluster.devices = nodes * per_node;
  s->cluster.devices_per_node = per_node;
  while (dcp_batch_tokens(s->batch) < tokens)
    MUST(dcp_batch_add(s->batch, draw(s, 1, tokens >> draw(s, 1, 6)), mask, NULL));
}

/* The strategy must apply. */
static dcp_plan_info plan_info(scenario *s, const char *strategy) {
  s->options.strategy = strategy;
  dcp_plan *plan = plan_scenario(s);
  assert_non_null(plan);
  const dcp_plan_info info = info_of(plan);
  dcp_plan_release(plan);
  return info;
}

static double seconds_of(dcp_plan_info info) { return info.predicted_seconds[0] + info.predicted_seconds[1]; }

/* A random cluster, operator and batch, of real sizes. Every third batch has equal lengths, which suit the
 * static schemes. */
static void begin_random_real(scenario *s, uint64_t seed) {
  static const char *const PRESETS[] = {"p4de", "h100", "b200"};
  static const int32_t HEADS[][2] = {{8, 2}, {32, 8}, {16, 16}, {8, 1}};
  begin_real(s, seed, 1, 1, 0, NULL);
  s->cluster.devices_per_node = 1 << draw(s, 0, 3);
  s->cluster.devices = 2 << draw(s, 0, 3);
  MUST(dcp_cluster_preset(&s->cluster, PRESETS[draw(s, 0, 2)], NULL));
  const int32_t *heads = HEADS[draw(s, 0, 3)];
  s->op.heads = heads[0];
  s->op.kv_heads = heads[1];
  const int64_t tokens = s->cluster.devices * (512 << draw(s, 0, 4)), equal = tokens >> draw(s, 0, 4);
  const char *mask = MASKS[draw(s, 0, 1) ? 0 : draw(s, 1, DCP_COUNT(MASKS) - 1)];
  for (int64_t left = tokens; left > 0; left = tokens - dcp_batch_tokens(s->batch)) {
    const int64_t longest = tokens >> draw(s, 0, 5);
    MUST(dcp_batch_add(s->batch, seed % 3 ? dcp_min(draw(s, 1, longest), left) : equal, mask, NULL));
  }
}

TEST(auto_lies_between_the_lower_bound_and_every_rival_with_even_tokens) {
  int compared[16] = {0}, tight_bounds = 0;
  for (uint64_t seed = 0; seed < 36; seed++) {
    scenario s;
    dcp_plan *plan;
    double bound;
    begin_random_real(&s, seed);
    s.options.effort = DCP_EFFORT_LOW;
    s.options.scratch_bytes = INT64_C(8) << 30;
    const double ours = seconds_of(plan_info(&s, "auto"));
    MUST(dcp_plan_estimate(s.batch, &s.op, &s.cluster, &s.options, &bound, NULL));
    if (bound > ours) fail_msg("seed %" PRIu64 ": the bound is %g times auto", seed, bound / ours);
    tight_bounds += bound > 0.5 * ours;
    for (int32_t i = 2; (s.options.strategy = dcp_strategy_name(i)); i++) {
      if (dcp_plan_create(s.batch, &s.op, &s.cluster, &s.options, &plan, NULL) != DCP_OK) continue;
      const dcp_plan_info theirs = info_of(plan);
      dcp_plan_release(plan);
      compared[i] += theirs.token_imbalance == 1;
      if (theirs.token_imbalance == 1 && seconds_of(theirs) < ours)
        fail_msg("seed %" PRIu64 ": %s is faster", seed, s.options.strategy);
    }
    end_scenario(&s);
  }
  for (int32_t i = 2; dcp_strategy_name(i); i++) assert_true(compared[i] >= 2);
  assert_true(tight_bounds >= 12);
}

/* A model's other layers, as heavy as the attention of a token 256 to 32,768 places into its sequence. */
static void price_tokens(scenario *s) {
  s->options.token_flops = 14.0 * s->op.heads * s->op.head_dim * (256 << draw(s, 0, 7));
}

static int64_t fullest_of(const dcp_plan *plan) { return dcp_layout_fullest(dcp_plan_layout(plan)); }

TEST(with_priced_tokens_no_rival_within_the_budget_has_a_faster_layer) {
  int uneven = 0, searched = 0, compared = 0;
  for (uint64_t seed = 0; seed < 48; seed++) {
    scenario s;
    begin_random_real(&s, 200 + seed);
    price_tokens(&s);
    const int64_t mean = dcp_batch_tokens(s.batch) / s.cluster.devices;
    s.options.effort = seed % 2 ? DCP_EFFORT_LOW : DCP_EFFORT_DEFAULT;
    s.options.scratch_bytes = INT64_C(8) << 30;
    s.options.max_tokens = seed % 4 < 2 ? mean + draw(&s, 0, mean / 4) : 0;
    dcp_plan *ours = plan_scenario(&s), *plan;
    const dcp_plan_info info = info_of(ours);
    assert_true(!s.options.max_tokens || fullest_of(ours) <= s.options.max_tokens);
    uneven += fullest_of(ours) > mean;
    searched += fullest_of(ours) > mean && strcmp(info.method, "search") == 0;
    for (int32_t i = 2; (s.options.strategy = dcp_strategy_name(i)); i++) {
      if (dcp_plan_create(s.batch, &s.op, &s.cluster, &s.options, &plan, NULL) != DCP_OK) continue;
      assert_true(!s.options.max_tokens || fullest_of(plan) <= s.options.max_tokens);
      if (info_of(plan).layer_seconds < info.layer_seconds)
        fail_msg("seed %" PRIu64 ": %s is faster", seed, s.options.strategy);
      compared++;
      dcp_plan_release(plan);
    }
    dcp_plan_release(ours);
    end_scenario(&s);
  }
  assert_true(uneven >= 6 && searched >= 2 && compared >= 250);
}

/* A second for a token, and for 1,000 pairs. The long sequence has more pairs, and the short ones more
 * tokens. */
TEST(a_layer_takes_the_time_worked_out_by_hand) {
  scenario s;
  begin_real(&s, 0, 2, 1, 0, NULL);
  const double tflops = 1000 * 8 * 14 * 128 / 1e12;
  s.cluster = (dcp_cluster){sizeof s.cluster, 2, 1, NULL, tflops, tflops, 1e9, 1e9, 1e9};
  s.options.token_flops = 1e12 * tflops;
  for (int i = 0; i < 5; i++) MUST(dcp_batch_add(s.batch, i ? 400 : 1000, "full", NULL));
  assert_true(fabs(plan_info(&s, "packed").layer_seconds - (1600 + 4 * 160)) < 0.01);
  assert_true(fabs(plan_info(&s, "ring").layer_seconds - (1300 + (1000 + 4 * 160) / 2.0)) < 0.01);
  end_scenario(&s);
}

TEST(tokens_stay_uneven_where_moving_them_costs_more_and_the_budget_allows) {
  const struct {
    double gbs, token_flops;
    int64_t max_tokens, min_fullest, max_fullest;
  } cases[] = {{0.01, 1e8, 0, 9000, 9000},
               {0.01, 1e8, 8600, 8000, 8600},
               {0.01, 0, 9000, 8000, 8000},
               {1e3, 1e8, 0, 8000, 8100}};
  for (int i = 0; i < DCP_COUNT(cases); i++) {
    scenario s;
    begin_real(&s, 0, 2, 1, 0, NULL);
    s.cluster.inter_node_gbs = cases[i].gbs;
    s.options.token_flops = cases[i].token_flops;
    s.options.max_tokens = cases[i].max_tokens;
    for (int64_t length = 7000; length <= 9000; length += 2000)
      MUST(dcp_batch_add(s.batch, length, NULL, NULL));
    dcp_plan *plan = plan_scenario(&s);
    assert_in_range(fullest_of(plan), cases[i].min_fullest, cases[i].max_fullest);
    dcp_plan_release(plan);
    dcp_layout *layout;
    const dcp_batch *const batches[] = {s.batch, s.batch};
    MUST(dcp_layout_search(batches, (double[]){3, 1}, 2, &s.op, &s.cluster, &s.options, &layout, NULL));
    assert_in_range(dcp_layout_fullest(layout), cases[i].min_fullest, cases[i].max_fullest);
    dcp_layout_destroy(layout);
    end_scenario(&s);
  }
}

typedef struct transfer_hash {
  int32_t device;
  uint64_t hash;
  int64_t count;
} transfer_hash;

static dcp_status hash_transfer(void *context, const dcp_transfer *t) {
  transfer_hash *h = context;
  if (t->source != h->device && t->device != h->device && t->destination != h->device) return DCP_OK;
  h->hash = dcp_hash(h->hash, t, offsetof(dcp_transfer, along_ring));
  h->count++;
  return DCP_OK;
}

static void assert_same_program(const dcp_program *a, const dcp_program *b) {
  dcp_table tables[2][DCP_TABLES];
  dcp_program_tables(a, tables[0]);
  dcp_program_tables(b, tables[1]);
  assert_int_equal(a->workspace_bytes, b->workspace_bytes);
  for (int t = 0; t < DCP_TABLES; t++) {
    assert_int_equal(tables[0][t].count, tables[1][t].count);
    assert_memory_equal(tables[0][t].items, tables[1][t].items,
                        (size_t)(tables[0][t].count * tables[0][t].item_bytes));
  }
}

static dcp_plan *saved_and_loaded(scenario *s, const dcp_plan *plan) {
  const int64_t bytes = dcp_plan_saved_bytes(plan);
  char *data = zeros(s, bytes, 1);
  dcp_plan *loaded;
  MUST(dcp_plan_save(plan, data, bytes, NULL));
  MUST(dcp_plan_load(data, bytes, NULL, &loaded, NULL));
  return loaded;
}

/* The whole is a loaded plan: all its devices are lowered and verified, and its figures are counted from
 * their instructions. */
TEST(one_rank_alone_gets_its_part_of_the_whole_plan) {
  int64_t transfers = 0;
  for (uint64_t seed = 0; seed < 120; seed++) {
    scenario s;
    dcp_plan *alone;
    random_scenario(&s, 500 + seed, (dcp_dtype)(seed % 3), 12);
    if (dcp_plan_create(s.batch, &s.op, &s.cluster, &s.options, &alone, NULL) == DCP_OK) {
      dcp_plan *whole = saved_and_loaded(&s, alone);
      const int32_t self = (int32_t)draw(&s, 0, s.cluster.devices - 1);
      for (int pass = 0; pass < 2; pass++)
        assert_same_program(dcp_plan_program(alone, self, (dcp_pass)pass),
                            dcp_plan_program(whole, self, (dcp_pass)pass));
      for (int32_t d = 0; d < s.cluster.devices; d++) {
        assert_true((atomic_load(&alone->programs[d]) != NULL) == (d == self));
        assert_int_equal(dcp_plan_workspace_bytes(alone, d), dcp_plan_workspace_bytes(whole, d));
      }
      transfer_hash mine = {self}, among_all = {self};
      MUST(dcp_schedule_visit(&alone->schedule, self, hash_transfer, &mine));
      MUST(dcp_schedule_visit(&alone->schedule, DCP_ALL_DEVICES, hash_transfer, &among_all));
      assert_int_equal(mine.hash, among_all.hash);
      transfers += mine.count;
      const dcp_plan_info priced = info_of(alone), counted = info_of(whole);
      assert_memory_equal(&priced.hash, &counted.hash,
                          offsetof(dcp_plan_info, layer_seconds) - offsetof(dcp_plan_info, hash));
      assert_true(s.options.token_flops > 0 || priced.layer_seconds == counted.layer_seconds);
      dcp_plan_release(whole);
      dcp_plan_release(alone);
    }
    end_scenario(&s);
  }
  assert_true(transfers > 1000);
}

TEST(a_saved_ring_grows_with_its_devices_and_not_their_square) {
  int64_t bytes[2];
  for (int i = 0; i < 2; i++) {
    scenario s;
    dcp_plan *plan;
    begin_real(&s, 0, i ? 16 : 2, 8, 0, NULL);
    s.options.strategy = "zigzag";
    MUST(dcp_batch_add(s.batch, 1 << 20, NULL, NULL));
    MUST(dcp_plan_create(s.batch, &s.op, &s.cluster, &s.options, &plan, NULL));
    bytes[i] = dcp_plan_saved_bytes(plan);
    dcp_plan_release(plan);
    end_scenario(&s);
  }
  assert_true(bytes[1] <= 8 * bytes[0]);
}

TEST(the_baselines_that_know_documents_send_only_their_keys) {
  scenario s;
  begin_real(&s, 0, 1, 2, 0, NULL);
  for (int i = 0; i < 3; i++) MUST(dcp_batch_add(s.batch, i == 1 ? 1000 : 8000, NULL, NULL));
  const dcp_plan_info packed = plan_info(&s, "packed"), document = plan_info(&s, "document");
  assert_true(packed.bytes[DCP_BACKWARD] == 0 && packed.token_imbalance == 9000.0 / 8500);
  /* The row is cut in the middle of the short document, whose first half then travels. */
  assert_true(document.bytes[DCP_FORWARD] == INT64_C(500) * 1024 && document.token_imbalance == 1);
  end_scenario(&s);
}

/* Forward, a ring of 2 nodes sends one message each way. Nothing else takes any time. */
TEST(nics_shared_links_the_host_and_a_small_launch_cost_what_they_should) {
  const double message = 8192 * 1024 / 400e9, compute = 8192.0 * 8192 * 8 * 512 / 1e14;
  const struct {
    double nics, groups, round, fill, tflops, seconds;
  } cases[] = {{0, 0, 0, 0, 1e9, message},
               {8, 0, 0, 0, 1e9, 8 * message},
               {2, 4, 0, 0, 1e9, 4 * message},
               {0, 0, 0.01, 0, 1e9, 0.01},
               {0, 0, 0, 8192 * 8, 100, 2 * compute},
               {0, 0, 0, 8192 * 16, 100, 4 * compute},
               {0, 0, 0, 8192 * 80, 100, 6 * compute}};
  for (int i = 0; i < DCP_COUNT(cases); i++) {
    scenario s;
    begin_real(&s, 0, 2, 1, 0, NULL);
    s.cluster = (dcp_cluster){sizeof s.cluster,
                              2,
                              1,
                              NULL,
                              cases[i].tflops,
                              1,
                              1e9,
                              1,
                              400,
                              .round_seconds = cases[i].round,
                              .fill_rows = cases[i].fill,
                              .nics_per_node = cases[i].nics,
                              .link_groups = cases[i].groups};
    MUST(dcp_batch_add(s.batch, 16384, "full", NULL));
    assert_true(fabs(plan_info(&s, "ring").predicted_seconds[DCP_FORWARD] / cases[i].seconds - 1) < 1e-3);
    end_scenario(&s);
  }
}

TEST(one_pair_of_h100s_has_one_nic_between_them) {
  scenario s;
  begin_real(&s, 0, 2, 1, 0, NULL);
  MUST(dcp_cluster_preset(&s.cluster, "h100", NULL));
  s.cluster.forward_tflops = s.cluster.memory_gbs = 1e9;
  MUST(dcp_batch_add(s.batch, 1 << 20, "full", NULL));
  const dcp_plan_info info = plan_info(&s, "ring");
  assert_true(fabs((double)info.bytes[DCP_FORWARD] / 2 / info.predicted_seconds[DCP_FORWARD] / 50e9 - 1) <
              0.01);
  end_scenario(&s);
}

TEST(the_lower_bound_counts_what_a_long_sequence_must_send) {
  scenario s;
  double bounds[2];
  begin_real(&s, 0, 8, 1, 0, NULL);
  MUST(dcp_batch_add(s.batch, 65536, NULL, NULL));
  for (int slow = 0; slow < 2; slow++) {
    s.cluster.inter_node_gbs = slow ? 2 : 1e9;
    MUST(dcp_plan_estimate(s.batch, &s.op, &s.cluster, &s.options, &bounds[slow], NULL));
  }
  assert_true(fabs(bounds[0] / (65536.0 * 65537 / 2 * 128 * (4 / 200e12 + 10 / 170e12)) - 1) < 1e-3);
  assert_true(bounds[1] > 1.5 * bounds[0] && bounds[1] < seconds_of(plan_info(&s, "auto")));
  end_scenario(&s);
}

/* Block diffusion: a noisy block sees itself and the clean blocks before it. */
TEST(a_fine_mask_is_planned_about_as_well_as_its_outline) {
  enum { HALF = 32768, BLOCK = 16 };
  double seconds[2];
  for (int fine = 0; fine < 2; fine++) {
    scenario s;
    begin_real(&s, 0, 4, 2, 0, NULL);
    s.cluster.tile_seconds = s.cluster.edge_pairs = 0;
    dcp_slice *slices = zeros(&s, 3 * HALF / BLOCK, sizeof *slices), *next = slices;
    for (int64_t a = 0; fine && a < HALF; a += BLOCK) {
      *next++ = dcp_box(a, a + BLOCK, a, a + BLOCK);
      *next++ = dcp_box(a, a + BLOCK, HALF, HALF + a);
      *next++ = dcp_box(HALF + a, HALF + a + BLOCK, HALF, HALF + a + BLOCK);
    }
    for (int64_t q = 0; !fine && q <= HALF; q += HALF)
      *next++ = (dcp_slice){q, q + HALF, HALF, 2 * (int64_t)HALF, -DCP_FAR, HALF - q};
    MUST(dcp_batch_add_slices(s.batch, 2 * (int64_t)HALF, slices, next - slices, NULL));
    seconds[fine] = seconds_of(plan_info(&s, "auto"));
    assert_true(!fine || seconds[fine] < 0.9 * seconds_of(plan_info(&s, "zigzag")));
    end_scenario(&s);
  }
  assert_true(seconds[1] < 1.1 * seconds[0]);
}

/* Every plan keeps fp32 gradients of its own tokens, and one more value for each token and head. */
TEST(a_bound_on_scratch_is_met_down_to_what_every_plan_needs) {
  for (uint64_t seed = 0; seed < 12; seed++) {
    scenario s;
    dcp_plan *plan;
    dcp_error error;
    begin_real(&s, seed, 1 + (int32_t)seed % 3, 2, 20000, MASKS[seed % 6]);
    s.options.effort = DCP_EFFORT_LOW;
    const int64_t needed =
        dcp_ceil_div(dcp_batch_tokens(s.batch), s.cluster.devices) * 4 * (8 * 129 + 2 * 256);
    s.options.scratch_bytes = needed + needed / 50;
    assert_true(plan_info(&s, "auto").scratch_bytes <= s.options.scratch_bytes);
    s.options.scratch_bytes = needed - 1;
    assert_int_equal(dcp_plan_create(s.batch, &s.op, &s.cluster, &s.options, &plan, &error), DCP_ERR_LIMIT);
    assert_mentions(error, "scratch_bytes allows");
    end_scenario(&s);
  }
}

TEST(short_sequences_stay_whole_and_a_long_one_is_shared_evenly) {
  scenario s;
  begin_real(&s, 0, 2, 4, 0, NULL);
  for (int i = 0; i < 64; i++) MUST(dcp_batch_add(s.batch, 1024, NULL, NULL));
  assert_int_equal(plan_info(&s, "auto").bytes[DCP_BACKWARD], 0);
  MUST(dcp_batch_add(s.batch, 65536, NULL, NULL));
  const dcp_plan_info ours = plan_info(&s, "auto"), ring = plan_info(&s, "zigzag");
  assert_true(ours.compute_imbalance < 1.03 && ours.token_imbalance == 1);
  assert_true(2 * ours.inter_node_bytes[DCP_FORWARD] < ring.inter_node_bytes[DCP_FORWARD]);
  end_scenario(&s);
}

static int64_t cuts_of(scenario *s, int64_t cut_bytes) {
  int64_t spans;
  s->options.cut_bytes = cut_bytes;
  dcp_plan *plan = plan_scenario(s);
  dcp_layout_spans(dcp_plan_layout(plan), &spans);
  assert_true(info_of(plan).token_imbalance < 1.001);
  dcp_plan_release(plan);
  return spans - s->batch->sequences.count;
}

TEST(dear_cuts_make_a_layout_with_fewer) {
  int64_t without = 0, with = 0;
  for (uint64_t seed = 0; seed < 6; seed++) {
    scenario s;
    begin_real(&s, seed, 2, 4, 65536, "causal");
    without += cuts_of(&s, 0);
    with += cuts_of(&s, 40 << 20);
    end_scenario(&s);
  }
  assert_true(with < without);
}

TEST(static_schemes_keep_their_traffic_whatever_the_mask) {
  const int64_t tokens = 8192, kv = tokens * 2 * 256 * 2, q = tokens * 8 * 128 * 2, lse = tokens * 8 * 4;
  for (int i = 0; i < 2; i++) {
    scenario s;
    begin_real(&s, 0, 2, 2, 0, NULL);
    MUST(dcp_batch_add(s.batch, tokens, i ? "window:size=3" : "causal", NULL));
    const dcp_plan_info ring = plan_info(&s, "ring"), gather = plan_info(&s, "allgather");
    assert_int_equal(ring.bytes[DCP_FORWARD], 3 * kv);
    assert_int_equal(ring.bytes[DCP_BACKWARD], 6 * kv);
    assert_int_equal(ring.inter_node_bytes[DCP_FORWARD], 3 * kv / 2);
    assert_int_equal(plan_info(&s, "zigzag").bytes[DCP_FORWARD], 3 * kv);
    assert_int_equal(gather.bytes[DCP_FORWARD], 3 * kv);
    assert_int_equal(gather.inter_node_bytes[DCP_FORWARD], kv);
    /* Each of the 2 KV heads goes to 2 of the 4 devices. */
    assert_int_equal(plan_info(&s, "ulysses").bytes[DCP_FORWARD], (2 * q + lse + 2 * kv) * 3 / 4);
    end_scenario(&s);
  }
}

/* Forward, on 2 devices: one message of 8 MB each way beside 2 ms of compute, and then 2 ms more. */
TEST(the_simulator_gives_the_time_worked_out_by_hand) {
  scenario s;
  begin_real(&s, 0, 2, 1, 0, NULL);
  s.cluster = (dcp_cluster){sizeof s.cluster,
                            2,
                            1,
                            NULL,
                            8192.0 * 8192 * 8 * 512 / 2e9,
                            1,
                            1e9,
                            1,
                            8192 * 1024 / 3e6,
                            0,
                            1e-4,
                            0,
                            0,
                            0,
                            0.25};
  MUST(dcp_batch_add(s.batch, 16384, "full", NULL));
  const double expected = (3e-3 + 1e-4) + 0.25 * 2e-3 + 2e-3;
  assert_true(fabs(plan_info(&s, "ring").predicted_seconds[DCP_FORWARD] - expected) < 1e-8);
  end_scenario(&s);
}

/* Under a window of 100, rows from 100 on have a first key past 0, and all but the last stop short of the
 * end. */
TEST(a_query_in_a_window_has_one_edge_more) {
  double seconds[2];
  for (int edge = 0; edge < 2; edge++) {
    scenario s;
    begin_real(&s, 0, 1, 1, 0, NULL);
    s.cluster.forward_tflops = 8 * 512 / 1e12; /* a second for a pair of all heads */
    s.cluster.fill_rows = 0;
    s.cluster.edge_pairs = edge;
    MUST(dcp_batch_add(s.batch, 1000, "window:size=100", NULL));
    seconds[edge] = plan_info(&s, "auto").predicted_seconds[DCP_FORWARD];
    end_scenario(&s);
  }
  assert_true(fabs(seconds[1] - seconds[0] - (2 * 1000 + 899)) < 0.01);
}

static double timeline_end(scenario *s, const dcp_plan *plan, dcp_pass pass) {
  int64_t count = 0;
  double end = 0;
  for (int32_t d = 0; d < s->cluster.devices; d++)
    count += dcp_plan_program(plan, d, pass)->instruction_count;
  dcp_interval *times = zeros(s, count, sizeof *times);
  MUST(dcp_plan_timeline(plan, &s->cluster, pass, times, NULL));
  for (int64_t i = 0; i < count; i++) {
    assert_true(times[i].begin >= 0 && times[i].begin <= times[i].end && times[i].end > 0);
    end = fmax(end, times[i].end);
  }
  return end;
}

/* The price knows only the schedule, and the timeline only the instructions. */
TEST(the_timeline_of_the_instructions_ends_near_the_predicted_time) {
  enum { CASES = 60 };
  double errors = 0;
  for (uint64_t seed = 0; seed < CASES; seed++) {
    scenario s;
    begin_random_real(&s, 100 + seed);
    s.options.effort = DCP_EFFORT_LOW;
    s.options.strategy = dcp_strategy_name((int32_t)(seed % 2 || seed / 2 % 10 == 4 ? 0 : seed / 2 % 10));
    dcp_plan *plan = plan_scenario(&s);
    const double ratio = (timeline_end(&s, plan, DCP_FORWARD) + timeline_end(&s, plan, DCP_BACKWARD)) /
                         seconds_of(info_of(plan));
    if (ratio < 0.7 || ratio > 1.3)
      fail_msg("seed %" PRIu64 ": the timeline takes %g times the price", seed, ratio);
    errors += fabs(ratio - 1);
    dcp_plan_release(plan);
    end_scenario(&s);
  }
  assert_true(errors / CASES < 0.04);
}

TEST(a_row_crosses_to_a_node_once) {
  scenario s;
  begin_real(&s, 0, 2, 4, 0, NULL);
  s.cluster.inter_node_gbs = 10;
  MUST(dcp_batch_add(s.batch, 32768, "full", NULL));
  const dcp_plan_info info = plan_info(&s, "auto");
  const int64_t kv = INT64_C(32768) * 1024;
  assert_true(info.inter_node_bytes[DCP_FORWARD] <= kv * 1.001 &&
              info.inter_node_bytes[DCP_BACKWARD] <= 2 * kv * 1.001);
  end_scenario(&s);
}

TEST(token_counts_keep_to_the_options) {
  for (uint64_t seed = 0; seed < 24; seed++) {
    scenario s;
    begin_real(&s, seed, 1 + (int32_t)seed % 3, 1 + (int32_t)seed % 4, 30000, MASKS[seed % 6]);
    s.options.strategy = seed % 8 == 7 ? "hypergraph" : "auto";
    s.options.effort = DCP_EFFORT_LOW;
    s.options.token_multiple = seed % 3 == 1 ? 128 : 1;
    s.options.token_imbalance = seed % 3 == 2 ? 0.2 : 0;
    dcp_plan *plan = plan_scenario(&s);
    assert_non_null(plan);
    const double mean = (double)dcp_batch_tokens(s.batch) / s.cluster.devices;
    int odd = 0;
    for (int32_t d = 0; d < s.cluster.devices; d++) {
      const int64_t tokens = dcp_layout_tokens(dcp_plan_layout(plan), d);
      odd += tokens % s.options.token_multiple != 0;
      if (seed % 3 == 2 ? (double)tokens > 1.2 * mean + 1e-6
                        : fabs((double)tokens - mean) >= (double)s.options.token_multiple)
        fail_msg("seed %" PRIu64 ": %" PRId64 " tokens, and the mean is %g", seed, tokens, mean);
    }
    assert_true(odd <= 1);
    dcp_plan_release(plan);
    end_scenario(&s);
  }
}

TEST(the_plan_does_not_depend_on_the_threads) {
  scenario s;
  begin_real(&s, 5, 1, 2, 20000, "lambda");
  for (s.options.effort = DCP_EFFORT_DEFAULT; s.options.effort <= DCP_EFFORT_HIGH; s.options.effort++) {
    s.options.threads = 1;
    const uint64_t hash = plan_info(&s, "auto").hash;
    s.options.threads = 3;
    assert_int_equal(plan_info(&s, "auto").hash, hash);
  }
  end_scenario(&s);
}

TEST(three_million_tokens_do_not_overflow) {
  scenario s;
  begin_real(&s, 0, 2, 4, 0, NULL);
  MUST(dcp_batch_add(s.batch, 3000000, NULL, NULL));
  assert_int_equal(dcp_batch_pairs(s.batch), INT64_C(4500001500000));
  const dcp_plan_info info = plan_info(&s, "auto");
  const double even = 4500001500000.0 * 128 * (4 / 200e12 + 10 / 170e12);
  assert_true(seconds_of(info) > even && seconds_of(info) < 1.05 * even);
  assert_true(info.bytes[DCP_BACKWARD] > INT64_C(1) << 33);
  end_scenario(&s);
}

static int64_t scratch_for(int32_t nodes, int64_t tokens_per_device, int64_t bound) {
  scenario s;
  begin_real(&s, 0, nodes, 4, 0, NULL);
  s.options.effort = DCP_EFFORT_LOW;
  s.options.scratch_bytes = bound;
  MUST(dcp_batch_add(s.batch, tokens_per_device * 4 * nodes, NULL, NULL));
  const int64_t bytes = plan_info(&s, "auto").scratch_bytes;
  end_scenario(&s);
  return bytes;
}

/* All keys of 64 devices, with their gradients, would take 800 MB. */
TEST(scratch_stays_bounded_as_devices_are_added) {
  for (int32_t nodes = 1; nodes <= 16; nodes *= 4)
    assert_true(scratch_for(nodes, 4096, 0) <= INT64_C(8) * 4096 * 10 * 256 * 4);
  assert_true(scratch_for(4, 4096, 70 << 20) <= 70 << 20);
}

TEST(scratch_grows_with_tokens_and_not_with_their_square) {
  assert_true(scratch_for(1, 1 << 18, 0) < 20 * scratch_for(1, 1 << 14, 0));
}

TEST(what_cannot_be_done_is_refused_with_the_reason) {
  scenario s;
  dcp_plan *plan;
  dcp_error error;
  begin_real(&s, 0, 1, 3, 9000, "causal");
  const struct {
    const char *strategy, *words;
    int64_t scratch, multiple, block;
    dcp_status status;
  } cases[] = {{"ulysses", "devices (3) to divide the heads (8)", 0, 1, 64, DCP_ERR_UNSUPPORTED},
               {"zigzag", "token_multiple", 0, 999, 64, DCP_ERR_UNSUPPORTED},
               {"zigzak", "did you mean 'zigzag'", 0, 1, 64, DCP_ERR_ARGUMENT},
               {"auto", "scratch_bytes allows 1000", 1000, 1, 64, DCP_ERR_LIMIT},
               {"hypergraph", "use larger ones", 0, 1, 1, DCP_ERR_LIMIT},
               {"auto", "token_multiple (0)", 0, 0, 64, DCP_ERR_ARGUMENT}};
  for (int i = 0; i < DCP_COUNT(cases); i++) {
    s.options.strategy = cases[i].strategy;
    s.options.scratch_bytes = cases[i].scratch;
    s.options.token_multiple = cases[i].multiple;
    s.options.block_tokens = cases[i].block;
    assert_int_equal(dcp_plan_create(s.batch, &s.op, &s.cluster, &s.options, &plan, &error), cases[i].status);
    assert_mentions(error, cases[i].words);
  }
  s.op.kv_heads = 3;
  assert_int_equal(dcp_plan_create(s.batch, &s.op, &s.cluster, NULL, &plan, &error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "kv_heads (3) must divide heads (8)");
  end_scenario(&s);
}

static double weighted_seconds(scenario s[2], const double layers[2], const double searched_layers[2]) {
  const dcp_batch *const batches[2] = {s[0].batch, s[1].batch};
  dcp_layout *layout;
  double seconds = 0;
  MUST(dcp_layout_search(batches, searched_layers, 2, &s->op, &s->cluster, NULL, &layout, NULL));
  for (int m = 0; m < 2; m++) {
    s[m].options.layout = layout;
    dcp_plan *plan = plan_scenario(&s[m]);
    assert_true(dcp_layout_equal(dcp_plan_layout(plan), layout));
    seconds += layers[m] * seconds_of(info_of(plan));
    dcp_plan_release(plan);
  }
  dcp_layout_destroy(layout);
  return seconds;
}

TEST(one_layout_serves_two_masks_and_follows_their_layers) {
  const double mostly[2][2] = {{1000, 1}, {1, 1000}};
  scenario s[2];
  for (int m = 0; m < 2; m++) {
    begin_real(&s[m], 0, 4, 2, 0, NULL);
    s[m].cluster.inter_node_gbs = 12.5;
    for (int64_t length = 60000; length > 500; length /= 3)
      MUST(dcp_batch_add(s[m].batch, length, m ? "causal" : "window:size=1024", NULL));
  }
  for (int m = 0; m < 2; m++)
    assert_true(weighted_seconds(s, mostly[m], mostly[m]) < weighted_seconds(s, mostly[m], mostly[!m]));
  for (int m = 0; m < 2; m++) end_scenario(&s[m]);
}

/* Four planted groups, each with its share of both weights, tied inside by heavy nets and in a ring by light.
 */
TEST(the_partitioner_finds_a_planted_partition) {
  enum { PARTS = 4, VERTICES = 400, NETS = 1200 };
  scenario s;
  dcp_graph g;
  begin_scenario(&s, 0, 1);
  MUST(dcp_graph_allocate(&s.arena, VERTICES, NETS + PARTS, 3 * (int64_t)(NETS + PARTS), &g));
  for (int32_t v = 0; v < VERTICES; v++) g.weights[v].of[v / PARTS % 2] = 1;
  for (int32_t pins = 0; g.nets < NETS + PARTS; g.first_pin[++g.nets] = pins) {
    const int32_t start = (int32_t)draw(&s, 0, VERTICES / PARTS - 1), step = (int32_t)draw(&s, 1, 40);
    g.net_weights[g.nets] = g.nets < NETS ? 10 : 1;
    for (int32_t i = 0; i < 3; i++)
      g.pins[pins++] =
          ((start + i * step) * PARTS + (g.nets + (g.nets >= NETS && i == 0)) % PARTS) % VERTICES;
  }
  MUST(dcp_graph_index(&s.arena, &g));
  const dcp_weights share = {{0.25, 0.25}}, limit = {{52, 52}};
  int32_t part[VERTICES], sizes[PARTS] = {0};
  MUST(dcp_partition(&g, PARTS, (dcp_weights[]){share, share, share, share},
                     (dcp_weights[]){limit, limit, limit, limit}, part));
  for (int32_t v = 0; v < VERTICES; v++) {
    assert_int_equal(part[v], part[v % PARTS]);
    assert_true(++sizes[part[v]] <= VERTICES / PARTS);
  }
  end_scenario(&s);
}

TEST(a_struct_of_another_size_is_an_error) {
  scenario s;
  dcp_plan *plan;
  dcp_error error;
  begin_real(&s, 1, 1, 2, 3000, "causal");
  memset(&s.options, 0xff, sizeof s.options);
  dcp_plan_options_init(&s.options, offsetof(dcp_plan_options, block_tokens));
  assert_int_equal(s.options.block_tokens, -1);
  assert_int_equal(dcp_plan_create(s.batch, &s.op, &s.cluster, &s.options, &plan, &error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "the dcp_plan_options has size");
  s.op.size += sizeof(size_t);
  assert_int_equal(dcp_plan_create(s.batch, &s.op, &s.cluster, NULL, &plan, &error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "the dcp_operator has size");
  end_scenario(&s);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(auto_lies_between_the_lower_bound_and_every_rival_with_even_tokens),
      cmocka_unit_test(with_priced_tokens_no_rival_within_the_budget_has_a_faster_layer),
      cmocka_unit_test(a_layer_takes_the_time_worked_out_by_hand),
      cmocka_unit_test(tokens_stay_uneven_where_moving_them_costs_more_and_the_budget_allows),
      cmocka_unit_test(one_rank_alone_gets_its_part_of_the_whole_plan),
      cmocka_unit_test(a_saved_ring_grows_with_its_devices_and_not_their_square),
      cmocka_unit_test(the_baselines_that_know_documents_send_only_their_keys),
      cmocka_unit_test(nics_shared_links_the_host_and_a_small_launch_cost_what_they_should),
      cmocka_unit_test(one_pair_of_h100s_has_one_nic_between_them),
      cmocka_unit_test(the_lower_bound_counts_what_a_long_sequence_must_send),
      cmocka_unit_test(a_fine_mask_is_planned_about_as_well_as_its_outline),
      cmocka_unit_test(a_bound_on_scratch_is_met_down_to_what_every_plan_needs),
      cmocka_unit_test(short_sequences_stay_whole_and_a_long_one_is_shared_evenly),
      cmocka_unit_test(dear_cuts_make_a_layout_with_fewer),
      cmocka_unit_test(static_schemes_keep_their_traffic_whatever_the_mask),
      cmocka_unit_test(the_simulator_gives_the_time_worked_out_by_hand),
      cmocka_unit_test(a_query_in_a_window_has_one_edge_more),
      cmocka_unit_test(the_timeline_of_the_instructions_ends_near_the_predicted_time),
      cmocka_unit_test(a_row_crosses_to_a_node_once),
      cmocka_unit_test(token_counts_keep_to_the_options),
      cmocka_unit_test(the_plan_does_not_depend_on_the_threads),
      cmocka_unit_test(three_million_tokens_do_not_overflow),
      cmocka_unit_test(scratch_stays_bounded_as_devices_are_added),
      cmocka_unit_test(scratch_grows_with_tokens_and_not_with_their_square),
      cmocka_unit_test(what_cannot_be_done_is_refused_with_the_reason),
      cmocka_unit_test(one_layout_serves_two_masks_and_follows_their_layers),
      cmocka_unit_test(the_partitioner_finds_a_planted_partition),
      cmocka_unit_test(a_struct_of_another_size_is_an_error),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
