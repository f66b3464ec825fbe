/* Plans that are broken on purpose, in memory and in their saved form. */
#include "core/hash.h"
#include "plan/plan.h"
#include "support/unit.h"

typedef struct fixture {
  scenario scenario;
  dcp_plan *plan;
  dcp_program *program; /* the backward pass of device 1 */
} fixture;

static int make_plan_by(void **state, const char *strategy) {
  fixture *f = *state = calloc(1, sizeof *f);
  begin_scenario(&f->scenario, 0, 3);
  f->scenario.op = (dcp_operator){sizeof(dcp_operator), 2, 1, 4, 4, DCP_FP32, 0};
  f->scenario.options.strategy = strategy;
  f->scenario.cluster.devices_per_node = 2;
  add_causal(&f->scenario, 36);
  draw_inputs(&f->scenario);
  f->plan = plan_scenario(&f->scenario);
  f->program = (dcp_program *)dcp_plan_program(f->plan, 1, DCP_BACKWARD);
  return 0;
}

static int make_plan(void **state) { return make_plan_by(state, "zigzag"); }
static int make_routed_plan(void **state) { return make_plan_by(state, "document"); }

static int drop_plan(void **state) {
  fixture *f = *state;
  dcp_plan_release(f->plan);
  end_scenario(&f->scenario);
  free(f);
  return 0;
}

static void assert_rejected(const fixture *f, const char *words) {
  dcp_error error;
  assert_int_equal(dcp_plan_verify(f->plan, &error), DCP_ERR_PLAN);
  assert_mentions(error, words);
}

static dcp_instruction *find(const dcp_program *p, int opcode, bool last) {
  const dcp_instruction *found = NULL;
  for (int64_t i = 0; i < p->instruction_count; i++)
    if (p->instructions[i].opcode == opcode && (last || !found)) found = &p->instructions[i];
  if (!found) abort();
  return (dcp_instruction *)found;
}

TEST(a_missing_tile_is_rejected) {
  const fixture *f = *state;
  find(f->program, DCP_OP_ATTENTION, true)->count--;
  f->program->tile_count--;
  assert_rejected(f, "in no tile");
}

TEST(a_doubled_tile_is_rejected) {
  fixture *f = *state;
  dcp_program *p = f->program;
  dcp_tile *tiles = memcpy(zeros(&f->scenario, p->tile_count + 1, sizeof *tiles), p->tiles,
                           (size_t)p->tile_count * sizeof *tiles);
  tiles[p->tile_count] = tiles[p->tile_count - 1];
  p->tiles = tiles;
  p->tile_count++;
  find(p, DCP_OP_ATTENTION, true)->count++;
  assert_rejected(f, "a tile too many");
}

/* The last wait changes places with the reduction that reads what it waits for. */
TEST(an_early_read_is_rejected) {
  const fixture *f = *state;
  dcp_instruction *wait = find(f->program, DCP_OP_WAIT, true);
  const dcp_instruction reduce = wait[1];
  wait[1] = *wait;
  *wait = reduce;
  assert_rejected(f, "before it is there");
}

TEST(an_unmatched_send_is_rejected) {
  const fixture *f = *state;
  dcp_instruction *launch = find(f->program, DCP_OP_LAUNCH, true);
  assert_int_equal(launch->count, 2);
  dcp_message *last = (dcp_message *)&f->program->messages[launch->first];
  if (last->is_send) *last = last[1];
  launch->count--;
  f->program->message_count--;
  assert_rejected(f, "has no match");
}

TEST(a_message_of_another_size_is_rejected) {
  const fixture *f = *state;
  dcp_message *m = (dcp_message *)f->program->messages;
  m[m->is_send].bytes -= 64;
  assert_rejected(f, "differ in size");
}

TEST(overwriting_what_is_being_sent_is_rejected) {
  const fixture *f = *state;
  dcp_message *m = (dcp_message *)f->program->messages;
  m[m->is_send].offset = m[!m->is_send].offset;
  assert_rejected(f, "backward pass, device 1");
}

TEST(a_workspace_that_is_too_small_is_rejected) {
  const fixture *f = *state;
  f->program->workspace_bytes -= 128;
  assert_rejected(f, "past the end of the workspace");
}

static char *saved_form(fixture *f, int64_t *bytes) {
  char *data = zeros(&f->scenario, *bytes = dcp_plan_saved_bytes(f->plan), 1);
  MUST(dcp_plan_save(f->plan, data, *bytes, NULL));
  return data;
}

TEST(a_saved_plan_loads_as_it_was) {
  fixture *f = *state;
  int64_t bytes, used;
  const char *data = saved_form(f, &bytes);
  dcp_plan_release(f->plan);
  MUST(dcp_plan_load(data, bytes, &used, &f->plan, NULL));
  int64_t again_bytes;
  assert_memory_equal(saved_form(f, &again_bytes), data, (size_t)bytes);
  assert_true(used == bytes && again_bytes == bytes);
}

TEST(a_damaged_or_short_file_is_refused) {
  int64_t bytes;
  char *data = saved_form(*state, &bytes);
  dcp_plan *plan;
  for (int64_t i = 0; i < bytes; i += 7) {
    assert_int_not_equal(dcp_plan_load(data, i, NULL, &plan, NULL), DCP_OK);
    data[i] ^= 4;
    assert_int_not_equal(dcp_plan_load(data, bytes, NULL, &plan, NULL), DCP_OK);
    data[i] ^= 4;
  }
}

static bool same_mask(const dcp_batch *a, const dcp_batch *b) {
  return a->slices.count == b->slices.count &&
         memcmp(a->slices.items, b->slices.items, (size_t)a->slices.count * sizeof(dcp_slice)) == 0;
}

/* With the checksum put right, only the verifier stands in the way. What it lets through must be right. */
TEST(a_forged_plan_is_refused_or_right) {
  fixture *f = *state;
  scenario *s = &f->scenario;
  const results expected = dense_results(s);
  int64_t bytes, accepted = 0, compared = 0, tries = 0;
  const char *data = saved_form(f, &bytes);
  int32_t *words = zeros(s, bytes, 1);
  for (int64_t i = 0; i < bytes / 4 - 2; i++)
    for (int change = 0; change < 6; change++, tries++) {
      const int32_t changes[] = {1, -1, 16, 64, -64, 1 << 16, 1 << 24, INT32_MIN};
      memcpy(words, data, (size_t)bytes);
      words[i] = (int32_t)((uint32_t)words[i] + (uint32_t)changes[draw(s, 0, DCP_COUNT(changes) - 1)]);
      const uint64_t checksum = dcp_hash(0, words, bytes - 8);
      memcpy((char *)words + bytes - 8, &checksum, 8);
      dcp_plan *plan;
      if (dcp_plan_load(words, bytes, NULL, &plan, NULL) != DCP_OK) continue;
      const bool runs = dcp_plan_workspace_bytes(plan, 0) + dcp_plan_workspace_bytes(plan, 1) +
                            dcp_plan_workspace_bytes(plan, 2) <
                        1 << 20;
      if (runs && accepted++ % 4 == 0 && same_mask(dcp_plan_batch(plan), s->batch) &&
          memcmp(dcp_plan_operator(plan), &s->op, offsetof(dcp_operator, fp32_partials)) == 0) {
        const results got = run_plan(s, plan);
        compared++;
        if (error_of(s, &got, &expected) > 2e-5) fail_msg("word %" PRId64 " changes the result", i);
      }
      dcp_plan_release(plan);
    }
  assert_true(compared > 0 && 2 * accepted < tries);
}

int main(void) {
#define WITH_PLAN(test) cmocka_unit_test_setup_teardown(test, make_plan, drop_plan)
  const struct CMUnitTest tests[] = {
      WITH_PLAN(a_missing_tile_is_rejected),
      WITH_PLAN(a_doubled_tile_is_rejected),
      WITH_PLAN(an_early_read_is_rejected),
      WITH_PLAN(an_unmatched_send_is_rejected),
      WITH_PLAN(a_message_of_another_size_is_rejected),
      WITH_PLAN(overwriting_what_is_being_sent_is_rejected),
      WITH_PLAN(a_workspace_that_is_too_small_is_rejected),
      WITH_PLAN(a_saved_plan_loads_as_it_was),
      WITH_PLAN(a_damaged_or_short_file_is_refused),
      WITH_PLAN(a_forged_plan_is_refused_or_right),
      cmocka_unit_test_setup_teardown(a_forged_plan_is_refused_or_right, make_routed_plan, drop_plan),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
