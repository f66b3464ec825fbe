/* Ranks that are late, disagree, stall, leave or fail, on the threads transport. */
#include "core/clock.h"
#include "support/unit.h"

/* A transport that passes calls on. It holds a group back until the wait, and fills what is to be received
 * with NaN meanwhile. One of its calls may fail. */
typedef struct unruly {
  dcp_transport table, *inner;
  dcp_random random;
  void *base;
  const dcp_message *messages;
  int64_t count, calls, failing_call;
  uint64_t label;
} unruly;

static dcp_status count_call(unruly *u, dcp_error *error) {
  return ++u->calls == u->failing_call ? DCP_FAIL(error, DCP_ERR_SYSTEM, "the cable is cut") : DCP_OK;
}

static dcp_status unruly_reserve(void *self, int64_t messages, int64_t bytes, dcp_error *error) {
  unruly *u = self;
  DCP_TRY(count_call(u, error));
  return u->inner->reserve(u->inner->self, messages, bytes, error);
}

static dcp_status unruly_launch(void *self, void *stream, void *base, const dcp_message *messages,
                                int64_t count, uint64_t label, dcp_error *error) {
  unruly *u = self;
  (void)stream;
  *u = (unruly){u->table, u->inner, u->random, base, messages, count, u->calls, u->failing_call, label};
  for (int64_t i = 0; i < count; i++)
    if (!messages[i].is_send) memset((char *)base + messages[i].offset, 0xff, (size_t)messages[i].bytes);
  return count_call(u, error);
}

static dcp_status unruly_wait(void *self, void *stream, double timeout, dcp_error *error) {
  unruly *u = self;
  const struct timespec pause = dcp_timespec(3e-4 * dcp_random_unit(&u->random));
  nanosleep(&pause, NULL);
  DCP_TRY(u->inner->launch(u->inner->self, stream, u->base, u->messages, u->count, u->label, error));
  DCP_TRY(count_call(u, error));
  return u->inner->wait(u->inner->self, stream, timeout, error);
}

static dcp_status unruly_progress(void *self, int32_t *done, dcp_error *error) {
  unruly *u = self;
  *done = 0;
  return count_call(u, error);
}

static dcp_status unruly_allgather(void *self, const void *mine, void *all, int64_t bytes, double timeout,
                                   dcp_error *error) {
  unruly *u = self;
  DCP_TRY(count_call(u, error));
  return u->inner->allgather(u->inner->self, mine, all, bytes, timeout, error);
}

static void unruly_abort(void *self, const char *reason) {
  const unruly *u = self;
  u->inner->abort(u->inner->self, reason);
}

static void make_unruly(unruly *u, rank *r, int64_t failing_call) {
  const dcp_transport *inner = r->transport;
  *u = (unruly){.table = {sizeof u->table, u, "unruly", inner->rank, inner->ranks, NULL, unruly_reserve,
                          unruly_launch, unruly_wait, unruly_progress, unruly_allgather, unruly_abort, NULL},
                .inner = r->transport,
                .random = {(uint64_t)inner->rank},
                .failing_call = failing_call};
  r->transport = &u->table;
}

TEST(late_messages_change_nothing) {
  uint64_t ran = 0;
  for (uint64_t seed = 5000; seed < 5000 + case_count(60); seed++) {
    scenario s;
    random_scenario(&s, seed, finest_type(), 8);
    s.over_nccl = false;
    dcp_plan *plan = plan_scenario(&s);
    ran += plan != NULL;
    if (plan) {
      const results got = new_results(&s), expected = dense_results(&s);
      team t;
      unruly late[MOST_RANKS];
      open_team(&t, &s, plan);
      for (int32_t i = 0; i < t.count; i++) make_unruly(&late[i], &t.ranks[i], 0);
      run_team(&t);
      close_team(&t, &got);
      if (error_of(&s, &got, &expected) > tolerance_of(finest_type())) fail_msg("seed %" PRIu64, seed);
    }
    dcp_plan_release(plan);
    end_scenario(&s);
  }
  assert_true(2 * ran > case_count(60));
}

/* Three ranks in a ring, so that each depends on all. */
typedef struct fixture {
  scenario scenario;
  dcp_plan *plan;
  team team;
} fixture;

static int open_ring(void **state) {
  fixture *f = *state = calloc(1, sizeof *f);
  begin_scenario(&f->scenario, 0, 3);
  f->scenario.options.strategy = "zigzag";
  f->scenario.over_nccl = false; /* test_gpu.c has NCCL's failures */
  add_causal(&f->scenario, 90);
  draw_inputs(&f->scenario);
  f->plan = plan_scenario(&f->scenario);
  open_team(&f->team, &f->scenario, f->plan);
  return 0;
}

static int close_ring(void **state) {
  fixture *f = *state;
  close_team(&f->team, NULL);
  dcp_plan_release(f->plan);
  end_scenario(&f->scenario);
  free(f);
  return 0;
}

/* Runs the team. All ranks but `spared` must fail and say `words`. */
static void assert_all_fail(team *t, int32_t spared, const char *words) {
  run_team(t);
  for (int32_t i = 0; i < t->count; i++) {
    if (i == spared) continue;
    assert_int_not_equal(t->ranks[i].status, DCP_OK);
    assert_mentions(t->ranks[i].error, words);
  }
}

static void assert_usable(fixture *f) {
  run_team(&f->team);
  for (int32_t i = 0; i < f->team.count; i++) assert_int_equal(f->team.ranks[i].status, DCP_OK);
}

TEST(different_plans_fail_on_every_rank) {
  fixture *f = *state;
  f->scenario.options.strategy = "ring";
  dcp_plan *other = f->team.ranks[2].plan = plan_scenario(&f->scenario);
  assert_all_fail(&f->team, -1, "ranks 0 and 2 hold different plans");
  f->team.ranks[2].plan = f->plan;
  dcp_plan_release(other);
  assert_usable(f);
}

TEST(a_wrong_tensor_fails_on_every_rank) {
  fixture *f = *state;
  dcp_call *call = &f->team.ranks[1].call;
  const dcp_call good = *call;
  call->k.tokens++;
  assert_all_fail(&f->team, -1, "rank 1: k is [31, 2, 16], and the plan needs [30, 2, 16]");
  *call = good;
  call->v.dtype = DCP_BF16;
  assert_all_fail(&f->team, -1, on_gpus() ? "v must be fp16" : "v must be fp32");
  *call = good;
  call->o.token_stride = 16;
  assert_all_fail(&f->team, -1, "overlap");
  *call = good;
  assert_usable(f);
}

TEST(a_wrong_tensor_in_a_later_pass_fails_on_every_rank) {
  fixture *f = *state;
  f->team.ranks[1].call.dq.data = NULL;
  assert_all_fail(&f->team, -1, "the data of dq is NULL");
}

static bool stop_in_pass(rank *r, dcp_pass pass) { return pass != *(dcp_pass *)r->note; }

static void check_stall(fixture *f, dcp_pass pass) {
  for (int32_t i = 0; i < 3; i++) f->team.ranks[i].timeout = pass == DCP_FORWARD ? 0.2 : 1.5;
  f->team.ranks[1].interfere = stop_in_pass;
  f->team.ranks[1].note = &pass;
  assert_all_fail(&f->team, 1, "no answer in");
  assert_true(f->team.ranks[0].status == DCP_ERR_TIMEOUT || f->team.ranks[2].status == DCP_ERR_TIMEOUT);
}

TEST(a_rank_that_never_starts_times_the_others_out) { check_stall(*state, DCP_FORWARD); }
TEST(a_rank_that_stalls_times_the_others_out) { check_stall(*state, DCP_BACKWARD); }

static bool leave_before_backward(rank *r, dcp_pass pass) {
  if (pass == DCP_FORWARD) return true;
  dcp_transport_destroy(r->transport);
  *(dcp_transport **)r->note = NULL;
  return false;
}

TEST(a_rank_that_leaves_fails_the_others_at_once) {
  fixture *f = *state;
  f->team.ranks[1].interfere = leave_before_backward;
  f->team.ranks[1].note = &f->team.ends[1];
  assert_all_fail(&f->team, 1, "waiting for rank 1: it has left");
}

TEST(any_failed_call_of_the_transport_ends_every_rank) {
  fixture *f = *state;
  int64_t call = 0;
  for (bool failed = true; failed;) {
    unruly u;
    rank *ranks = f->team.ranks;
    make_unruly(&u, &ranks[1], ++call);
    run_team(&f->team);
    failed = u.calls >= call;
    assert_int_equal(ranks[1].status, failed ? DCP_ERR_SYSTEM : DCP_OK);
    /* A rank may have had all that it needs by then. */
    for (int i = 0; i < 3; i += 2)
      if (ranks[i].status != DCP_OK || call < 8)
        assert_mentions(ranks[i].error, "rank 1 failed: the cable is cut");
    close_team(&f->team, NULL);
    open_team(&f->team, &f->scenario, f->plan);
  }
  assert_true(call > 15);
}

int main(void) {
#define IN_RING(test) cmocka_unit_test_setup_teardown(test, open_ring, close_ring)
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(late_messages_change_nothing),
      IN_RING(different_plans_fail_on_every_rank),
      IN_RING(a_wrong_tensor_fails_on_every_rank),
      IN_RING(a_wrong_tensor_in_a_later_pass_fails_on_every_rank),
      IN_RING(a_rank_that_never_starts_times_the_others_out),
      IN_RING(a_rank_that_stalls_times_the_others_out),
      IN_RING(a_rank_that_leaves_fails_the_others_at_once),
      IN_RING(any_failed_call_of_the_transport_ends_every_rank),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
