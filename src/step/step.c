/* The public functions of step.h. A plan goes from the rows to their tree, the groups in the tree's order,
 * the passes, and then the ranks. */
#include "core/hash.h"
#include "step/passes.h"

static const dcp_step_rows default_rows = {sizeof default_rows, .block_tokens = 16, .min_tokens = 4};
static const dcp_step_options default_options = {sizeof default_options, .ranks = 1, .ranks_per_node = 8};

void dcp_step_rows_init(dcp_step_rows *rows, size_t size) {
  dcp_sized_export(rows, size, &default_rows, sizeof default_rows);
}

void dcp_step_options_init(dcp_step_options *options, size_t size) {
  dcp_sized_export(options, size, &default_options, sizeof default_options);
}

static dcp_status check_range(const char *name, int64_t value, int64_t min, int64_t max, dcp_error *error) {
  if (value >= min && value <= max) return DCP_OK;
  return DCP_FAIL(error, DCP_ERR_ARGUMENT, "%s (%" PRId64 ") must be from %" PRId64 " to %" PRId64, name,
                  value, min, max);
}

static dcp_status check_each(const char *name, const int64_t *values, int64_t count, int64_t max,
                             dcp_error *error) {
  for (int64_t i = 0; values && i < count; i++)
    if (values[i] < 0 || values[i] > max)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "%s[%" PRId64 "] (%" PRId64 ") must be from 0 to %" PRId64,
                      name, i, values[i], max);
  return DCP_OK;
}

static dcp_status check_lengths(const int64_t *lengths, int64_t rows, int64_t block_tokens,
                                dcp_error *error) {
  DCP_TRY(check_range("the count of rows", rows, 0, DCP_MAX_SEQUENCES, error));
  DCP_TRY(check_range("block_tokens", block_tokens, 1, DCP_MAX_TOKENS, error));
  if (rows > 0 && !lengths) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the rows' lengths are NULL");
  return check_each("lengths", lengths, rows, DCP_MAX_TOKENS, error);
}

dcp_status dcp_block_keys(const int64_t *tokens, const int64_t *lengths, int64_t rows, int64_t block_tokens,
                          int64_t *keys, dcp_error *error) {
  DCP_TRY(check_lengths(lengths, rows, block_tokens, error));
  for (int64_t row = 0; row < rows; row++) {
    uint64_t hash = 0;
    for (int64_t left = lengths[row]; left > 0; left -= block_tokens) {
      if (!tokens || !keys) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the tokens or the keys are NULL");
      const int64_t count = dcp_min(left, block_tokens);
      hash = dcp_hash(hash, tokens, count * (int64_t)sizeof *tokens);
      *keys++ = (int64_t)hash;
      tokens += count;
    }
  }
  return DCP_OK;
}

static dcp_status read_rows(dcp_step_rows *r, const dcp_step_rows *given, dcp_error *error) {
  DCP_TRY(dcp_sized_import(r, sizeof *r, given, "dcp_step_rows", error));
  if (!r->groups) r->group_count = r->count;
  DCP_TRY(check_lengths(r->lengths, r->count, r->block_tokens, error));
  DCP_TRY(check_range("min_tokens", r->min_tokens, 1, DCP_MAX_TOKENS, error));
  DCP_TRY(check_range("the count of groups", r->group_count, 0, DCP_MAX_SEQUENCES, error));
  return check_each("groups", r->groups, r->count, r->group_count - 1, error);
}

static dcp_status read_options(dcp_step_options *o, const dcp_step_options *given, const dcp_step_rows *r,
                               dcp_error *error) {
  DCP_TRY(dcp_sized_import(o, sizeof *o, given, "dcp_step_options", error));
  DCP_TRY(check_range("ranks", o->ranks, 1, DCP_MAX_DEVICES, error));
  DCP_TRY(check_range("ranks_per_node", o->ranks_per_node, 1, DCP_MAX_DEVICES, error));
  DCP_TRY(check_range("pool_ranks", o->pool_ranks, 0, o->ranks, error));
  DCP_TRY(check_range("max_tokens", o->max_tokens, 1, INT64_MAX, error));
  DCP_TRY(check_range("passes", o->passes, 0, DCP_MAX_SEQUENCES, error));
  DCP_TRY(check_range("batch_size", o->batch_size, 0, DCP_MAX_SEQUENCES, error));
  o->max_tokens = dcp_min(o->max_tokens, DCP_MAX_TOKENS * DCP_MAX_SEQUENCES);
  if (o->pool_ranks && o->ranks % o->pool_ranks != 0)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "pool_ranks (%" PRId64 ") must divide ranks (%" PRId64 ")",
                    o->pool_ranks, o->ranks);
  if (o->batch_size && r->group_count % (o->ranks * o->batch_size) != 0)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "the groups (%" PRId64 ") must be a multiple of ranks (%" PRId64
                    ") times batch_size (%" PRId64 ")",
                    r->group_count, o->ranks, o->batch_size);
  if (!(o->pair_cost >= 0 && o->pair_cost <= 1e6))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "pair_cost (%g) must be from 0 to 1e6", o->pair_cost);
  return check_each("owners", r->owners, r->group_count, o->ranks - 1, error);
}

dcp_status dcp_step_count(const dcp_step_rows *rows, int64_t *tokens, dcp_error *error) {
  dcp_step_rows r;
  DCP_TRY(read_rows(&r, rows, error));
  if (!tokens) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the count is NULL");
  dcp_arena arena = {0};
  dcp_tree tree;
  dcp_status status = dcp_tree_build(&tree, &arena, &r);
  if (status == DCP_OK) status = dcp_tree_count(&tree, tree.row_at, r.count, tokens);
  dcp_arena_clear(&arena);
  return dcp_finish(status, error);
}

typedef struct planner {
  dcp_arena arena;
  dcp_step_rows rows;
  dcp_step_options options;
  dcp_tree tree;
  dcp_step_info *info;
} planner;

/* Leaves the count of passes at 0 if the groups do not fit. */
static dcp_status place(planner *p, const dcp_groups *groups, const dcp_step_options *o,
                        const int64_t *owners, dcp_step_place *places) {
  dcp_passes passes;
  DCP_TRY(dcp_passes_search(&passes, &p->arena, groups, o, owners));
  *p->info = (dcp_step_info){passes.count, passes.pool_ranks, .capacity = passes.pool_ranks * o->max_tokens};
  return passes.count > 0 ? dcp_passes_deal(&passes, &p->arena, groups, o, owners, places) : DCP_OK;
}

/* Plans these micro-batches as if each were one group. That cannot fail if each fits. */
static dcp_status place_batches(planner *p, const int32_t *batch_of, dcp_step_place *places,
                                double *largest) {
  const dcp_step_rows *r = &p->rows;
  const int64_t count = r->group_count / p->options.batch_size;
  dcp_step_options single = p->options;
  dcp_step_place *batch_places;
  dcp_groups batches;
  int64_t *batch_of_row, *owners;
  single.batch_size = 1;
  DCP_TRY(DCP_NEW(&p->arena, batch_of_row, r->count));
  DCP_TRY(DCP_NEW(&p->arena, owners, count));
  DCP_TRY(DCP_NEW(&p->arena, batch_places, count));
  for (int64_t row = 0; row < r->count; row++) batch_of_row[row] = batch_of[r->groups ? r->groups[row] : row];
  for (int64_t id = 0; r->owners && id < r->group_count; id++) owners[batch_of[id]] = r->owners[id];
  DCP_TRY(dcp_groups_build(&batches, &p->arena, &p->tree, batch_of_row, count, single.pair_cost));
  DCP_TRY(place(p, &batches, &single, r->owners ? owners : NULL, batch_places));
  for (int64_t id = 0; id < r->group_count; id++) places[id] = batch_places[batch_of[id]];
  *largest = batches.largest_tokens;
  return DCP_OK;
}

/* The last resort where single groups fit: even micro-batches, and then the given ones. */
static dcp_status place_tight_batches(planner *p, const dcp_groups *groups, dcp_step_place *places,
                                      double *largest) {
  int32_t *batch_of;
  double given;
  DCP_TRY(DCP_NEW(&p->arena, batch_of, groups->count));
  DCP_TRY(dcp_even_batches(&p->arena, groups, &p->options, batch_of));
  DCP_TRY(place_batches(p, batch_of, places, largest));
  if (p->info->passes > 0) return DCP_OK;
  for (int32_t id = 0; id < groups->count; id++) batch_of[id] = (int32_t)(id / p->options.batch_size);
  DCP_TRY(place_batches(p, batch_of, places, &given));
  *largest = dcp_fmin(*largest, given);
  return DCP_OK;
}

static dcp_status plan(planner *p, dcp_step_place *places, dcp_error *error) {
  const dcp_step_options *o = &p->options;
  dcp_step_info *info = p->info;
  dcp_groups groups;
  DCP_TRY(dcp_tree_build(&p->tree, &p->arena, &p->rows));
  DCP_TRY(dcp_groups_build(&groups, &p->arena, &p->tree, p->rows.groups, p->rows.group_count, o->pair_cost));
  DCP_TRY(place(p, &groups, o, p->rows.owners, places));
  if (groups.count == 0 && !o->batch_size) info->passes = o->passes;
  if (groups.count == 0 || info->passes > 0) return DCP_OK;
  double largest = groups.largest_tokens;
  const bool is_one_group = largest > (double)info->capacity || o->batch_size < 2;
  if (!is_one_group) DCP_TRY(place_tight_batches(p, &groups, places, &largest));
  if (info->passes > 0) return DCP_OK;
  info->unfit_groups = is_one_group ? 1 : o->batch_size;
  info->unfit_tokens = (int64_t)largest;
  return DCP_FAIL(error, DCP_ERR_LIMIT,
                  "%s %" PRId64 " tokens, but %" PRId64 " ranks with max_tokens=%" PRId64 " hold %" PRId64
                  ": raise max_tokens to %" PRId64 ", use more ranks, or %s",
                  is_one_group ? "a row, or a group of rows that must stay together, has"
                               : "even with its rows dealt anew, a micro-batch has",
                  info->unfit_tokens, info->pool_ranks, o->max_tokens, info->capacity,
                  dcp_ceil_div(info->unfit_tokens, info->pool_ranks),
                  is_one_group ? "shorten the rows" : "lower the batch size");
}

dcp_status dcp_step_plan(const dcp_step_rows *rows, const dcp_step_options *options, dcp_step_place *places,
                         dcp_step_info *info, dcp_error *error) {
  planner p = {.info = info};
  if (!info) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the step's figures is NULL");
  *info = (dcp_step_info){0};
  DCP_TRY(read_rows(&p.rows, rows, error));
  DCP_TRY(read_options(&p.options, options, &p.rows, error));
  if (!places && p.rows.group_count > 0) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the places are NULL");
  const dcp_status status = plan(&p, places, error);
  dcp_arena_clear(&p.arena);
  return dcp_finish(status, error);
}
