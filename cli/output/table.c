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

static void print_heading(const results *r) {
  printf("%" PRId64 " batch%s, %" PRId64 " sequence%s, %" PRId64
         " token%s; %d device%s on %d node%s; %d query and %d KV heads of %d in %s\n\n",
         r->batches, plural(r->batches, "es"), r->sequences, plural(r->sequences, "s"), r->tokens,
         plural(r->tokens, "s"), r->devices, plural(r->devices, "s"), r->nodes, plural(r->nodes, "s"),
         r->op.heads, r->op.kv_heads, r->op.head_dim, DTYPE_NAMES[r->op.dtype]);
}

static void print_row(const strategy_totals *t, bool ran, bool checked) {
  const double n = (double)t->batches;
  printf("%-10s", t->name);
  for (int pass = 0; ran && pass < 2; pass++)
    printf(" %9s", t->runs ? in_seconds(t->measured[pass] / n).text : "-");
  printf(" %9s %9s %9s %7.2f %7.2f %9s %9s", in_seconds(t->predicted / n).text, in_bytes(t->bytes / n).text,
         in_bytes(t->inter_node_bytes / n).text, t->compute_imbalance / n, t->token_imbalance,
         in_bytes(t->scratch_bytes).text, in_seconds(t->plan_seconds / n).text);
  if (checked && t->runs) printf(" %8.1e", t->error);
  putchar('\n');
}

static bool is_static(const char *name) {
  return strcmp(name, "auto") != 0 && strcmp(name, "hypergraph") != 0;
}

static void print_gain(const results *r) {
  const strategy_totals *ours = NULL, *best = NULL;
  for (const strategy_totals *t = r->totals; t < r->totals + r->strategies; t++) {
    if (strcmp(t->name, "auto") == 0) ours = t;
    if (is_static(t->name) && t->batches == r->batches && (!best || t->predicted < best->predicted)) best = t;
  }
  if (!ours || !best || ours->predicted <= 0 || best->bytes <= 0) return;
  printf("auto is predicted to be %.2f times as fast as %s, the best static scheme here, and moves %.0f%% of "
         "its bytes.\n",
         best->predicted / ours->predicted, best->name, 100 * ours->bytes / best->bytes);
}

static void print_verdict(const results *r) {
  double error = 0;
  for (int i = 0; i < r->strategies; i++) error = fmax(error, r->totals[i].error);
  printf("Output and gradients %s the fp64 reference on %s rows: error %.1e, tolerance %.1e.\n",
         error <= r->tolerance ? "match" : "DO NOT MATCH", r->sampled ? "sampled" : "all", error,
         r->tolerance);
}

void print_table(const results *r, const char *where) {
  const options *o = r->options;
  const bool checked = where && !o->no_check;
  const bool adjusted = !isnan(o->device_tflops) || !isnan(o->intra_node_gbs) || !isnan(o->inter_node_gbs);
  print_heading(r);
  printf("%-10s%s %9s %9s %9s %7s %7s %9s %9s\n", "", where ? "  measured  measured" : "", "predicted",
         "bytes", "between", "work", "tokens", "scratch", "time to");
  printf("%-10s%s %9s %9s %9s %7s %7s %9s %9s%s\n", "strategy", where ? "   forward  backward" : "", "time",
         "moved", "nodes", "balance", "balance", "memory", "plan", checked ? "    error" : "");
  for (int i = 0; i < r->strategies; i++) print_row(&r->totals[i], where != NULL, checked);
  putchar('\n');
  if (checked) print_verdict(r);
  print_gain(r);
  printf("\nFigures are per batch. Balance is the busiest device over the mean: 1.00 is even.\n");
  if (o->load)
    printf("Predicted: forward plus backward, as modelled when the plans were saved.\n");
  else
    printf("Predicted: forward plus backward, modelled for %s%s.\n",
           o->profile ? o->profile : "A100 GPUs (--profile p4de)", adjusted ? " with the rates given" : "");
  if (where) printf("Measured: %s.\n", where);
  if (r->devices == 1)
    printf("One device has nothing to share: try --devices 8, or --nodes 4 --devices-per-node 8.\n");
}
