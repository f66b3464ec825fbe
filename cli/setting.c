#include "setting.h"

#include "input/profile.h"

const char *const DTYPE_NAMES[] = {"fp32", "bf16", "fp16", NULL};

void read_operator(const options *o, dcp_operator *op) {
  dcp_operator_init(op, sizeof *op);
  op->heads = (int32_t)or_else(o->heads, op->heads);
  op->kv_heads = (int32_t)or_else(o->kv_heads, op->heads % 2 ? 1 : op->kv_heads);
  op->head_dim = (int32_t)or_else(o->head_dim, op->head_dim);
  op->value_dim = (int32_t)or_else(o->value_dim, op->head_dim);
  op->fp32_partials = o->fp32_partials;
  if (o->dtype) op->dtype = choose_name("--dtype", o->dtype, DTYPE_NAMES);
  if (op->heads % op->kv_heads != 0)
    quit(EXIT_BAD_INPUT, "--kv-heads (%d) must divide --heads (%d)", op->kv_heads, op->heads);
}

static void read_shape(const options *o, const dcp_transport *job, dcp_cluster *c) {
  const bool by_nodes = o->nodes > 0 && o->devices_per_node > 0;
  const int64_t devices = or_else(o->devices, by_nodes ? o->nodes * o->devices_per_node
                                              : job    ? job->ranks
                                                       : larger(or_else(o->devices_per_node, o->nodes), 1));
  if (devices > DCP_MAX_DEVICES)
    quit(EXIT_BAD_INPUT, "%" PRId64 " devices are past the limit of %d; lower --nodes or --devices-per-node",
         devices, DCP_MAX_DEVICES);
  if (by_nodes && devices != o->nodes * o->devices_per_node)
    quit(EXIT_BAD_INPUT, "--devices (%" PRId64 ") must equal --nodes times --devices-per-node", devices);
  if (o->nodes > 0 && devices % o->nodes != 0)
    quit(EXIT_BAD_INPUT, "--nodes (%" PRId64 ") must divide the devices (%" PRId64 ")", o->nodes, devices);
  if (job && devices != job->ranks)
    quit(EXIT_BAD_INPUT,
         "the flags ask for %" PRId64 " devices, but the job has %d ranks; each rank is one device", devices,
         job->ranks);
  c->devices = (int32_t)devices;
  c->devices_per_node = (int32_t)or_else(o->devices_per_node, o->nodes > 0 ? devices / o->nodes : 0);
  if (job && c->devices_per_node == 0) c->nodes = job->nodes;
}

static void read_cluster(const options *o, const dcp_transport *job, dcp_cluster *c) {
  dcp_error error;
  dcp_cluster_init(c, sizeof *c);
  if (o->profile && !load_profile(o->profile, c, &error)) quit(EXIT_BAD_INPUT, "%s", error.message);
  read_shape(o, job, c);
  c->forward_tflops = real_or_else(o->device_tflops, c->forward_tflops);
  c->backward_tflops = real_or_else(o->device_tflops, c->backward_tflops);
  c->intra_node_gbs = real_or_else(o->intra_node_gbs, c->intra_node_gbs);
  c->inter_node_gbs = real_or_else(o->inter_node_gbs, c->inter_node_gbs);
  if (o->link_groups > 0) c->link_groups = (double)o->link_groups;
}

static void read_planner(const options *o, dcp_plan_options *p) {
  static const char *const EFFORTS[] = {"low", "default", "high", NULL};
  dcp_plan_options_init(p, sizeof *p);
  if (o->effort) p->effort = choose_name("--effort", o->effort, EFFORTS);
  p->threads = (int32_t)or_else(o->threads, p->threads);
  p->token_imbalance = real_or_else(o->token_imbalance, p->token_imbalance);
  p->token_flops = real_or_else(o->token_flops, p->token_flops);
  p->max_tokens = or_else(o->max_tokens, p->max_tokens);
  p->token_multiple = or_else(o->token_multiple, p->token_multiple);
  p->scratch_bytes = or_else(o->scratch_bytes, p->scratch_bytes);
  p->block_tokens = or_else(o->block_size, p->block_tokens);
  p->divisions = or_else(o->divisions, p->divisions);
  p->inter_node_imbalance = real_or_else(o->inter_node_imbalance, p->inter_node_imbalance);
  p->intra_node_imbalance = real_or_else(o->intra_node_imbalance, p->intra_node_imbalance);
}

bool is_static(const char *strategy) {
  return strcmp(strategy, "auto") != 0 && strcmp(strategy, "hypergraph") != 0;
}

static void add_strategy(setting *s, const char *name, bool optional) {
  for (int i = 0; i < s->count; i++)
    if (strcmp(s->strategies[i], name) == 0) return;
  s->optional[s->count] = optional;
  s->strategies[s->count++] = name;
}

static void read_strategies(const options *o, setting *s) {
  const char *names[MAX_STRATEGIES] = {0};
  int known = 0;
  while ((names[known] = dcp_strategy_name(known))) known++;
  names[known] = "all";
  for (const char *at = o->strategy ? o->strategy : "auto"; at;
       at = strchr(at, ',') ? strchr(at, ',') + 1 : NULL) {
    char word[64];
    at += strspn(at, " ");
    snprintf(word, sizeof word, "%.*s", (int)strcspn(at, ","), at);
    const int index = choose_name("strategy", word, names);
    for (int i = 0; i < known; i++)
      if (i == index || index == known) add_strategy(s, names[i], index == known);
  }
  s->asked = s->count;
  /* People get the static schemes to compare with, unless they chose. A report always needs one. */
  bool has_static = false;
  for (int i = 0; i < s->count; i++) has_static |= is_static(s->strategies[i]);
  if ((o->report ? has_static : o->strategy || o->json) || o->command == SHOW || s->cluster.devices == 1)
    return;
  add_strategy(s, "zigzag", true);
  add_strategy(s, "usp", true);
  add_strategy(s, "packed", true);
  /* These have no formula, and on more devices their plans can take many seconds. */
  if (s->cluster.devices > 256) return;
  add_strategy(s, "hybrid", true);
  add_strategy(s, "document", true);
}

void read_setting(const options *o, const dcp_transport *job, setting *s) {
  *s = (setting){.own_device = job ? job->rank : 0};
  read_operator(o, &s->op);
  read_cluster(o, job, &s->cluster);
  read_planner(o, &s->planner);
  read_strategies(o, s);
}
