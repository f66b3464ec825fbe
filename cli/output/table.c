/* The summary for people. */
#include "output/results.h"

#include <math.h>

static phrase with_unit(double value, const char *const *units, int count) {
  int unit = 0;
  for (; unit + 1 < count && value >= 999.5; unit++) value /= 1000;
  phrase p;
  snprintf(p.text, sizeof p.text, "%.*f %s",
           value >= 99.95 || value == 0 ? 0
           : value >= 9.995             ? 1
                                        : 2,
           value, units[unit]);
  return p;
}

phrase in_seconds(double seconds) {
  static const char *const UNITS[] = {"us", "ms", "s"};
  return with_unit(1e6 * seconds, UNITS, COUNT(UNITS));
}

phrase in_bytes(double bytes) {
  static const char *const UNITS[] = {"B", "kB", "MB", "GB", "TB"};
  return with_unit(bytes, UNITS, COUNT(UNITS));
}

static const char *plural(int64_t count, const char *ending) { return count == 1 ? "" : ending; }

void describe_input(const results *r, char *text, size_t size) {
  snprintf(text, size,
           "%" PRId64 " batch%s, %" PRId64 " sequence%s, %" PRId64
           " token%s; %d device%s on %d node%s; %d query and %d KV heads of %d in %s",
           r->batches, plural(r->batches, "es"), r->sequences, plural(r->sequences, "s"), r->tokens,
           plural(r->tokens, "s"), r->devices, plural(r->devices, "s"), r->nodes, plural(r->nodes, "s"),
           r->op.heads, r->op.kv_heads, r->op.head_dim, DTYPE_NAMES[r->op.dtype]);
}

void describe_model(const results *r, char *text, size_t size) {
  const options *o = r->options;
  const bool adjusted = !isnan(o->device_tflops) || !isnan(o->intra_node_gbs) || !isnan(o->inter_node_gbs);
  if (o->load)
    snprintf(text, size, "as modelled when the plans were saved");
  else
    snprintf(text, size, "modelled for %s%s", o->profile ? o->profile : "A100 GPUs (--profile p4de)",
             adjusted ? " with the rates given" : "");
}

void describe_check(const results *r, char *text, size_t size) {
  double error = 0;
  for (int i = 0; i < r->strategies; i++) error = fmax(error, r->totals[i].error);
  snprintf(text, size, "Output and gradients %s the fp64 reference on %s rows: error %.1e, tolerance %.1e.",
           error <= r->tolerance ? "match" : "DO NOT MATCH", r->sampled ? "sampled" : "all", error,
           r->tolerance);
}

bool describe_estimates(const results *r, char *text, size_t size) {
  int64_t most = 0;
  for (int i = 0; i < r->strategies; i++) most = larger(most, r->totals[i].batches - r->totals[i].built);
  snprintf(text, size,
           "~ has a closed form in place of a plan for %" PRId64
           " batch%s. That is quick, and mostly errs in the scheme's favour.",
           most, plural(most, "es"));
  return most > 0;
}

bool describe_spread(const results *r, char *text, size_t size) {
  enum { USUAL_GROUP = 64 };
  snprintf(
      text, size,
      "The static schemes split every sequence over all %d devices. Smaller groups of them would do better, "
      "so also compare with --strategy auto,hybrid.",
      r->devices);
  return r->devices > USUAL_GROUP && !find_totals(r, "hybrid");
}

const strategy_totals *find_totals(const results *r, const char *strategy) {
  for (const strategy_totals *t = r->totals; t < r->totals + r->strategies; t++)
    if (strcmp(t->name, strategy) == 0) return t;
  return NULL;
}

const strategy_totals *best_static(const results *r, bool measured) {
  const strategy_totals *best = NULL;
  for (const strategy_totals *t = r->totals; t < r->totals + r->strategies; t++)
    if (is_static(t->name) && (measured ? t->runs : t->batches) == r->batches &&
        (!best || seconds_of(t, measured) < seconds_of(best, measured)))
      best = t;
  return best;
}

static void print_row(const strategy_totals *t, bool ran, bool checked) {
  const double n = (double)t->built;
  const phrase predicted = in_seconds(t->predicted / (double)t->batches);
  printf("%-10s", t->name);
  for (int pass = 0; ran && pass < 2; pass++)
    printf(" %9s", t->runs ? in_seconds(t->measured[pass] / (double)t->runs).text : "-");
  printf(" %*s%s", 9 - (int)strlen(predicted.text), t->built < t->batches ? "~" : "", predicted.text);
  if (t->built)
    printf(" %9s %9s %7.2f %7.2f %9s %9s", in_bytes(t->bytes / n).text,
           in_bytes(t->inter_node_bytes / n).text, t->compute_imbalance / n, t->token_imbalance,
           in_bytes(t->scratch_bytes).text, in_seconds(t->plan_seconds / n).text);
  if (checked && t->runs) printf(" %8.1e", t->error);
  putchar('\n');
}

static void print_gain(const results *r) {
  const strategy_totals *ours = find_totals(r, "auto"), *best = best_static(r, false);
  if (!ours || !best || ours->predicted <= 0 || r->devices == 1) return;
  printf("auto is predicted to be %.2f times as fast as %s, the best static scheme here",
         best->predicted / ours->predicted, best->name);
  if (best->built == ours->built && best->bytes > 0)
    printf(", and moves %.0f%% of its bytes", 100 * ours->bytes / best->bytes);
  puts(".");
  char text[256];
  if (describe_spread(r, text, sizeof text)) puts(text);
}

void print_table(const results *r, const char *where) {
  const bool checked = where && !r->options->no_check;
  char text[1024];
  describe_input(r, text, sizeof text);
  printf("%s\n\n", text);
  printf("%-10s%s %9s %9s %9s %7s %7s %9s %9s\n", "", where ? "  measured  measured" : "", "predicted",
         "bytes", "between", "work", "tokens", "scratch", "time to");
  printf("%-10s%s %9s %9s %9s %7s %7s %9s %9s%s\n", "strategy", where ? "   forward  backward" : "", "time",
         "moved", "nodes", "balance", "balance", "memory", "plan", checked ? "    error" : "");
  for (int i = 0; i < r->strategies; i++) print_row(&r->totals[i], where != NULL, checked);
  putchar('\n');
  describe_check(r, text, sizeof text);
  if (checked) puts(text);
  print_gain(r);
  printf("\nFigures are per batch. Balance is the busiest device over the mean: 1.00 is even.\n");
  describe_model(r, text, sizeof text);
  printf("Predicted: forward plus backward, %s.\n", text);
  if (describe_estimates(r, text, sizeof text)) puts(text);
  if (where) printf("Measured: %s.\n", where);
  if (r->devices == 1)
    printf("One device has nothing to share: try --devices 8, or --nodes 4 --devices-per-node 8.\n");
}
