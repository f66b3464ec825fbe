#include "planner/problem.h"

#include "planner/tuning.h"
#include <string.h>

static const dcp_plan_options DEFAULTS = {.size = sizeof(dcp_plan_options),
                                          .effort = DCP_EFFORT_DEFAULT,
                                          .threads = 1,
                                          .token_multiple = 1,
                                          .block_tokens = 2048,
                                          .divisions = 4,
                                          .inter_node_imbalance = 0.4,
                                          .intra_node_imbalance = 0.1};

void dcp_plan_options_init(dcp_plan_options *options, size_t size) {
  dcp_sized_export(options, size, &DEFAULTS, sizeof DEFAULTS);
}

static dcp_status import_options(const dcp_plan_options *theirs, dcp_plan_options *o, dcp_error *error) {
  *o = DEFAULTS;
  if (theirs) DCP_TRY(dcp_sized_import(o, sizeof *o, theirs, "dcp_plan_options", error));
  if (!o->strategy) o->strategy = "auto";
  const struct {
    const char *name;
    double value, min, max;
  } fields[] = {{"effort", o->effort, DCP_EFFORT_LOW, DCP_EFFORT_HIGH},
                {"threads", o->threads, 1, DCP_MAX_THREADS},
                {"token_imbalance", o->token_imbalance, 0, DCP_MAX_DEVICES},
                {"token_multiple", (double)o->token_multiple, 1, (double)DCP_MAX_TOKENS},
                {"scratch_bytes", (double)o->scratch_bytes, 0, (double)INT64_MAX},
                {"cut_bytes", (double)o->cut_bytes, 0, (double)INT64_MAX},
                {"token_flops", o->token_flops, 0, 1e18},
                {"max_tokens", (double)o->max_tokens, 0, (double)INT64_MAX},
                {"block_tokens", (double)o->block_tokens, 1, (double)DCP_MAX_TOKENS},
                {"divisions", (double)o->divisions, 1, 1024},
                {"inter_node_imbalance", o->inter_node_imbalance, 0, DCP_MAX_DEVICES},
                {"intra_node_imbalance", o->intra_node_imbalance, 0, DCP_MAX_DEVICES}};
  for (int i = 0; i < DCP_COUNT(fields); i++)
    if (!(fields[i].value >= fields[i].min && fields[i].value <= fields[i].max))
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "%s (%.10g) must be from %.10g to %.10g", fields[i].name,
                      fields[i].value, fields[i].min, fields[i].max);
  return DCP_OK;
}

static dcp_status check_layout(const dcp_problem *p, const dcp_layout *layout, dcp_error *error) {
  if (layout->devices != p->devices || layout->sequences != p->batch->sequences.count)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "the layout is for %" PRId64 " sequences on %d devices, not %" PRId64 " on %d",
                    layout->sequences, layout->devices, p->batch->sequences.count, p->devices);
  for (int64_t s = 0; s < layout->sequences; s++) {
    const int64_t last = layout->first_span[s + 1] - 1;
    const int64_t length = last < layout->first_span[s] ? 0 : layout->spans.items[last].end;
    if (length != p->batch->sequences.items[s].length)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                      "sequence %" PRId64 " has %" PRId64 " tokens in the layout and %" PRId64
                      " in the batch",
                      s, length, p->batch->sequences.items[s].length);
  }
  return DCP_OK;
}

static dcp_status share_tokens(dcp_problem *p, dcp_error *error) {
  const dcp_plan_options *o = &p->options;
  const int64_t tokens = p->batch->tokens, multiple = o->token_multiple, units = tokens / multiple;
  for (int32_t d = 0; d < p->devices; d++)
    p->quota[d] = (units / p->devices + (d < units % p->devices)) * multiple;
  p->quota[p->devices - 1] += tokens % multiple;
  const int64_t even = dcp_max(p->quota[0], p->quota[p->devices - 1]);
  const int64_t needed = o->layout ? dcp_layout_fullest(o->layout) : even;
  const int64_t bound = o->max_tokens ? o->max_tokens : DCP_MAX_TOKENS;
  if (needed > bound)
    return DCP_FAIL(error, DCP_ERR_LIMIT,
                    "%" PRId64 " tokens on %d devices put %" PRId64 " on one, and max_tokens allows %" PRId64
                    "; raise it, or use fewer tokens",
                    tokens, p->devices, needed, bound);
  const int64_t loose = dcp_min((int64_t)((1 + o->token_imbalance) * (double)tokens / p->devices), bound);
  p->spare_tokens = multiple > 1 ? 0 : dcp_max(loose - even, 0);
  const bool is_priced = o->token_flops > 0 && o->token_imbalance == 0 && multiple == 1;
  p->max_tokens = is_priced ? dcp_min(bound, tokens) : even + p->spare_tokens;
  return DCP_OK;
}

static void derive_costs(dcp_problem *p) {
  const dcp_operator *op = &p->op;
  for (int pass = 0; pass < 2; pass++)
    for (int side = 0; side < 2; side++) {
      const dcp_fields in = dcp_inputs(op, pass, side), out = dcp_outputs(op, pass, side);
      p->fetch_bytes[pass][side] = (double)dcp_fields_bytes(&in);
      p->return_bytes[pass][side] = (double)dcp_fields_bytes(&out);
    }
  /* Forward has the products QK and PV. Backward has QK, dQ and dK, and dP and dV. */
  p->pair_seconds[DCP_FORWARD] = 2.0 * (op->head_dim + op->value_dim) / (1e12 * p->cluster.forward_tflops);
  p->pair_seconds[DCP_BACKWARD] =
      2.0 * (3 * op->head_dim + 2 * op->value_dim) / (1e12 * p->cluster.backward_tflops);
  const dcp_cluster *c = &p->cluster;
  p->token_seconds = p->options.token_flops / (1e12 * c->forward_tflops);
  p->intra_byte_seconds = 1 / (1e9 * c->intra_node_gbs);
  p->node_byte_seconds = dcp_fmax(c->link_groups, 1) / (1e9 * c->inter_node_gbs);
  p->nic_byte_seconds = dcp_fmax(c->nics_per_node, 1) / (1e9 * c->inter_node_gbs);
  const int64_t own =
      p->options.layout ? dcp_layout_fullest(p->options.layout) : p->quota[0] + p->spare_tokens;
  const int64_t sums = 4 * own * (op->heads + op->kv_heads) * (op->head_dim + op->value_dim);
  p->scratch_bytes = p->options.scratch_bytes
                         ? p->options.scratch_bytes
                         : dcp_max(DCP_SCRATCH_PER_OWN_SUMS * sums, DCP_MIN_SCRATCH_BOUND);
}

dcp_status dcp_problem_init(dcp_problem *p, const dcp_batch *batch, const dcp_operator *op,
                            const dcp_cluster *cluster, const dcp_plan_options *options, dcp_error *error) {
  *p = (dcp_problem){.batch = batch};
  if (!batch) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the batch is NULL");
  DCP_TRY(dcp_operator_import(op, &p->op, error));
  DCP_TRY(dcp_cluster_import(cluster, &p->cluster, error));
  DCP_TRY(import_options(options, &p->options, error));
  p->devices = p->cluster.devices;
  if (p->options.layout) DCP_TRY(check_layout(p, p->options.layout, error));
  DCP_TRY(
      dcp_topology_init(&p->topology, &p->arena, p->devices, p->cluster.nodes, p->cluster.devices_per_node));
  p->nodes = p->topology.nodes;
  DCP_TRY(DCP_NEW(&p->arena, p->quota, p->devices));
  DCP_TRY(share_tokens(p, error));
  derive_costs(p);
  return DCP_OK;
}

bool dcp_problem_allows(const dcp_problem *p, const int64_t *tokens) {
  const dcp_plan_options *o = &p->options;
  if (o->layout) return memcmp(tokens, o->layout->tokens, (size_t)p->devices * sizeof *tokens) == 0;
  int64_t fullest = 0, emptiest = INT64_MAX, odd = 0;
  for (int32_t d = 0; d < p->devices; d++) {
    fullest = dcp_max(fullest, tokens[d]);
    emptiest = dcp_min(emptiest, tokens[d]);
    odd += tokens[d] % o->token_multiple != 0;
  }
  const bool may_differ = o->token_imbalance > 0 || o->token_flops > 0 || o->token_multiple > 1;
  return fullest <= p->max_tokens && (may_differ || emptiest + 1 >= p->max_tokens) &&
         odd <= (p->batch->tokens % o->token_multiple != 0);
}
