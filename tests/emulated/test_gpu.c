/* What only the doubles can show: that the tests would catch a fault in the CUDA code, that a pass never
 * makes the host wait, and that failures of CUDA and NCCL end cleanly. */
#include "support/unit.h"

#include <cuda_runtime_api.h>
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
  bool fused_backward;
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
  for (int i = 0; i < 3; i++) {
    f->team.ranks[i].timeout = timeout;
    f->team.ranks[i].fused_backward = f->fused_backward;
  }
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
  f->fused_backward = true; /* it has all those of the repeatable one, and one more */
  run_with(f, (emulated_faults){0}, 60, &is_right);
  for (int i = 0; emulated_site_at(i).file; i++) {
    const emulated_site site = emulated_site_at(i);
    if (run_with(f, (emulated_faults){.missing = site}, 60, &is_right) == 0)
      fail_msg("%s:%d is not missed", site.file, site.line);
    waits += any_mentions(&f->team, "before a wait for the copy");
    barriers += any_mentions(&f->team, "no barrier") || any_mentions(&f->team, "never written");
  }
  assert_true(waits >= 3 && waits + barriers >= 8);
}

TEST(a_transfer_that_does_not_wait_for_packing_is_caught) {
  assert_true(is_caught(*state, (emulated_faults){.transfers_do_not_wait = true}));
}

TEST(a_kernel_that_does_not_wait_for_a_transfer_is_caught) {
  assert_true(is_caught(*state, (emulated_faults){.kernels_do_not_wait = true}));
}

TEST(swapped_sends_are_caught) { assert_true(is_caught(*state, (emulated_faults){.swapped_sends = true})); }

/* One GPU, for tests that make their own contexts. Results are not looked at, so the tensors overlap. */
typedef struct alone {
  dcp_backend *backend;
  dcp_plan *plan;
  dcp_call call;
} alone;

static alone open_alone(fixture *f, int32_t gpu, const dcp_cuda_options *options) {
  scenario *s = &f->scenario;
  const int64_t tokens = s->first_token[s->sequences];
  alone a;
  void *memory;
  s->cluster.devices = 1;
  MUST(dcp_plan_create(s->batch, &s->op, &s->cluster, NULL, &a.plan, NULL));
  MUST(dcp_backend_cuda_create_with(gpu, options, &a.backend, NULL));
  MUST(a.backend->allocate(a.backend->self, 2 << 20, &memory, NULL));
  dcp_call_init(&a.call, sizeof a.call);
  a.call.q = a.call.o = dcp_dense(memory, DCP_FP16, tokens, 2, 16);
  a.call.k = a.call.v = dcp_dense(memory, DCP_FP16, tokens, 1, 16);
  a.call.lse = dcp_dense(memory, DCP_FP32, tokens, 2, 1);
  a.call.workspace = (char *)memory + (a.call.workspace_bytes = 1 << 20);
  return a;
}

static dcp_status make_context(const alone *a, dcp_context **context, dcp_error *error) {
  const dcp_context_options options = {sizeof options, 60, .caller_workspace = 1};
  return dcp_context_create(a->plan, a->backend, NULL, &options, context, error);
}

/* The back end goes first, while kernels may be queued. Returns whether any of them failed. */
static bool close_alone(const alone *a) {
  dcp_backend_destroy(a->backend);
  dcp_plan_release(a->plan);
  cudaFree(a->call.q.data);
  return cudaStreamQuery(NULL) != cudaSuccess;
}

/* PyTorch drops a batch's context while its last kernels are still queued. */
static bool fails_if_destroyed_early(fixture *f, emulated_faults faults) {
  bool fails = false;
  emulated_plant(faults);
  for (int i = 0; i < 12 && !fails; i++) {
    const alone a = open_alone(f, 0, NULL);
    dcp_context *context;
    MUST(make_context(&a, &context, NULL));
    dcp_forward(context, &a.call, NULL);
    dcp_context_destroy(context);
    fails = close_alone(&a);
  }
  return fails;
}

TEST(a_context_and_its_back_end_may_go_before_their_kernels_have_run) {
  assert_false(fails_if_destroyed_early(*state, (emulated_faults){0}));
  assert_true(fails_if_destroyed_early(*state, (emulated_faults){.events_seem_done = true}));
  assert_true(fails_if_destroyed_early(*state, (emulated_faults){.others_do_not_wait = true}));
}

typedef struct allocator {
  int taken, freed, room;
} allocator;

static void *take(void *self, int64_t bytes, void *stream) {
  allocator *a = self;
  void *memory = NULL;
  if (a->taken < a->room) a->taken += cudaMallocAsync(&memory, (size_t)bytes, stream) == cudaSuccess;
  return memory;
}

static void give_back(void *self, void *memory, void *stream) {
  ((allocator *)self)->freed += cudaFreeAsync(memory, stream) == cudaSuccess;
}

TEST(tables_come_from_the_callers_allocator) {
  allocator counts = {.room = 3};
  dcp_cuda_options options = {sizeof options, 0, take, give_back, &counts};
  const alone a = open_alone(*state, 0, &options);
  dcp_context *context;
  dcp_backend *other;
  dcp_error error;
  for (int i = 0; i < counts.room; i++) {
    MUST(make_context(&a, &context, NULL));
    assert_true(counts.taken == i + 1 && counts.freed == i);
    MUST(dcp_forward(context, &a.call, NULL));
    dcp_context_destroy(context);
    assert_int_equal(cudaStreamSynchronize(NULL), cudaSuccess);
  }
  assert_int_equal(make_context(&a, &context, &error), DCP_ERR_MEMORY);
  assert_mentions(error, "GPU 0 has no room");
  assert_false(close_alone(&a));
  assert_int_equal(counts.freed, counts.taken);
  options.deallocate = NULL;
  assert_int_equal(dcp_backend_cuda_create_with(0, &options, &other, &error), DCP_ERR_ARGUMENT);
  assert_mentions(error, "both allocate and deallocate");
}

static void assert_current(const void *expected) {
  void *current;
  cuCtxGetCurrent(&current);
  assert_ptr_equal(current, expected);
}

TEST(destructors_leave_the_current_gpu_alone) {
  void *currents[2] = {NULL}; /* a thread that has chosen no GPU, and one that has chosen another */
  cudaSetDevice(5);
  cuCtxGetCurrent(&currents[1]);
  for (int i = 0; i < 2; i++) {
    const alone a = open_alone(*state, 2, NULL);
    dcp_transport *host, *nccl;
    dcp_context *context;
    MUST(dcp_transport_threads_create(1, &host, NULL));
    MUST(dcp_transport_nccl_create(host, 2, 60, &nccl, NULL));
    MUST(make_context(&a, &context, NULL));
    cuCtxSetCurrent(currents[i]);
    dcp_context_destroy(context);
    assert_current(currents[i]);
    a.backend->deallocate(a.backend->self, a.call.q.data);
    assert_current(currents[i]);
    dcp_transport_destroy(nccl);
    assert_current(currents[i]);
    dcp_backend_destroy(a.backend);
    assert_current(currents[i]);
    dcp_transport_destroy(host);
    dcp_plan_release(a.plan);
  }
}

/* Launches of forward beyond one for each instruction. */
static int64_t extra_launches(fixture *f) {
  const alone a = open_alone(f, 0, NULL);
  dcp_context *context;
  MUST(make_context(&a, &context, NULL));
  emulated_plant((emulated_faults){0});
  MUST(dcp_forward(context, &a.call, NULL));
  const int64_t extra = emulated_launches() - dcp_plan_program(a.plan, 0, DCP_FORWARD)->instruction_count;
  dcp_context_destroy(context);
  assert_false(close_alone(&a));
  return extra;
}

TEST(only_long_items_are_split_and_merged) {
  fixture *f = *state;
  assert_int_equal(extra_launches(f), 0);
  add_slices(&f->scenario, 1100, &(dcp_slice){1090, 1100, 0, 1100, -DCP_UNBOUNDED, 0}, 1);
  assert_int_equal(extra_launches(f), 1);
}

static bool spoil_backward(rank *r, dcp_pass pass) {
  if (pass == DCP_BACKWARD) r->call.dq.dim++;
  return true;
}

/* Its peers have queued their messages by then, and would wait for them until the time-out. */
TEST(a_failed_context_aborts_nccl_on_every_rank) {
  fixture *f = *state;
  open_team(&f->team, &f->scenario, f->plan);
  f->team.ranks[1].interfere = spoil_backward;
  run_team(&f->team);
  assert_int_equal(f->team.ranks[1].status, DCP_ERR_ARGUMENT);
  for (int i = 0; i < 3; i += 2) {
    assert_int_equal(f->team.ranks[i].status, DCP_ERR_PEER);
    assert_mentions(f->team.ranks[i].error, "rank 1 failed: dq is");
  }
  close_team(&f->team, NULL);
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
  const int64_t calls = emulated_calls() - 1; /* the last is in a destructor, which cannot report it */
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
  MUST(dcp_backend_cuda_create(0, &b, NULL));
  const dcp_operator wide = {sizeof wide, 2, 1, 128, 257, DCP_BF16};
  assert_int_equal(b->prepare(b->self, &wide, NULL, NULL, &error), DCP_ERR_UNSUPPORTED);
  assert_mentions(error, "value_dim 257, and the cuda back end takes up to 256");
  dcp_backend_destroy(b);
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
      CASE(a_failed_context_aborts_nccl_on_every_rank),
      CASE(tables_come_from_the_callers_allocator),
      CASE(destructors_leave_the_current_gpu_alone),
      CASE(only_long_items_are_split_and_merged),
      CASE(what_is_not_supported_says_so),
  };
  const struct CMUnitTest races[] = {
      CASE(a_transfer_that_does_not_wait_for_packing_is_caught),
      CASE(a_kernel_that_does_not_wait_for_a_transfer_is_caught),
      CASE(a_context_and_its_back_end_may_go_before_their_kernels_have_run),
  };
  return argc > 1 ? cmocka_run_group_tests(races, NULL, NULL) : cmocka_run_group_tests(tests, NULL, NULL);
}
