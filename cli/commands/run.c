#include "commands/commands.h"
#include "output/trace.h"
#include "output/units.h"
#include "results.h"
#include "run/check.h"
#include "run/timeline.h"
#include <math.h>
#include <time.h>
#include <unistd.h>

typedef struct runner {
  const options *options;
  world world;
  inputs inputs;
  trace trace;
  /* Of the current plan; the first local rank writes them. */
  planned planned;
  measurement measured;
  verdict verdict;
} runner;

static double cpu_seconds(void) {
  struct timespec used;
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &used);
  return (double)used.tv_sec + 1e-9 * (double)used.tv_nsec;
}

static void report_progress(const runner *run, const rank *r, const char *what) {
  if (r->index == 0)
    show_progress("batch %" PRId64 ", %s: %s", run->planned.batch + 1, run->planned.info.strategy, what);
}

/* A pass lasts from a barrier until the slowest rank has ended. */
static void time_passes(const runner *run, shard *s, double starts[2], measurement *m) {
  const int repeat = (int)or_else(run->options->repeat, 1);
  double *seconds = allocate(2 * (int64_t)repeat, sizeof *seconds);
  barrier(s->rank);
  const double cpu_start = cpu_seconds();
  for (int i = 0; i < repeat; i++)
    for (int pass = 0; pass < 2; pass++) {
      report_progress(run, s->rank, pass == DCP_FORWARD ? "forward" : "backward");
      barrier(s->rank);
      starts[pass] = seconds_now();
      seconds[pass * repeat + i] = run_pass(s, (dcp_pass)pass);
    }
  largest_of_all(s->rank, seconds, 2 * repeat);
  m->cpu_seconds = s->rank == run->world.ranks ? (cpu_seconds() - cpu_start) / repeat : 0;
  sum_of_all(s->rank, &m->cpu_seconds, 1);
  for (int64_t pass = 0; pass < 2; pass++) m->seconds[pass] = median(seconds + pass * repeat, repeat);
  free(seconds);
  /* A GPU's timeline needs a run of its own, in which the host waits for each instruction. */
  s->call.synchronous =
      s->rank->backend->query && (run->options->trace || run->options->report || run->options->json);
  for (int pass = 0; pass < 2 && s->call.synchronous; pass++) {
    barrier(s->rank);
    starts[pass] = seconds_now();
    run_pass(s, (dcp_pass)pass);
  }
  fetch_results(s);
}

static void run_on_rank(const rank *r, void *context) {
  runner *run = context;
  const options *o = run->options;
  shard s;
  measurement m = {.error = NAN};
  verdict v = {0};
  double starts[2];
  report_progress(run, r, "making the tensors");
  open_shard(&s, r, run->planned.plan, &run->inputs);
  s.call.softmax_scale = o->softmax_scale;
  s.call.softcap = real_or_else(o->softcap, 0);
  time_passes(run, &s, starts, &m);
  split_time(&s, &m);
  if (o->trace || o->report) gather_timelines(&s, starts, &m);
  if (o->outputs) report_progress(run, r, "writing the outputs");
  if (o->outputs) write_outputs(&s, o->outputs);
  if (!o->no_check) {
    report_progress(run, r, "checking");
    v = check_results(&s);
    m.error = v.error;
    m.tolerance = v.tolerance;
    m.sampled = v.sampled;
  }
  close_shard(&s);
  if (r != run->world.ranks) return;
  run->measured = m;
  run->verdict = v;
}

/* The system would promise the memory, and then kill the process when it is used. */
static void require_memory(const runner *run) {
  const dcp_plan *plan = run->planned.plan;
  const dcp_operator *op = dcp_plan_operator(plan);
  const double per_token =
      2.0 * (op->heads + op->kv_heads) * (op->head_dim + op->value_dim) * (op->dtype == DCP_FP32 ? 4 : 2);
  const double memory = (double)sysconf(_SC_PHYS_PAGES) * (double)sysconf(_SC_PAGESIZE);
  double bytes = 0;
  for (const rank *r = run->world.ranks; r < run->world.ranks + run->world.local; r++)
    bytes += per_token * (double)dcp_layout_tokens(dcp_plan_layout(plan), r->index) +
             (double)dcp_plan_workspace_bytes(plan, r->index);
  if (memory > 0 && bytes > memory)
    quit(EXIT_BAD_INPUT,
         "batch %" PRId64 " needs %s of memory, but this machine has %s; lower --batch-tokens, or use dcp "
         "plan, which only predicts",
         run->planned.batch + 1, in_bytes(bytes).text, in_bytes(memory).text);
}

/* False on a mismatch. */
static bool run_plan(runner *run) {
  size_world(&run->world, run->planned.info.devices);
  require_memory(run);
  match_inputs(&run->inputs, run->planned.plan);
  on_each_rank(&run->world, run_on_rank, run);
  const verdict *v = &run->verdict;
  if (v->error <= v->tolerance) return true;
  clear_progress();
  if (leads(&run->world))
    fprintf(stderr,
            "dcp: batch %" PRId64
            ", %s: %s differs from the fp64 reference by %.2g of its largest value; the tolerance is %.2g. "
            "Run dcp selftest to check this back end and transport\n",
            run->planned.batch + 1, run->planned.info.strategy, v->tensor, v->error, v->tolerance);
  return false;
}

int run_command(const options *o) {
  runner run = {.options = o};
  setting s;
  results r;
  bool matched = true;
  open_world(&run.world, o);
  const bool reports = leads(&run.world);
  read_setting(o, run.world.job, &s);
  if (!reports) s.count = s.asked;
  open_inputs(&run.inputs, o->inputs, (uint64_t)or_else(o->seed, 0), &s.op);
  if (run.world.job && o->input && strcmp(o->input, "-") == 0)
    quit(EXIT_BAD_INPUT, "under MPI every rank reads the input, so it must be a file");
  plan_source *plans = open_plans(o, &s);
  if (reports) open_results(&r, o, &s);
  begin_trace(&run.trace, reports ? o->trace : NULL);
  while (next_plan(plans, &run.planned)) {
    if ((o->inputs || o->outputs) && (run.planned.batch > 0 || more_batches(plans)))
      quit(EXIT_BAD_INPUT,
           "--inputs and --outputs are for one batch, and the input has more; add --batches 1");
    if (!run.planned.baseline) matched &= run_plan(&run);
    if (!run.planned.baseline) add_to_trace(&run.trace, &run.planned, &run.measured);
    if (reports) add_result(&r, &run.planned, run.planned.baseline ? NULL : &run.measured);
    for (int pass = 0; pass < 2; pass++) free(run.measured.timelines[pass]);
    run.measured = (measurement){0};
  }
  close_plans(plans);
  finish_trace(&run.trace);
  char where[512];
  describe_world(&run.world, where, sizeof where);
  if (reports) close_results(&r, where);
  flush_output();
  close_inputs(&run.inputs);
  close_world(&run.world);
  return matched ? EXIT_SUCCESS : EXIT_FAILED;
}
