/* What only the doubles can show: that the tests would catch a fault in the CUDA code, that a pass never
 * makes the host wait, and that failures of CUDA and NCCL end cleanly. */
#include "support/unit.h"

#include <emulated.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

/* Three ranks that all send to each other, with sinks, and with several steps in each kernel. */
typedef struct fixture {
  scenario scenario;
  dcp_plan *plan;
  results expected;
  team team;
} fixture;

static int open_fixture(void **state) {
  fixture *f = *state = calloc(1, sizeof *f);
  scenario *s = &f->scenario;
  emulated_plant((emulated_faults){0});
  begin_scenario(s, 0, 3);
  s->op = (dcp_operator){sizeof s->op, 2, 1, 16, 16, DCP_FP16, 0};
  s->options.strategy = "allgather";
  s->with_sinks = true;
  add_causal(s, 90);
  draw_inputs(s);
  f->plan = plan_scenario(s);
  f->expected = dense_results(s);
  return 0;
}

static int close_fixture(void **state) {
  fixture *f = *state;
  dcp_plan_release(f->plan);
  end_scenario(&f->scenario);
  free(f);
  return emulated_live_objects() != 0;
}

/* Returns how many ranks failed, and leaves their messages in the team. With none, it sets `*is_right`. */
static int run_with(fixture *f, emulated_faults faults, double timeout, bool *is_right) {
  const results got = new_results(&f->scenario);
  int failed = 0;
  emulated_plant(faults);
  open_team(&f->team, &f->scenario, f->plan);
  for (int i = 0; i < 3; i++) f->team.ranks[i].timeout = timeout;
  run_team(&f->team);
  for (int i = 0; i < 3; i++) failed += f->team.ranks[i].status != DCP_OK;
  close_team(&f->team, failed ? NULL : &got);
  *is_right = !failed && error_of(&f->scenario, &got, &f->expected) <= tolerance_of(DCP_FP16);
  return failed;
}

/* Streams run in a drawn order, so a missing event may go unnoticed once, but not in a dozen runs. */
static bool is_caught(fixture *f, emulated_faults faults) {
  bool is_right = true;
  for (int i = 0; i < 12 && is_right; i++) run_with(f, faults, 60, &is_right);
  return !is_right;
}

static bool any_mentions(const team *t, const char *words) {
  bool found = false;
  for (int i = 0; i < t->count; i++)
    found |= t->ranks[i].status != DCP_OK && strstr(t->ranks[i].error.message, words);
  return found;
}

TEST(without_a_fault_nothing_is_caught) { assert_false(is_caught(*state, (emulated_faults){0})); }

TEST(every_missing_barrier_and_wait_for_copies_is_caught) {
  fixture *f = *state;
  bool is_right;
  int barriers = 0, waits = 0;
  run_with(f, (emulated_faults){0}, 60, &is_right);
  for (int i = 0; emulated_site_at(i).file; i++) {
    const emulated_site site = emulated_site_at(i);
    if (run_with(f, (emulated_faults){.missing = site}, 60, &is_right) == 0)
      fail_msg("%s:%d is not missed", site.file, site.line);
    waits += any_mentions(&f->team, "before a wait for the copy");
    barriers += any_mentions(&f->team, "no barrier") || any_mentions(&f->team, "never written");
  }
  assert_true(waits >= 3 && waits + barriers >= 7);
}

TEST(a_transfer_that_does_not_wait_for_packing_is_caught) {
  assert_true(is_caught(*state, (emulated_faults){.transfers_do_not_wait = true}));
}

TEST(a_kernel_that_does_not_wait_for_a_transfer_is_caught) {
  assert_true(is_caught(*state, (emulated_faults){.kernels_do_not_wait = true}));
}

TEST(swapped_sends_are_caught) { assert_true(is_caught(*state, (emulated_faults){.swapped_sends = true})); }

/* PyTorch drops a batch's context while its last kernels are still queued. */
static dcp_status destroy_early(fixture *f, bool with_fault) {
  scenario *s = &f->scenario;
  dcp_backend *b;
  dcp_context *context;
  dcp_plan *plan;
  dcp_call call;
  void *memory;
  s->cluster.devices = 1;
  MUST(dcp_plan_create(s->batch, &s->op, &s->cluster, NULL, &plan, NULL));
  emulated_plant((emulated_faults){.disposals_do_not_wait = with_fault});
  MUST(dcp_backend_cuda_create(0, &b, NULL));
  MUST(b->allocate(b->self, 2 << 20, &memory, NULL));
  dcp_call_init(&call, sizeof call);
  call.q = call.o = dcp_dense(memory, DCP_FP16, 90, 2, 16);
  call.k = call.v = dcp_dense(memory, DCP_FP16, 90, 1, 16);
  call.lse = dcp_dense(memory, DCP_FP32, 90, 2, 1);
  call.workspace = (char *)memory + (call.workspace_bytes = 1 << 20);
  for (int i = 0; i < 12; i++) {
    const dcp_status made = dcp_context_create(
        plan, b, NULL, &(dcp_context_options){sizeof(dcp_context_options), 60, 1}, &context, NULL);
    if (made != DCP_OK) break;
    dcp_forward(context, &call, NULL);
    dcp_context_destroy(context);
  }
  b->deallocate(b->self, memory);
  int32_t idle;
  const dcp_status status = b->query(b->self, NULL, &idle, NULL);
  dcp_backend_destroy(b);
  dcp_plan_release(plan);
  return status;
}

TEST(a_context_may_go_before_its_kernels_have_run) {
  assert_int_equal(destroy_early(*state, false), DCP_OK);
  assert_int_equal(destroy_early(*state, true), DCP_ERR_SYSTEM);
}

static void count_blocking_calls(rank *r, bool is_after) {
  *(int64_t *)r->note += (is_after ? 1 : -1) * emulated_blocking_calls();
}

TEST(a_pass_over_nccl_neither_allocates_nor_waits) {
  fixture *f = *state;
  for (int over_nccl = 0; over_nccl < 2; over_nccl++) {
    int64_t calls[3] = {0};
    const results got = new_results(&f->scenario);
    f->scenario.over_nccl = over_nccl;
    open_team(&f->team, &f->scenario, f->plan);
    for (int i = 0; i < 3; i++) {
      f->team.ranks[i].observe = count_blocking_calls;
      f->team.ranks[i].note = &calls[i];
    }
    run_team(&f->team);
    close_team(&f->team, &got);
    for (int i = 0; i < 3; i++) assert_int_equal(calls[i] == 0, over_nccl); /* by way of the host, it must */
  }
}

TEST(a_broken_link_fails_every_rank) {
  fixture *f = *state;
  bool is_right;
  assert_int_equal(run_with(f, (emulated_faults){.broken_link = 2}, 60, &is_right), 3);
  for (int i = 0; i < 3; i++)
    assert_mentions(f->team.ranks[i].error, "NCCL failed on rank 1: the link is broken");
}

TEST(a_dead_link_times_every_rank_out) {
  fixture *f = *state;
  bool is_right;
  assert_int_equal(run_with(f, (emulated_faults){.dead_link = 2}, 1, &is_right), 3);
  for (int i = 0; i < 3; i++) assert_mentions(f->team.ranks[i].error, "no answer in 1 s");
}

/* The host waits for the GPU by a call of its own, and so only the watchdog can free it. */
static void block_on_the_gpu(rank *r, bool is_after) {
  dcp_backend *b;
  if (!is_after) return;
  MUST(dcp_backend_cuda_create(r->transport->rank, &b, NULL));
  b->deallocate(b->self, NULL);
  dcp_backend_destroy(b);
}

TEST(the_watchdog_frees_a_host_that_waits_for_a_dead_link) {
  fixture *f = *state;
  emulated_plant((emulated_faults){.dead_link = 2});
  open_team(&f->team, &f->scenario, f->plan);
  for (int i = 0; i < 3; i++) {
    f->team.ranks[i].timeout = 1;
    f->team.ranks[i].observe = block_on_the_gpu;
  }
  run_team(&f->team);
  for (int i = 0; i < 3; i++) assert_mentions(f->team.ranks[i].error, "no answer in 1 s");
  close_team(&f->team, NULL);
}

TEST(any_failed_call_of_cuda_or_nccl_is_an_error) {
  fixture *f = *state;
  bool is_right;
  int64_t failures = 0;
  run_with(f, (emulated_faults){0}, 60, &is_right);
  /* The last two are in destructors. If the wait before freeing tables fails, they are left alone. */
  const int64_t calls = emulated_calls() - 2;
  for (int64_t call = 1; call <= calls; call++) {
    if (run_with(f, (emulated_faults){.failing_call = call}, 60, &is_right) == 0)
      fail_msg("call %d", (int)call);
    assert_true(any_mentions(&f->team, "a planted failure"));
    assert_int_equal(emulated_live_objects(), 0);
    failures++;
  }
  assert_true(failures > 80);
}

TEST(what_is_not_supported_says_so) {
  fixture *f = *state;
  bool is_right;
  dcp_backend *b;
  dcp_error error;
  assert_int_equal(dcp_backend_cuda_create(99, &b, &error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "there is no GPU 99");
  f->scenario.op.dtype = DCP_FP32;
  dcp_plan_release(f->plan);
  f->plan = plan_scenario(&f->scenario);
  assert_int_equal(run_with(f, (emulated_faults){0}, 60, &is_right), 3);
  assert_true(any_mentions(&f->team, "has no fp32"));
}

TEST(the_host_cannot_read_device_memory) {
  dcp_backend *b;
  void *memory;
  int status;
  MUST(dcp_backend_cuda_create(0, &b, NULL));
  MUST(b->allocate(b->self, 64, &memory, NULL));
  const pid_t child = fork();
  if (child == 0) {
    signal(SIGSEGV, SIG_DFL);
    signal(SIGBUS, SIG_DFL);
    _exit(*(volatile char *)memory);
  }
  assert_int_equal(waitpid(child, &status, 0), child);
  assert_true(WIFSIGNALED(status));
  b->deallocate(b->self, memory);
  dcp_backend_destroy(b);
}

/* With an argument, it runs the cases that plant data races, which are not for TSan. */
int main(int argc, char **argv) {
  (void)argv;
#define CASE(test) cmocka_unit_test_setup_teardown(test, open_fixture, close_fixture)
  const struct CMUnitTest tests[] = {
      CASE(the_host_cannot_read_device_memory),
      CASE(without_a_fault_nothing_is_caught),
      CASE(every_missing_barrier_and_wait_for_copies_is_caught),
      CASE(swapped_sends_are_caught),
      CASE(a_pass_over_nccl_neither_allocates_nor_waits),
      CASE(a_broken_link_fails_every_rank),
      CASE(a_dead_link_times_every_rank_out),
      CASE(the_watchdog_frees_a_host_that_waits_for_a_dead_link),
      CASE(any_failed_call_of_cuda_or_nccl_is_an_error),
      CASE(what_is_not_supported_says_so),
  };
  const struct CMUnitTest races[] = {
      CASE(a_transfer_that_does_not_wait_for_packing_is_caught),
      CASE(a_kernel_that_does_not_wait_for_a_transfer_is_caught),
      CASE(a_context_may_go_before_its_kernels_have_run),
  };
  return argc > 1 ? cmocka_run_group_tests(races, NULL, NULL) : cmocka_run_group_tests(tests, NULL, NULL);
}
