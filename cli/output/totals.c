#include "output/totals.h"

#include <math.h>

static void add_totals(summary *r, const planned *p, const measurement *m) {
  const dcp_plan_info *i = &p->info;
  strategy_totals *t = r->totals;
  while (t < r->totals + smaller(r->strategies, MAX_STRATEGIES - 1) && strcmp(t->name, i->strategy) != 0) t++;
  r->strategies += t == r->totals + r->strategies;
  snprintf(t->name, sizeof t->name, "%s", i->strategy);
  t->batches++;
  t->predicted += predicted_seconds(p);
  if (!p->plan) return;
  t->built++;
  t->plan_seconds += p->seconds;
  t->bytes += (double)(i->bytes[0] + i->bytes[1]);
  t->inter_node_bytes += (double)(i->inter_node_bytes[0] + i->inter_node_bytes[1]);
  t->compute_imbalance += i->compute_imbalance;
  t->token_imbalance = fmax(t->token_imbalance, i->token_imbalance);
  t->scratch_bytes = fmax(t->scratch_bytes, (double)i->scratch_bytes);
  if (!m) return;
  t->runs++;
  for (int pass = 0; pass < 2; pass++) t->measured[pass] += m->seconds[pass];
  t->error = fmax(t->error, m->error);
  r->tolerance = m->tolerance;
  r->sampled |= m->sampled;
}

void add_to_summary(summary *r, const planned *p, const measurement *m) {
  if (p->batch == r->batches) {
    r->batches++;
    r->sequences += dcp_batch_sequences(p->sequences);
    r->tokens += dcp_batch_tokens(p->sequences);
  }
  r->devices = p->info.devices;
  if (p->plan || !r->nodes) r->nodes = p->info.nodes;
  r->op = *p->op;
  add_totals(r, p, m);
}

static const char *plural(int64_t count, const char *ending) { return count == 1 ? "" : ending; }

void describe_input(const summary *r, char *text, size_t size) {
  snprintf(text, size,
           "%" PRId64 " batch%s, %" PRId64 " sequence%s, %" PRId64
           " token%s; %d device%s on %d node%s; %d query and %d KV heads of %d in %s",
           r->batches, plural(r->batches, "es"), r->sequences, plural(r->sequences, "s"), r->tokens,
           plural(r->tokens, "s"), r->devices, plural(r->devices, "s"), r->nodes, plural(r->nodes, "s"),
           r->op.heads, r->op.kv_heads, r->op.head_dim, DTYPE_NAMES[r->op.dtype]);
}

void describe_model(const summary *r, char *text, size_t size) {
  const options *o = r->options;
  const bool adjusted = !isnan(o->device_tflops) || !isnan(o->intra_node_gbs) || !isnan(o->inter_node_gbs);
  if (o->load)
    snprintf(text, size, "as modelled when the plans were saved");
  else
    snprintf(text, size, "modelled for %s%s", o->profile ? o->profile : "A100 GPUs (--profile p4de)",
             adjusted ? " with the rates given" : "");
}

void describe_check(const summary *r, char *text, size_t size) {
  double error = 0;
  for (int i = 0; i < r->strategies; i++) error = fmax(error, r->totals[i].error);
  snprintf(text, size, "Output and gradients %s the fp64 reference on %s rows: error %.1e, tolerance %.1e.",
           error <= r->tolerance ? "match" : "DO NOT MATCH", r->sampled ? "sampled" : "all", error,
           r->tolerance);
}

bool describe_estimates(const summary *r, char *text, size_t size) {
  int64_t estimated = 0;
  for (int i = 0; i < r->strategies; i++)
    estimated = larger(estimated, r->totals[i].batches - r->totals[i].built);
  snprintf(text, size,
           "~ marks a time that comes from a formula, and not from a plan, for %" PRId64
           " batch%s. The formula is quick, and usually gives too short a time.",
           estimated, plural(estimated, "es"));
  return estimated > 0;
}

bool describe_spread(const summary *r, char *text, size_t size) {
  enum { USUAL_GROUP = 64 };
  snprintf(text, size,
           "Ring schemes split every sequence over all %d devices. Smaller groups of them would do better, "
           "so also compare with --strategy auto,hybrid,document.",
           r->devices);
  return r->devices > USUAL_GROUP && !find_totals(r, "hybrid");
}

const strategy_totals *find_totals(const summary *r, const char *strategy) {
  for (const strategy_totals *t = r->totals; t < r->totals + r->strategies; t++)
    if (strcmp(t->name, strategy) == 0) return t;
  return NULL;
}

const strategy_totals *best_static(const summary *r, bool measured) {
  const strategy_totals *best = NULL;
  for (const strategy_totals *t = r->totals; t < r->totals + r->strategies; t++)
    if (is_static(t->name) && (measured ? t->runs : t->batches) == r->batches &&
        (!best || seconds_of(t, measured) < seconds_of(best, measured)))
      best = t;
  return best;
}
