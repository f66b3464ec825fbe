#include "output/results.h"

#include "report/report.h"
#include <jansson.h>
#include <math.h>

void open_results(results *r, const options *o, const setting *s) {
  *r = (results){.options = o, .placement = begin_file(o->placement), .saved = begin_file(o->save)};
  if (o->report) r->report = open_report(o, &s->cluster);
}

static void put_real(json_t *object, const char *key, double value) {
  json_object_set_new(object, key, isfinite(value) ? json_real(value) : json_null());
}

static void put_plan(json_t *o, const dcp_plan_info *i) {
  char hash[17];
  snprintf(hash, sizeof hash, "%016" PRIx64, i->hash);
  json_object_set_new(o, "plan_hash", json_string(hash));
  put_real(o, "predicted_forward_seconds", i->predicted_seconds[DCP_FORWARD]);
  put_real(o, "predicted_backward_seconds", i->predicted_seconds[DCP_BACKWARD]);
  json_object_set_new(o, "bytes", json_integer(i->bytes[0] + i->bytes[1]));
  json_object_set_new(o, "inter_node_bytes", json_integer(i->inter_node_bytes[0] + i->inter_node_bytes[1]));
  json_object_set_new(o, "messages", json_integer(i->messages[0] + i->messages[1]));
  json_object_set_new(o, "scratch_bytes", json_integer(i->scratch_bytes));
  put_real(o, "compute_imbalance", i->compute_imbalance);
  put_real(o, "token_imbalance", i->token_imbalance);
}

static void print_json(const planned *p, const measurement *m) {
  const dcp_plan_info *i = &p->info;
  const dcp_batch *batch = p->sequences;
  json_t *o =
      json_pack("{s:I, s:s, s:s, s:i, s:i, s:I, s:I, s:I}", "batch", (json_int_t)p->batch, "strategy",
                i->strategy, "method", i->method, "devices", i->devices, "nodes", i->nodes, "sequences",
                (json_int_t)dcp_batch_sequences(batch), "tokens", (json_int_t)dcp_batch_tokens(batch),
                "pairs", (json_int_t)dcp_batch_pairs(batch) * p->op->heads);
  if (!o) quit(EXIT_FAILED, "out of memory");
  put_real(o, "plan_seconds", p->seconds);
  put_real(o, "predicted_seconds", predicted_seconds(p));
  if (p->plan) put_plan(o, i);
  if (m) {
    put_real(o, "forward_seconds", m->seconds[DCP_FORWARD]);
    put_real(o, "backward_seconds", m->seconds[DCP_BACKWARD]);
    put_real(o, "compute_seconds", m->compute_seconds);
    put_real(o, "overlapped_seconds", m->overlapped_seconds);
    put_real(o, "exposed_seconds", m->exposed_seconds);
    put_real(o, "cpu_seconds", m->cpu_seconds);
    put_real(o, "max_error", m->error);
  }
  clear_progress();
  json_dumpf(o, stdout, JSON_REAL_PRECISION(9));
  putchar('\n');
  fflush(stdout);
  json_decref(o);
}

static void save_plan(FILE *file, const dcp_plan *plan) {
  const int64_t bytes = dcp_plan_saved_bytes(plan);
  void *data = allocate(bytes, 1);
  dcp_error error;
  require(dcp_plan_save(plan, data, bytes, &error), &error);
  fwrite(data, 1, (size_t)bytes, file);
  free(data);
}

static void add_totals(results *r, const planned *p, const measurement *m) {
  const dcp_plan_info *i = &p->info;
  strategy_totals *t = r->totals;
  while (t < r->totals + smaller(r->strategies, MOST_STRATEGIES - 1) && strcmp(t->name, i->strategy) != 0)
    t++;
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

void add_result(results *r, const planned *p, const measurement *m) {
  if (p->batch == r->batches) {
    r->batches++;
    r->sequences += dcp_batch_sequences(p->sequences);
    r->tokens += dcp_batch_tokens(p->sequences);
  }
  r->devices = p->info.devices;
  if (p->plan || !r->nodes) r->nodes = p->info.nodes;
  r->op = *p->op;
  add_totals(r, p, m);
  if (r->report) add_to_report(r->report, p, m);
  if (p->baseline) return;
  if (r->options->json) print_json(p, m);
  if (r->placement) write_placement(r->placement->stream, p);
  if (r->saved) save_plan(r->saved->stream, p->plan);
}

void close_results(results *r, const char *where) {
  if (r->strategies == 0) quit(EXIT_BAD_INPUT, "no strategy could plan this input");
  if (r->report) finish_report(r->report, r, where);
  finish_file(r->placement);
  finish_file(r->saved);
  clear_progress();
  if (!r->options->json) print_table(r, where);
}
