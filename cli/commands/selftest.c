/* Runs a spread of small cases against the fp64 reference, and then measures the devices and their links. */
#include "commands/commands.h"
#include "output/units.h"
#include "run/check.h"
#include "run/rates.h"
#include "setting.h"

enum { CPU_DEVICES = 4, MAX_GPUS = 8 };

typedef struct trial {
  const char *name, *mask, *strategy;
  int64_t lengths[4];
  int32_t heads, kv_heads, head_dim, value_dim, dtype;
  float softcap;
  bool sinks;
} trial;

static const trial TRIALS[] = {
    {"one token", "causal", "auto", {1}, 2, 1, 64, 64, DCP_BF16},
    {"ragged lengths", "causal", "auto", {257, 1, 0, 33}, 8, 2, 128, 128, DCP_BF16},
    {"fp16", "causal", "zigzag", {200, 70}, 4, 2, 128, 128, DCP_FP16},
    {"fp32", "causal", "auto", {300, 70}, 4, 2, 128, 128, DCP_FP32},
    {"full mask, one KV head", "full", "ring", {190}, 3, 1, 64, 64, DCP_FP16},
    {"sinks and a window", "window:size=50", "auto", {400, 20}, 4, 4, 64, 64, DCP_BF16, 0, true},
    {"soft cap", "lambda:sink_tokens=4,window=90", "hypergraph", {380}, 4, 1, 64, 64, DCP_BF16, 2},
    {"dimensions 192 and 128", "shared_question", "usp", {260}, 2, 2, 192, 128, DCP_BF16},
    {"dimension 256", "causal_blockwise:block_tokens=32", "auto", {230}, 2, 1, 256, 256, DCP_BF16},
    {"odd dimensions", "prefix_lm:prefix=40", "allgather", {150, 45}, 6, 2, 37, 81, DCP_FP16, 0, true},
    {"a long sequence", "lambda:sink_tokens=16,window=64", "auto", {2100}, 2, 1, 64, 64, DCP_BF16}};

typedef struct selftest {
  world world;
  dcp_cluster cluster;
  const trial *trial;
  dcp_plan *plan;
  verdict verdict;
} selftest;

static dcp_plan *plan_trial(const selftest *t) {
  const trial *c = t->trial;
  const dcp_operator op = {sizeof op, c->heads, c->kv_heads, c->head_dim, c->value_dim, c->dtype};
  dcp_cluster slow = t->cluster; /* so that even these lengths are worth sharing */
  slow.forward_tflops = slow.backward_tflops = 1e-3;
  dcp_plan_options planner;
  dcp_plan_options_init(&planner, sizeof planner);
  planner.strategy = c->strategy;
  planner.block_tokens = 64;
  dcp_batch *batch;
  dcp_plan *plan;
  dcp_error error;
  require(dcp_batch_create(&batch, &error), &error);
  for (int i = 0; i < COUNT(c->lengths); i++)
    require(dcp_batch_add(batch, c->lengths[i], c->mask, &error), &error);
  require(dcp_plan_create(batch, &op, &slow, &planner, &plan, &error), &error);
  dcp_batch_destroy(batch);
  return plan;
}

static void run_trial(const rank *r, void *context) {
  selftest *t = context;
  float sinks[] = {0.5F, -1, 2, 0, 1, 3};
  const inputs random = {.sinks = t->trial->sinks ? sinks : NULL};
  shard s;
  open_shard(&s, r, t->plan, &random);
  s.call.softcap = t->trial->softcap;
  for (int pass = 0; pass < 2; pass++) run_pass(&s, (dcp_pass)pass);
  fetch_results(&s);
  const verdict v = check_results(&s);
  close_shard(&s);
  if (r == t->world.ranks) t->verdict = v;
}

/* False on a mismatch. */
static bool try_case(selftest *t) {
  if (t->trial->dtype == DCP_FP32 && t->world.gpus) return true;
  show_progress("checking %s", t->trial->name);
  t->plan = plan_trial(t);
  on_each_rank(&t->world, run_trial, t);
  dcp_plan_release(t->plan);
  clear_progress();
  const verdict *v = &t->verdict;
  const bool right = v->error <= v->tolerance;
  if (leads(&t->world))
    printf("%-24s %-10s %s %8.1e %9.1e  %s%s\n", t->trial->name, t->trial->strategy,
           DTYPE_NAMES[t->trial->dtype], v->error, v->tolerance, right ? "ok" : "WRONG in ",
           right ? "" : v->tensor);
  flush_output();
  return right;
}

static void print_link(const char *where, double gbs, double latency) {
  printf("Links %s: %s/s each way, with a latency of %s.\n", where, in_bytes(1e9 * gbs).text,
         in_seconds(latency).text);
}

static void measure(const rank *r, void *context) {
  const selftest *t = context;
  const dcp_operator op = {sizeof op, 8, 2, 128, 128, DCP_BF16};
  dcp_cluster c = t->cluster;
  double flops[2];
  const int64_t length = measure_attention(r, &op, flops);
  const measured_links links = measure_links(r, &c);
  if (r->index != 0) return;
  clear_progress();
  printf("\nAttention of each device: %.3g TFLOP/s forward and %.3g backward (%" PRId64
         " causal tokens, 8 and 2 heads of 128, bf16).\n",
         flops[DCP_FORWARD] / 1e12, flops[DCP_BACKWARD] / 1e12, length);
  if (links.inside_nodes) print_link("inside a node", c.intra_node_gbs, c.intra_node_latency);
  if (links.between_nodes) print_link("between nodes", c.inter_node_gbs, c.inter_node_latency);
}

int selftest_command(const options *given) {
  selftest t;
  setting s;
  options o = *given;
  open_world(&t.world, &o);
  /* Two devices can share a single GPU, and then still try the transfers. */
  if (!t.world.job && o.devices < 0 && o.nodes < 0 && o.devices_per_node < 0)
    o.devices = t.world.gpus ? larger(smaller(t.world.gpus, MAX_GPUS), o.transport ? 1 : 2) : CPU_DEVICES;
  read_setting(&o, t.world.job, &s);
  t.cluster = s.cluster;
  size_world(&t.world, t.cluster.devices);
  char where[512];
  describe_world(&t.world, where, sizeof where);
  clear_progress();
  if (leads(&t.world))
    printf("Checked and measured %s.\n\n%-24s %-10s type    error tolerance\n", where, "case", "strategy");
  int wrong = 0;
  for (t.trial = TRIALS; t.trial < TRIALS + COUNT(TRIALS); t.trial++) wrong += !try_case(&t);
  if (wrong == 0) show_progress("measuring the devices and their links");
  if (wrong == 0) on_each_rank(&t.world, measure, &t);
  if (leads(&t.world) && wrong == 0) printf("All cases match the fp64 reference.\n");
  flush_output();
  if (leads(&t.world) && wrong > 0)
    fprintf(stderr,
            "dcp: %d cases differ from the fp64 reference; do not train with this back end and transport\n",
            wrong);
  close_world(&t.world);
  return wrong ? EXIT_FAILED : EXIT_SUCCESS;
}
