#include "output/table.h"

#include "output/units.h"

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

static void print_gain(const summary *r) {
  const strategy_totals *ours = find_totals(r, "auto"), *best = best_static(r, false);
  if (!ours || !best || ours->predicted <= 0 || r->devices == 1) return;
  printf("auto is predicted to be %.2f times as fast as %s, the best static scheme here",
         best->predicted / ours->predicted, best->name);
  if (best->built == ours->built && best->bytes > 0)
    printf(", and moves %.0f%% of its bytes", 100 * ours->bytes / best->bytes);
  puts(".");
  if (best->token_imbalance > 1.1 * ours->token_imbalance)
    printf("%s gives one device up to %.2f times the mean tokens, which slows the model's other layers.\n",
           best->name, best->token_imbalance);
  char text[256];
  if (describe_spread(r, text, sizeof text)) puts(text);
}

void print_table(const summary *r, const char *where) {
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
  printf(
      "\nFigures are for one layer's attention and one batch; dcp estimate predicts whole training steps.\n"
      "auto is DCP's own plan. A static scheme splits a batch by a fixed rule.\n"
      "Balance is the busiest device over the mean: 1.00 is even.\n"
      "Scratch memory is what one device needs beside its inputs and outputs.\n");
  describe_model(r, text, sizeof text);
  printf("Predicted: forward plus backward, %s.\n", text);
  if (describe_estimates(r, text, sizeof text)) puts(text);
  if (where) printf("Measured: %s.\n", where);
  if (r->devices == 1)
    printf("One device has nothing to share: try --devices 8, or --nodes 4 --devices-per-node 8.\n");
}
