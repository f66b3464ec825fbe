#include "output/json_line.h"

#include <jansson.h>
#include <math.h>

static void put_real(json_t *object, const char *key, double value) {
  json_object_set_new(object, key, isfinite(value) ? json_real(value) : json_null());
}

static void put_plan(json_t *o, const dcp_plan_info *i) {
  char hash[17];
  snprintf(hash, sizeof hash, "%016" PRIx64, i->hash);
  json_object_set_new(o, "plan_hash", json_string(hash));
  put_real(o, "predicted_forward_seconds", i->predicted_seconds[DCP_FORWARD]);
  put_real(o, "predicted_backward_seconds", i->predicted_seconds[DCP_BACKWARD]);
  put_real(o, "layer_seconds", i->layer_seconds);
  json_object_set_new(o, "bytes", json_integer(i->bytes[0] + i->bytes[1]));
  json_object_set_new(o, "inter_node_bytes", json_integer(i->inter_node_bytes[0] + i->inter_node_bytes[1]));
  json_object_set_new(o, "messages", json_integer(i->messages[0] + i->messages[1]));
  json_object_set_new(o, "scratch_bytes", json_integer(i->scratch_bytes));
  put_real(o, "compute_imbalance", i->compute_imbalance);
  put_real(o, "token_imbalance", i->token_imbalance);
}

void print_json(const planned *p, const measurement *m) {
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
  flush_output();
  json_decref(o);
}
