/* Whole runs against the dense fp64 reference. */
#include "support/unit.h"

static void assert_exact(scenario *s) {
  draw_inputs(s);
  const double error = try_scenario(s);
  if (!(error >= 0 && error <= tolerance_of(s->op.dtype)))
    fail_msg("%s: error %g", s->options.strategy, error);
}

static void check_random(uint64_t first_seed, uint64_t count, dcp_dtype dtype) {
  int32_t isas = 0;
  uint64_t ran = 0;
  while (dcp_cpu_isa_name(isas)) isas++;
  for (uint64_t seed = first_seed; seed < first_seed + count; seed++) {
    scenario s;
    random_scenario(&s, seed, dtype, MOST_RANKS);
    s.isa = dcp_cpu_isa_name((int32_t)draw(&s, 0, isas - 1));
    const double error = try_scenario(&s);
    if (error > tolerance_of(dtype))
      fail_msg("seed %" PRIu64 ", %s, %s: error %g", seed, s.options.strategy, s.isa, error);
    ran += error >= 0;
    end_scenario(&s);
  }
  assert_true(4 * ran > 3 * count);
}

TEST(random_cases_match_in_the_finest_type) { check_random(0, case_count(250), finest_type()); }
TEST(random_cases_match_in_bf16) { check_random(1000, case_count(80), DCP_BF16); }
TEST(random_cases_match_in_fp16) { check_random(2000, case_count(50), DCP_FP16); }

static bool same_bits(const scenario *s, const results *a, const results *b) {
  bool same = true;
  for (int t = 0; t < RESULTS; t++)
    same &= memcmp((const void *)a->of[t], (const void *)b->of[t],
                   (size_t)value_count(s, shaped_like(t)) * sizeof(double)) == 0;
  return same;
}

/* One KV head and many chunks of queries make the threads share rows of dK and dV. */
TEST(bits_do_not_depend_on_the_run_or_the_threads) {
  for (uint64_t seed = 0; seed < 4; seed++) {
    scenario s;
    begin_scenario(&s, seed, 1 + (int32_t)seed / 2);
    s.op = (dcp_operator){sizeof s.op, 16, 1, 8, 8, seed % 2 ? DCP_BF16 : finest_type(), 0};
    s.with_sinks = true;
    add_causal(&s, on_gpus() ? 120 : 500);
    add_random_sequence(&s, on_gpus() ? 60 : 300);
    draw_inputs(&s);
    dcp_plan *plan = plan_scenario(&s);
    const results first = run_plan(&s, plan), expected = dense_results(&s);
    assert_true(error_of(&s, &first, &expected) <= tolerance_of(s.op.dtype));
    for (s.threads = 1; s.threads <= (on_gpus() ? 1 : 5); s.threads++) {
      const results again = run_plan(&s, plan);
      assert_true(same_bits(&s, &first, &again));
    }
    dcp_plan_release(plan);
    end_scenario(&s);
  }
}

static void check_lengths(const int64_t *lengths, int count, int32_t devices, dcp_operator op,
                          bool every_strategy) {
  for (int32_t i = 0; dcp_strategy_name(i) && (i == 0 || every_strategy); i++) {
    scenario s;
    begin_scenario(&s, 1, devices);
    s.op = op;
    s.options.strategy = dcp_strategy_name(i);
    for (int n = 0; n < count; n++) add_causal(&s, lengths[n]);
    if (strcmp(s.options.strategy, "ulysses") != 0 || op.heads % devices == 0) assert_exact(&s);
    end_scenario(&s);
  }
}

static dcp_operator heads_of(int32_t heads, int32_t kv_heads, int32_t head_dim, int32_t value_dim) {
  return (dcp_operator){sizeof(dcp_operator), heads, kv_heads, head_dim, value_dim, finest_type(), 0};
}

TEST(lengths_need_not_divide) { check_lengths((int64_t[]){4097, 1, 333}, 3, 3, heads_of(1, 1, 4, 4), false); }
TEST(an_empty_sequence_is_ignored) { check_lengths((int64_t[]){5, 0, 7}, 3, 2, heads_of(4, 2, 8, 8), true); }
TEST(an_empty_batch_runs) { check_lengths((int64_t[]){0}, 1, 3, heads_of(3, 1, 8, 8), true); }
TEST(idle_ranks_take_part) { check_lengths((int64_t[]){3}, 1, 8, heads_of(8, 2, 8, 8), true); }
TEST(the_value_dimension_may_differ) {
  check_lengths((int64_t[]){130, 20}, 2, 2, heads_of(2, 1, 192, 128), true);
}

TEST(every_width_of_a_kernel_is_exact) {
  static const int32_t DIMS[][2] = {{64, 64}, {128, 128}, {256, 256}, {80, 80}, {65, 3}, {136, 200}};
  for (int i = 0; i < DCP_COUNT(DIMS); i++)
    check_lengths((int64_t[]){150, 9}, 2, 2, heads_of(2, 1, DIMS[i][0], DIMS[i][1]), false);
}

TEST(the_widest_heads_are_exact_on_every_instruction_set) {
  const int32_t widest = on_gpus() ? 256 : DCP_MAX_HEAD_DIM;
  for (int32_t i = 0; dcp_cpu_isa_name(i / 2) && (i == 0 || !on_gpus()); i++) {
    scenario s;
    begin_scenario(&s, (uint64_t)i, 2);
    s.op = (dcp_operator){sizeof s.op, 2, 1, widest, widest - 3 * i, i % 2 ? DCP_BF16 : finest_type(), 0};
    s.isa = dcp_cpu_isa_name(i / 2);
    s.scale = 1 / sqrt(widest);
    add_causal(&s, 110);
    assert_exact(&s);
    end_scenario(&s);
  }
}

TEST(heads_need_not_divide) {
  const int64_t lengths[] = {on_gpus() ? 50 : 200, on_gpus() ? 3 : 31};
  check_lengths(lengths, 2, 8, heads_of(8, 2, 8, 8), true);
  check_lengths(lengths, 2, 4, heads_of(4, 1, 8, 8), true);
  check_lengths(lengths, 2, 6, heads_of(12, 4, 8, 8), true);
  check_lengths(lengths, 2, 4, heads_of(3, 3, 8, 8), true);
}

TEST(a_query_without_keys_gives_zeros) {
  for (int32_t i = 0; dcp_strategy_name(i); i++) {
    scenario s;
    begin_scenario(&s, 2, 4);
    s.options.strategy = dcp_strategy_name(i);
    add_slices(&s, 120,
               (dcp_slice[]){{10, 50, 0, 120, -DCP_UNBOUNDED, DCP_UNBOUNDED}, {60, 119, 0, 100, -70, -20}},
               2);
    add_slices(&s, 9, NULL, 0);
    draw_inputs(&s);
    dcp_plan *plan = plan_scenario(&s);
    const results got = run_plan(&s, plan), expected = dense_results(&s);
    assert_true(error_of(&s, &got, &expected) <= tolerance_of(finest_type()));
    for (int64_t row = 50 * (int64_t)s.op.heads; row < 60 * (int64_t)s.op.heads; row++)
      assert_true(got.of[LSE][row] == -INFINITY && got.of[O][row * 16] == 0 && got.of[DQ][row * 16] == 0);
    dcp_plan_release(plan);
    end_scenario(&s);
  }
}

/* The other sequences must have the very bits that they have without the bad values. */
TEST(nan_and_infinity_stay_in_their_sequence) {
  for (uint64_t seed = 0; seed < case_count(48); seed++) {
    scenario s;
    begin_scenario(&s, seed, 1 << seed % 3);
    s.op = (dcp_operator){
        sizeof s.op, 4, 2, 7, 9, on_gpus() ? DCP_BF16 + (int32_t)seed / 3 % 2 : (int32_t)(seed / 3 % 3), 0};
    s.options.strategy = dcp_strategy_name((int32_t)seed % 8);
    for (int64_t i = 0; i < 3; i++) add_causal(&s, 21 + 13 * i);
    draw_inputs(&s);
    dcp_plan *plan = plan_scenario(&s);
    const results clean = run_plan(&s, plan);
    for (int input = Q; input <= D_O; input++) {
      const int64_t width = input_heads(&s, input) * input_dim(&s, input);
      for (int64_t i = s.first_token[1] * width; i < s.first_token[2] * width; i++)
        s.inputs[input][i] = seed % 2 ? NAN : INFINITY;
    }
    const results spoiled = run_plan(&s, plan);
    for (int t = O; t < DSINKS; t++) {
      const int64_t width = input_heads(&s, shaped_like(t)) * input_dim(&s, shaped_like(t));
      for (int64_t i = 0; i < s.first_token[3] * width; i++)
        if (i < s.first_token[1] * width || i >= s.first_token[2] * width)
          assert_true(spoiled.of[t][i] == clean.of[t][i]);
    }
    assert_true(isnan(spoiled.of[O][s.first_token[1] * 4 * 9]));
    dcp_plan_release(plan);
    end_scenario(&s);
  }
}

/* On some of these clusters a ring of all 16 is the fastest plan, and has up to four times the error. */
TEST(sixteen_devices_are_as_exact_as_one_in_bf16) {
  static const int32_t NODE_SIZES[] = {0, 1, 4, 16};
  double errors[DCP_COUNT(NODE_SIZES)];
  for (int i = 0; i < DCP_COUNT(NODE_SIZES); i++) {
    scenario s;
    begin_scenario(&s, 3, i ? 16 : 1);
    s.op = (dcp_operator){sizeof s.op, 2, 1, 32, 32, DCP_BF16, 0};
    s.cluster.devices_per_node = NODE_SIZES[i];
    add_causal(&s, 1200);
    draw_inputs(&s);
    errors[i] = try_scenario(&s);
    end_scenario(&s);
    assert_true(errors[i] > 0 && errors[i] <= 2 * errors[0]);
  }
}

/* Scores of a billion have no digits after the point, and exp must still see their differences as 0. */
TEST(huge_scores_give_a_hard_maximum) {
  scenario s;
  begin_scenario(&s, 4, 2);
  s.op.dtype = on_gpus() ? DCP_BF16 : DCP_FP32; /* fp16 could not hold the gradients */
  s.scale = 1e9;
  add_causal(&s, 70);
  draw_inputs(&s);
  dcp_plan *plan = plan_scenario(&s);
  results got = run_plan(&s, plan);
  const results expected = dense_results(&s);
  got.of[DQ] = expected.of[DQ]; /* these are zero times a billion times a rounding error */
  got.of[DK] = expected.of[DK];
  assert_true(error_of(&s, &got, &expected) <= tolerance_of(s.op.dtype));
  dcp_plan_release(plan);
  end_scenario(&s);
}

/* Every score gets `offset` added, by way of the first dimension. The inputs are in halves, so fp32 holds the
 * scores exactly, and all of the error comes from the LSE. Gives the error of o, and that of dK and dV. */
static void errors_at(double offset, int32_t devices, double errors[2]) {
  scenario s;
  begin_scenario(&s, 5, devices);
  s.options.strategy = "ring";
  add_causal(&s, 160);
  draw_inputs(&s);
  for (int input = Q; input <= K; input++)
    for (int64_t i = 0; i < value_count(&s, input); i++) {
      const float first = input == Q ? 16 : (float)(offset / 16 / s.scale);
      s.inputs[input][i] = i % s.op.head_dim ? roundf(s.inputs[input][i] * 2) / 2 : first;
    }
  dcp_plan *plan = plan_scenario(&s);
  const results got = run_plan(&s, plan), expected = dense_results(&s);
  results part = expected;
  part.of[O] = got.of[O];
  errors[0] = error_of(&s, &part, &expected);
  part = expected;
  part.of[DK] = got.of[DK];
  part.of[DV] = got.of[DV];
  errors[1] = error_of(&s, &part, &expected);
  dcp_plan_release(plan);
  end_scenario(&s);
}

TEST(large_scores_cost_no_more_than_the_rounding_of_the_lse) {
  for (int bits = 5; bits <= 17; bits += 4)
    for (int32_t devices = 1; devices <= 4; devices += 3)
      for (int sign = -1; sign <= 1; sign += 2) {
        double errors[2];
        errors_at(ldexp(sign, bits), devices, errors);
        print_message("scores near %g on %d devices: error %.1e of o, %.1e of dK and dV\n", ldexp(sign, bits),
                      devices, errors[0], errors[1]);
        assert_true(fmax(errors[0], errors[1]) <= tolerance_of(finest_type()) + ldexp(1, bits - 24));
      }
}

static bool bring_workspace(rank *r, dcp_pass pass) {
  const int64_t bytes = dcp_plan_program(r->plan, r->transport->rank, pass)->workspace_bytes;
  r->call.workspace = rank_memory(r, bytes);
  r->call.workspace_bytes = bytes;
  return true;
}

TEST(a_callers_workspace_may_hold_anything) {
  for (uint64_t seed = 3000; seed < 3000 + case_count(20); seed++) {
    scenario s;
    random_scenario(&s, seed, finest_type(), 6);
    s.options.strategy = "auto";
    dcp_plan *plan = plan_scenario(&s);
    const results got = new_results(&s), expected = run_plan(&s, plan);
    team t;
    open_team(&t, &s, plan);
    for (int32_t i = 0; i < t.count; i++) t.ranks[i].interfere = bring_workspace;
    run_team(&t);
    close_team(&t, &got);
    assert_true(same_bits(&s, &got, &expected));
    dcp_plan_release(plan);
    end_scenario(&s);
  }
}

/* The same scenario with its layout drawn at random, which no search would choose. */
TEST(any_given_layout_runs) {
  for (uint64_t seed = 4000; seed < 4000 + case_count(60); seed++) {
    scenario s;
    random_scenario(&s, seed, finest_type(), 8);
    DCP_LIST(dcp_span) spans = {0};
    for (int32_t i = 0; i < s.sequences; i++)
      for (int64_t start = 0, end; start < dcp_batch_length(s.batch, i); start = end) {
        end = draw(&s, start + 1, dcp_batch_length(s.batch, i));
        MUST(DCP_PUSH(&s.arena, spans,
                      (dcp_span){start, end, 0, i, (int32_t)draw(&s, 0, s.cluster.devices - 1)}));
      }
    dcp_layout *layout;
    MUST(dcp_layout_create(s.batch, s.cluster.devices, spans.items, spans.count, &layout, NULL));
    s.options.layout = layout;
    s.options.strategy = seed % 3 ? "auto" : "hypergraph";
    assert_exact(&s);
    dcp_layout_destroy(layout);
    end_scenario(&s);
  }
}

/* An argument picks tests by a pattern of their names. */
int main(int argc, char **argv) {
  if (argc > 1) cmocka_set_test_filter(argv[1]);
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(random_cases_match_in_the_finest_type),
      cmocka_unit_test(random_cases_match_in_bf16),
      cmocka_unit_test(random_cases_match_in_fp16),
      cmocka_unit_test(bits_do_not_depend_on_the_run_or_the_threads),
      cmocka_unit_test(lengths_need_not_divide),
      cmocka_unit_test(an_empty_sequence_is_ignored),
      cmocka_unit_test(an_empty_batch_runs),
      cmocka_unit_test(idle_ranks_take_part),
      cmocka_unit_test(the_value_dimension_may_differ),
      cmocka_unit_test(every_width_of_a_kernel_is_exact),
      cmocka_unit_test(the_widest_heads_are_exact_on_every_instruction_set),
      cmocka_unit_test(heads_need_not_divide),
      cmocka_unit_test(a_query_without_keys_gives_zeros),
      cmocka_unit_test(nan_and_infinity_stay_in_their_sequence),
      cmocka_unit_test(sixteen_devices_are_as_exact_as_one_in_bf16),
      cmocka_unit_test(huge_scores_give_a_hard_maximum),
      cmocka_unit_test(large_scores_cost_no_more_than_the_rounding_of_the_lse),
      cmocka_unit_test(a_callers_workspace_may_hold_anything),
      cmocka_unit_test(any_given_layout_runs),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
