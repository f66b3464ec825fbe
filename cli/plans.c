#include "plans.h"

#include "input/batches.h"
#include "input/mapped.h"

/* Baselines that the user did not ask for must not make the command slow. Once they have had this many tiles,
 * which take some seconds, those with a formula get that. The batch that a report draws has an allowance of
 * its own.
 */
static const double BASELINE_TILES = 3e6;

struct plan_source {
  const options *options;
  const setting *setting;
  batch_reader *reader;
  dcp_batch *batch, *ahead;
  int strategy;
  double baseline_tiles;
  bool builds_baselines;     /* of this batch */
  bool seen[MAX_STRATEGIES]; /* left out with a warning; or, among loaded plans, met in this batch */
  /* If the plans are loaded. */
  const char *path;
  mapped_file saved;
  int64_t offset;
  dcp_plan *latest;
  int64_t batches;
};

plan_source *open_plans(const options *o, const setting *s) {
  plan_source *p = allocate(1, sizeof *p);
  *p = (plan_source){.options = o, .setting = s, .strategy = s->count, .path = o->load};
  if ((o->input != NULL) + (o->lengths != NULL) + (o->load != NULL) != 1)
    quit(EXIT_BAD_INPUT,
         "give one of these as input: a file, --lengths or --load; for example: --lengths 4096,512,77");
  if (o->estimate && (o->placement || o->save))
    quit(EXIT_BAD_INPUT,
         "--estimate makes no plans, and --placement and --save need them; drop one of the flags");
  if (o->input && file_starts_with(o->input, "DCPPLAN")) p->path = o->input;
  dcp_error error;
  if (p->path && !map_file(p->path, &p->saved, &error)) quit(EXIT_BAD_INPUT, "%s", error.message);
  if (p->path && *o->planning_flags)
    warn("saved plans and their predicted times do not change with%s; to apply that, plan from the lengths "
         "again",
         o->planning_flags);
  if (!p->path) p->reader = open_batches(o);
  return p;
}

static bool same_batch(const dcp_batch *a, const dcp_batch *b) {
  bool same = dcp_batch_sequences(a) == dcp_batch_sequences(b) && dcp_batch_pairs(a) == dcp_batch_pairs(b);
  for (int64_t s = 0; same && s < dcp_batch_sequences(a); s++)
    same = dcp_batch_length(a, s) == dcp_batch_length(b, s);
  return same;
}

/* A file has each batch's plans together. The batch changes when its lengths do, or the first strategy
 * returns. */
static bool load_next(plan_source *p, planned *next) {
  if (p->offset == p->saved.bytes && p->offset > 0) return false;
  dcp_error error;
  int64_t used;
  show_progress("loading and verifying plans: %.0f%%",
                100.0 * (double)p->offset / (double)larger(p->saved.bytes, 1));
  const dcp_status status =
      dcp_plan_load(p->saved.data + p->offset, p->saved.bytes - p->offset, &used, &next->plan, &error);
  if (status != DCP_OK)
    quit(status == DCP_ERR_MEMORY ? EXIT_FAILED : EXIT_BAD_INPUT, "%s, byte %" PRId64 ": %s", p->path,
         p->offset, error.message);
  p->offset += used;
  dcp_plan_describe(next->plan, &next->info, sizeof next->info);
  int index = 0;
  while (dcp_strategy_name(index + 1) && strcmp(dcp_strategy_name(index), next->info.strategy) != 0) index++;
  if (!p->latest || p->seen[index] || !same_batch(dcp_plan_batch(p->latest), dcp_plan_batch(next->plan))) {
    memset(p->seen, 0, sizeof p->seen);
    p->batches++;
  }
  p->seen[index] = true;
  if (p->batches <= or_else(p->options->batches, INT64_MAX)) return true;
  dcp_plan_release(next->plan);
  return false;
}

bool more_batches(plan_source *p) {
  if (p->path) return false;
  if (!p->ahead) p->ahead = next_batch(p->reader);
  return p->ahead != NULL;
}

static bool has_formula(const char *strategy) {
  static const char *const NAMES[] = {"ring", "zigzag", "ulysses", "usp", "allgather"};
  for (int i = 0; i < COUNT(NAMES); i++)
    if (strcmp(strategy, NAMES[i]) == 0) return true;
  return false;
}

static bool affords_baselines(plan_source *p) {
  const setting *s = p->setting;
  double tiles = 0, with_formula = 0;
  for (int i = s->asked; i < s->count; i++) with_formula += has_formula(s->strategies[i]);
  for (int64_t i = 0; i < dcp_batch_sequences(p->batch); i++) {
    const double chunks = (double)smaller(dcp_batch_length(p->batch, i), 2 * (int64_t)s->cluster.devices);
    tiles += chunks * s->cluster.devices * with_formula;
  }
  if (p->options->report && p->batches == or_else(p->options->report_batch, 1))
    return tiles <= 2 * BASELINE_TILES;
  if (p->baseline_tiles + tiles > (p->batches == 1 ? 2 : 1) * BASELINE_TILES) return false;
  p->baseline_tiles += tiles;
  return true;
}

static dcp_status estimate(const plan_source *p, const dcp_plan_options *planner, planned *next,
                           dcp_error *error) {
  const dcp_cluster *c = &p->setting->cluster;
  const int32_t per_node = c->devices_per_node ? c->devices_per_node : c->devices;
  next->info = (dcp_plan_info){.strategy = planner->strategy,
                               .method = "estimate",
                               .devices = c->devices,
                               .nodes = (c->devices + per_node - 1) / per_node};
  return dcp_plan_estimate(p->batch, &p->setting->op, c, planner, next->info.predicted_seconds, error);
}

static bool try_strategy(plan_source *p, int index, planned *next) {
  const setting *s = p->setting;
  dcp_plan_options planner = s->planner;
  planner.strategy = s->strategies[index];
  next->baseline = index >= s->asked;
  const bool estimates =
      has_formula(planner.strategy) && (p->options->estimate || (next->baseline && !p->builds_baselines));
  dcp_error error;
  const double start = seconds_now();
  dcp_status status = estimates
                          ? estimate(p, &planner, next, &error)
                          : dcp_plan_create(p->batch, &s->op, &s->cluster, &planner, &next->plan, &error);
  if (status == DCP_OK && next->plan) status = dcp_plan_lower(next->plan, s->own_device, &error);
  next->seconds = seconds_now() - start;
  if (s->optional[index] && (status == DCP_ERR_UNSUPPORTED || status == DCP_ERR_LIMIT)) {
    if (!p->seen[index]) warn("leaving out %s: %s", planner.strategy, error.message);
    p->seen[index] = true;
    dcp_plan_release(next->plan);
    next->plan = NULL;
    return false;
  }
  if (status != DCP_OK) complain(&error, "batch %" PRId64 ": %s", p->batches, error.message);
  require(status, &error);
  return true;
}

static bool make_next(plan_source *p, planned *next) {
  do {
    if (p->strategy == p->setting->count) {
      if (!more_batches(p)) return false;
      dcp_batch_destroy(p->batch);
      p->batch = p->ahead;
      p->ahead = NULL;
      p->strategy = 0;
      p->batches++;
      p->builds_baselines = affords_baselines(p);
    }
    show_progress("%sbatch %" PRId64 ": planning %s", share_read(p->reader).text, p->batches,
                  p->setting->strategies[p->strategy]);
  } while (!try_strategy(p, p->strategy++, next));
  return true;
}

bool next_plan(plan_source *p, planned *next) {
  *next = (planned){0};
  if (!p->path) {
    dcp_plan_release(p->latest);
    p->latest = NULL;
  }
  const double start = seconds_now();
  if (!(p->path ? load_next(p, next) : make_next(p, next))) return false;
  if (p->path) next->seconds = seconds_now() - start;
  dcp_plan_release(p->latest);
  p->latest = next->plan;
  next->batch = p->batches - 1;
  next->sequences = next->plan ? dcp_plan_batch(next->plan) : p->batch;
  next->op = next->plan ? dcp_plan_operator(next->plan) : &p->setting->op;
  if (next->plan) dcp_plan_describe(next->plan, &next->info, sizeof next->info);
  return true;
}

void close_plans(plan_source *p) {
  if (p->reader) close_batches(p->reader);
  unmap_file(&p->saved);
  dcp_batch_destroy(p->batch);
  dcp_batch_destroy(p->ahead);
  dcp_plan_release(p->latest);
  free(p);
}
