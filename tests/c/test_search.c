/* The parts of the search, against counts made token by token. */
#include "planner/search/anneal.h"
#include "planner/search/moves.h"
#include "support/unit.h"

enum { GROUPS = 4, LENGTH = 600 };

typedef struct fixture {
  scenario s;
  dcp_problem problem;
  dcp_summaries summaries;
  dcp_group groups[GROUPS];
  dcp_level level;
} fixture;

/* One sequence on four nodes, whose links take a second for a byte. */
static void begin_fixture(fixture *f, uint64_t seed, const char *mask) {
  scenario *s = &f->s;
  begin_scenario(s, seed, GROUPS);
  dcp_operator_init(&s->op, sizeof s->op);
  dcp_cluster_init(&s->cluster, sizeof s->cluster);
  s->cluster.devices = GROUPS;
  s->cluster.devices_per_node = 1;
  s->cluster.inter_node_gbs = 1e-9;
  s->cluster.edge_pairs = 0;
  MUST(dcp_batch_add(s->batch, LENGTH, mask, NULL));
  MUST(dcp_problem_init(&f->problem, s->batch, &s->op, &s->cluster, NULL, NULL));
  f->summaries = (dcp_summaries){.problem = &f->problem};
  MUST(dcp_summaries_add(&f->summaries, &s->arena, s->batch, 1));
  for (int g = 0; g < GROUPS; g++) f->groups[g] = (dcp_group){1, LENGTH / GROUPS, LENGTH / GROUPS};
  f->level = (dcp_level){&f->summaries, GROUPS, f->groups, true};
}

static void end_fixture(fixture *f) {
  dcp_arena_clear(&f->problem.arena);
  end_scenario(&f->s);
}

static dcp_pieces equal_pieces(fixture *f) {
  dcp_pieces pieces = {0};
  for (int g = 0; g < GROUPS; g++)
    MUST(DCP_PUSH(&f->s.arena, pieces,
                  (dcp_piece){0, g * LENGTH / GROUPS, (g + 1) * LENGTH / GROUPS, (int16_t)g, (int16_t)g, 1}));
  return pieces;
}

static const dcp_piece *piece_of(const dcp_pieces *pieces, int64_t token) {
  const dcp_piece *p = pieces->items;
  while (p->end <= token) p++;
  return p;
}

typedef struct plain_loads {
  double pairs[GROUPS], forward_in[GROUPS];
} plain_loads;

/* With 8 query heads and 2 KV heads of 128 in bf16. The masks here have no wide rows. */
static plain_loads count_plainly(const fixture *f, const dcp_pieces *pieces) {
  plain_loads loads = {{0}};
  bool has_key[GROUPS][LENGTH] = {{false}};
  for (int64_t q = 0; q < LENGTH; q++) {
    const dcp_piece *p = piece_of(pieces, q);
    const int32_t first = p->worker / p->head_groups * p->head_groups;
    const double heads = 8.0 / p->head_groups;
    for (int32_t g = first; g < first + p->head_groups; g++) {
      loads.forward_in[g] += g == p->owner ? 0 : heads * 256;
      loads.forward_in[p->owner] += g == p->owner ? 0 : heads * 260;
      dcp_mask_walk walk = dcp_mask_begin(f->s.batch, 0, dcp_box(q, q + 1, 0, LENGTH));
      for (dcp_slice row; dcp_mask_next(&walk, &row);)
        for (int64_t k = row.k0; k < row.k1; k++) {
          loads.pairs[g] += heads;
          if (!has_key[g][k] && piece_of(pieces, k)->owner != g)
            loads.forward_in[g] += heads == 8 ? 1024 : 512;
          has_key[g][k] = true;
        }
    }
  }
  return loads;
}

TEST(loads_stay_right_through_random_moves) {
  static const char *const MASKS[] = {"causal",
                                      "full",
                                      "lambda:sink_tokens=9,window=100",
                                      "shared_question",
                                      "chunked:size=70",
                                      "prefix_lm:prefix=200"};
  int64_t commits = 0, split = 0, moved = 0;
  for (uint64_t seed = 0; seed < 36; seed++) {
    fixture f;
    dcp_search_state search;
    dcp_random random = {seed};
    begin_fixture(&f, seed, MASKS[seed % 6]);
    const dcp_pieces start = equal_pieces(&f);
    MUST(dcp_state_init(&search, &f.level, &start, 1));
    for (int i = 0; i < 150; i++) {
      dcp_move move = {0};
      dcp_trial trial;
      dcp_draw_move(&search, &random, &move);
      if (move.count == 0) continue;
      MUST(dcp_state_try(&search, &move, &trial));
      if (i % 3 == 0) continue;
      MUST(dcp_state_commit(&search));
      commits++;
    }
    const dcp_pieces *pieces = &search.sequences.items->pieces;
    const plain_loads plain = count_plainly(&f, pieces);
    for (int g = 0; g < GROUPS; g++) {
      const dcp_load *load = &search.objective.accounts[g].load;
      assert_true(fabs(load->of[DCP_WORK] / dcp_pair_seconds(&f.problem) - plain.pairs[g]) < 20);
      assert_true(fabs(load->of[DCP_FORWARD_IN] - plain.forward_in[g]) < 20);
      assert_true(load->of[DCP_TOKENS] == (float)search.tokens[g]);
    }
    split += pieces->items->head_groups > 1;
    DCP_EACH (p, *pieces) moved += p->worker != p->owner;
    dcp_arena_clear(&search.arena);
    end_fixture(&f);
  }
  assert_true(commits > 2000 && split > 0 && moved > 0);
}

TEST(rows_that_borrow_keys_are_loaded_twice) {
  enum { ROWS = LENGTH / GROUPS, EDGE = 10 };
  static const struct {
    const char *mask;
    int keys, borrowers; /* of the second piece */
  } CASES[] = {{"window:size=100", ROWS + 99, 99}, {"causal", 2 * ROWS, ROWS}, {"chunked:size=150", ROWS, 0}};
  for (int i = 0; i < DCP_COUNT(CASES); i++) {
    fixture f;
    dcp_search_state search;
    begin_fixture(&f, 0, CASES[i].mask);
    f.problem.cluster.edge_pairs = EDGE;
    const dcp_pieces pieces = equal_pieces(&f);
    MUST(dcp_state_init(&search, &f.level, &pieces, 1));
    const double work = search.objective.accounts[1].load.of[DCP_WORK] / dcp_pair_seconds(&f.problem);
    const double edges = 8.0 * EDGE * (ROWS + CASES[i].keys + CASES[i].borrowers);
    assert_true(fabs(work - count_plainly(&f, &pieces).pairs[1] - edges) < 20);
    dcp_arena_clear(&search.arena);
    end_fixture(&f);
  }
}

TEST(annealing_evens_out_a_causal_sequence_and_keeps_the_tokens) {
  fixture f;
  dcp_estimate estimate;
  begin_fixture(&f, 0, "causal");
  f.problem.node_byte_seconds = f.problem.nic_byte_seconds = f.problem.cluster.launch_seconds = 0;
  dcp_pieces pieces = equal_pieces(&f);
  MUST(dcp_anneal(&f.level, (dcp_annealing){1, 100000}, &f.s.arena, &pieces, &estimate));
  const plain_loads plain = count_plainly(&f, &pieces);
  for (int g = 0; g < GROUPS; g++) {
    int64_t tokens = 0;
    DCP_EACH (p, pieces) tokens += p->owner == g ? p->end - p->start : 0;
    assert_int_equal(tokens, LENGTH / GROUPS);
    assert_true(plain.pairs[g] < 1.02 * 8 * LENGTH * (LENGTH + 1) / 2 / GROUPS);
  }
  end_fixture(&f);
}

TEST(a_coarse_summary_has_the_work_and_keeps_a_diagonal_thin) {
  fixture f;
  begin_fixture(&f, 0, "chunked:size=3");
  const dcp_summary *summary = f.summaries.of[0];
  assert_non_null(summary->work_before);
  assert_true(fabs(dcp_summary_work(&f.problem, summary, DCP_KEYS, 150, LENGTH) - 2 * (LENGTH - 150)) < 1e-6);
  int64_t enclosed = 0;
  for (int64_t i = 0; i < summary->count[DCP_KEYS]; i++)
    enclosed += dcp_slice_pairs(&summary->slices[DCP_KEYS][i]);
  assert_in_range(enclosed, 2 * LENGTH, 3 * LENGTH);
  end_fixture(&f);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(loads_stay_right_through_random_moves),
      cmocka_unit_test(rows_that_borrow_keys_are_loaded_twice),
      cmocka_unit_test(annealing_evens_out_a_causal_sequence_and_keeps_the_tokens),
      cmocka_unit_test(a_coarse_summary_has_the_work_and_keeps_a_diagonal_thin),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
