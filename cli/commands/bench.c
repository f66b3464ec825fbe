/* Times the kernels on one device, and the core's peak between the repetitions. Each figure is the median of
 * its repetitions. */
#include "commands/commands.h"
#include "input/batches.h"
#include "run/check.h"
#include "setting.h"
#include <jansson.h>

typedef struct bench_case {
  const char *lengths, *mask, *dtype;
  int64_t heads, kv_heads, head_dim;
} bench_case;

static const bench_case STANDARD[] = {
    {"4096", "causal", "fp32", 8, 2, 128},          {"16384", "causal", "fp32", 8, 2, 128},
    {"4096", "causal", "bf16", 8, 2, 128},          {"16384", "causal", "bf16", 8, 2, 128},
    {"4096", "causal", "fp32", 8, 2, 64},           {"4096", "causal", "fp32", 8, 8, 128},
    {"16384", "lambda", "bf16", 8, 2, 128},         {"16384", "causal_blockwise", "bf16", 8, 2, 128},
    {"16384", "shared_question", "bf16", 8, 2, 128}};

typedef struct rates {
  double flops[2], peak; /* per second; the peak is of all threads */
} rates;

static rates measure(const options *o, const rank *r, dcp_plan *plan) {
  const dcp_operator *op = dcp_plan_operator(plan);
  const double pairs = (double)dcp_batch_pairs(dcp_plan_batch(plan)) * op->heads;
  const double flops[2] = {2 * pairs * (op->head_dim + op->value_dim),
                           2 * pairs * (3 * op->head_dim + 2 * op->value_dim)};
  const inputs random = {0};
  const int repeat = (int)or_else(o->repeat, 3);
  double *seconds = allocate(2 * (int64_t)repeat, sizeof *seconds),
         *peaks = allocate(2 * (int64_t)repeat, sizeof *peaks);
  shard s;
  open_shard(&s, r, plan, &random);
  for (int i = 0; i < repeat; i++)
    for (int pass = 0; pass < 2; pass++) {
      dcp_error error;
      require(dcp_cpu_measure_peak(o->isa, (dcp_dtype)op->dtype, 0.03, &peaks[pass * repeat + i], &error),
              &error);
      seconds[pass * repeat + i] = run_pass(&s, (dcp_pass)pass);
    }
  const rates found = {{flops[0] / median(seconds, repeat), flops[1] / median(seconds + repeat, repeat)},
                       median(peaks, 2 * repeat) * (double)or_else(o->threads, 1)};
  free(seconds);
  free(peaks);
  const verdict v = check_results(&s);
  if (!(v.error <= v.tolerance))
    quit(EXIT_FAILED, "%s differs from the fp64 reference by %.2g; please report this, and try another --isa",
         v.tensor, v.error);
  close_shard(&s);
  return found;
}

static void print_rates(const options *o, const dcp_plan *plan, rates r) {
  const dcp_operator *op = dcp_plan_operator(plan);
  const dcp_batch *batch = dcp_plan_batch(plan);
  const char *mask = o->mask ? o->mask : "causal";
  /* Backward has 2.5 times the flops when the dimensions are equal. */
  const double ratio = (3.0 * op->head_dim + 2.0 * op->value_dim) / (op->head_dim + op->value_dim);
  const double both = r.flops[0] > 0 ? (1 + ratio) / (1 / r.flops[0] + ratio / r.flops[1]) : 0;
  clear_progress();
  if (!o->json) {
    printf("%-17s %7" PRId64 " %9" PRId64
           " %4d/%-3d %4d  %s %7.1f %4.0f%% %8.1f %4.0f%% %7.1f %4.0f%% %7.1f\n",
           mask, dcp_batch_tokens(batch), dcp_batch_sequences(batch), op->heads, op->kv_heads, op->head_dim,
           DTYPE_NAMES[op->dtype], r.flops[0] / 1e9, 100 * r.flops[0] / r.peak, r.flops[1] / 1e9,
           100 * r.flops[1] / r.peak, both / 1e9, 100 * both / r.peak, r.peak / 1e9);
  } else {
    json_t *line =
        json_pack("{s:s, s:I, s:I, s:i, s:i, s:i, s:s, s:f, s:f, s:f, s:f}", "mask", mask, "tokens",
                  (json_int_t)dcp_batch_tokens(batch), "sequences", (json_int_t)dcp_batch_sequences(batch),
                  "heads", op->heads, "kv_heads", op->kv_heads, "head_dim", op->head_dim, "dtype",
                  DTYPE_NAMES[op->dtype], "forward_gflops", r.flops[0] / 1e9, "backward_gflops",
                  r.flops[1] / 1e9, "gflops", both / 1e9, "peak_gflops", r.peak / 1e9);
    json_dumpf(line, stdout, JSON_REAL_PRECISION(5));
    putchar('\n');
    json_decref(line);
  }
  flush_output();
}

static void bench_input(const options *o, const world *w, bool *headed) {
  dcp_operator op;
  dcp_cluster cluster;
  read_operator(o, &op);
  dcp_cluster_init(&cluster, sizeof cluster);
  batch_reader *reader = open_batches(o);
  for (dcp_batch *batch; (batch = next_batch(reader)); dcp_batch_destroy(batch)) {
    dcp_plan *plan;
    dcp_error error;
    require(dcp_plan_create(batch, &op, &cluster, NULL, &plan, &error), &error);
    if (!*headed && !o->json) {
      char where[256];
      clear_progress();
      describe_world(w, where, sizeof where);
      printf("Useful GFLOP/s and their share of the peak, measured %s with %" PRId64 " thread%s.\n\n", where,
             or_else(o->threads, 1), o->threads > 1 ? "s" : "");
      printf("mask               tokens sequences   heads   dim  type       forward       backward          "
             "both    peak\n");
    }
    *headed = true;
    show_progress("measuring %" PRId64 " tokens", dcp_batch_tokens(batch));
    print_rates(o, plan, measure(o, w->ranks, plan));
    dcp_plan_release(plan);
  }
  close_batches(reader);
}

int bench_command(const options *given) {
  world w;
  options o = *given;
  bool headed = false;
  open_world(&w, given);
  size_world(&w, 1);
  if (o.input && o.lengths) quit(EXIT_BAD_INPUT, "give a file or --lengths, and not both");
  const bool standard =
      !o.input && !o.lengths && !o.mask && o.heads < 0 && o.kv_heads < 0 && o.head_dim < 0 && o.value_dim < 0;
  if (!o.input && !o.lengths) o.lengths = "4096";
  o.batches = or_else(o.batches, 1);
  if (!standard) bench_input(&o, &w, &headed);
  for (const bench_case *c = STANDARD; standard && c < STANDARD + COUNT(STANDARD); c++) {
    if (given->dtype && strcmp(c->dtype, "fp32") == 0 && c->head_dim == 128 && c->kv_heads == 2)
      continue; /* it would come twice */
    o.lengths = c->lengths;
    o.mask = c->mask;
    o.dtype = given->dtype ? given->dtype : c->dtype;
    o.heads = c->heads;
    o.kv_heads = c->kv_heads;
    o.head_dim = c->head_dim;
    bench_input(&o, &w, &headed);
  }
  close_world(&w);
  return EXIT_SUCCESS;
}
