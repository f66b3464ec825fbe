/* Makes each allocation fail in turn. The linker sends the library's calls through the wrappers here. */
#include "support/unit.h"
#include <stdatomic.h>

static atomic_long live, made, failing;

static bool may_allocate(void) { return ++made != failing; }

static void *counted(void *memory) {
  live += memory != NULL;
  return memory;
}

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names. */
void *__real_malloc(size_t bytes), *__real_calloc(size_t count, size_t bytes),
    *__real_realloc(void *old, size_t bytes);
void *__wrap_malloc(size_t bytes), *__wrap_calloc(size_t count, size_t bytes),
    *__wrap_realloc(void *old, size_t bytes);
void *__real_aligned_alloc(size_t alignment, size_t bytes),
    *__wrap_aligned_alloc(size_t alignment, size_t bytes);
void __real_free(void *memory), __wrap_free(void *memory);

void *__wrap_malloc(size_t bytes) { return may_allocate() ? counted(__real_malloc(bytes)) : NULL; }
void *__wrap_calloc(size_t count, size_t bytes) {
  return may_allocate() ? counted(__real_calloc(count, bytes)) : NULL;
}
void *__wrap_aligned_alloc(size_t alignment, size_t bytes) {
  return may_allocate() ? counted(__real_aligned_alloc(alignment, bytes)) : NULL;
}

void *__wrap_realloc(void *old, size_t bytes) {
  if (!may_allocate()) return NULL;
  return old ? __real_realloc(old, bytes) : counted(__real_malloc(bytes));
}

void __wrap_free(void *memory) {
  live -= memory != NULL;
  __real_free(memory);
}
/* NOLINTEND(bugprone-reserved-identifier) */

typedef dcp_status (*action)(scenario *s, dcp_error *error);

/* The first allocations all fail in turn, and of very many, a spread of the rest. */
static void fail_each(scenario *s, action act) {
  dcp_error error;
  made = 0;
  assert_int_equal(act(s, &error), DCP_OK);
  const long total = made, before = live;
  assert_true(total > 0);
  for (long n = 1; n <= total; n += 1 + (n > 600 ? draw(s, 0, total / 300) : 0)) {
    made = 0;
    failing = n;
    const dcp_status status = act(s, &error);
    failing = 0;
    if (status != DCP_ERR_MEMORY || live != before)
      fail_msg("allocation %ld of %ld: status %d, %ld leaked", n, total, status, live - before);
    assert_mentions(error, "out of memory");
  }
}

static dcp_status build_masks(scenario *s, dcp_error *error) {
  const int64_t sizes[] = {3, 4, 5}, parents[] = {-1, 0, 0}, ranges[] = {0, 2, 1, 3, 0, 1};
  const dcp_slice overlapping[] = {{0, 9, 0, 9, -2, 2}, {0, 9, 3, 5, -9, 9}};
  dcp_batch *batch = NULL;
  dcp_status status = dcp_batch_create(&batch, error);
  (void)s;
  if (!status) status = dcp_batch_add(batch, 900, "chunked:size=9", error);
  if (!status) status = dcp_batch_add_slices(batch, 9, overlapping, 2, error);
  if (!status) status = dcp_batch_add_shared_question(batch, 4, sizes, 3, error);
  if (!status) status = dcp_batch_add_blockwise(batch, sizes, 3, 1, 1, 1, error);
  if (!status) status = dcp_batch_add_prefix_tree(batch, sizes, parents, 3, error);
  if (!status) status = dcp_batch_add_ranges(batch, 3, ranges, 1, error);
  if (!status) status = dcp_batch_add_block_sparse(batch, 4, 2, (uint8_t[]){1, 0, 1, 1}, 1, error);
  dcp_batch_destroy(batch);
  return status;
}

static dcp_status make_plan(scenario *s, dcp_error *error) {
  dcp_plan *plan = NULL;
  const dcp_status status = dcp_plan_create(s->batch, &s->op, &s->cluster, &s->options, &plan, error);
  dcp_plan_release(plan);
  return status;
}

static dcp_status plan_for_two_masks(scenario *s, dcp_error *error) {
  dcp_layout *layout = NULL;
  dcp_status status = dcp_layout_search((const dcp_batch *[]){s->batch, s->batch}, (double[]){1, 2}, 2,
                                        &s->op, &s->cluster, &s->options, &layout, error);
  s->options.layout = layout;
  if (!status) status = make_plan(s, error);
  s->options.layout = NULL;
  dcp_layout_destroy(layout);
  return status;
}

static dcp_status save_and_load(scenario *s, dcp_error *error) {
  static char data[1 << 18];
  dcp_plan *plan = NULL, *loaded = NULL;
  dcp_status status = dcp_plan_create(s->batch, &s->op, &s->cluster, &s->options, &plan, error);
  if (!status) status = dcp_plan_save(plan, data, sizeof data, error);
  if (!status) status = dcp_plan_load(data, sizeof data, NULL, &loaded, error);
  dcp_plan_release(plan);
  dcp_plan_release(loaded);
  return status;
}

static dcp_status make_transports(scenario *s, dcp_error *error) {
  dcp_transport *ends[MOST_RANKS] = {0};
  const dcp_status status = dcp_transport_threads_create(s->cluster.devices, ends, error);
  for (int i = 0; i < MOST_RANKS; i++) dcp_transport_destroy(ends[i]);
  return status;
}

static void begin_small(scenario *s) {
  begin_scenario(s, 0, 4);
  s->cluster.devices_per_node = 2;
  add_causal(s, 150);
  add_slices(s, 60, (dcp_slice[]){{0, 58, 0, 58, -3, 0}, {58, 60, 0, 60, -60, 0}}, 2);
  draw_inputs(s);
}

TEST(planning_survives_any_failed_allocation) {
  scenario s;
  begin_small(&s);
  fail_each(&s, build_masks);
  fail_each(&s, make_transports);
  fail_each(&s, plan_for_two_masks);
  for (int32_t i = 0; (s.options.strategy = dcp_strategy_name(i)); i++) fail_each(&s, make_plan);
  s.options.strategy = "ring";
  fail_each(&s, save_and_load);
  end_scenario(&s);
}

TEST(a_failed_allocation_on_one_rank_ends_every_rank) {
  scenario s;
  begin_small(&s);
  s.threads = 2;
  dcp_plan *plan = plan_scenario(&s);
  const long before = live;
  long n = 0;
  for (bool failed = true; failed;) {
    team t;
    open_team(&t, &s, plan);
    made = 0;
    failing = ++n;
    run_team(&t);
    failing = 0;
    failed = made >= n;
    for (int32_t i = 0; i < t.count; i++) {
      assert_int_equal(t.ranks[i].status != DCP_OK, failed);
      if (failed) assert_mentions(t.ranks[i].error, "out of memory");
    }
    close_team(&t, NULL);
    assert_int_equal(live, before);
  }
  assert_true(n > 40);
  dcp_plan_release(plan);
  end_scenario(&s);
}

/* Rank 0 notes the count once all contexts exist. */
static bool note_allocations(rank *r, dcp_pass pass) {
  char all[MOST_RANKS];
  if (pass != DCP_FORWARD) return true;
  MUST(r->transport->allgather(r->transport->self, "", all, 1, 60, NULL));
  if (r->transport->rank == 0) *(long *)r->note = made;
  MUST(r->transport->allgather(r->transport->self, "", all, 1, 60, NULL));
  return true;
}

TEST(passes_allocate_nothing) {
  scenario s;
  team t;
  long before = -1;
  begin_small(&s);
  s.threads = 2;
  s.with_sinks = true;
  dcp_plan *plan = plan_scenario(&s);
  const results out = new_results(&s);
  open_team(&t, &s, plan);
  for (int32_t i = 0; i < t.count; i++) t.ranks[i].interfere = note_allocations, t.ranks[i].note = &before;
  run_team(&t);
  assert_int_equal(made, before);
  close_team(&t, &out);
  dcp_plan_release(plan);
  end_scenario(&s);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(planning_survives_any_failed_allocation),
      cmocka_unit_test(a_failed_allocation_on_one_rank_ends_every_rank),
      cmocka_unit_test(passes_allocate_nothing),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
