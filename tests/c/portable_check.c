/* Runs random cases on every instruction set of this build, and prints hashes of plans. Builds for other
 * compilers and CPUs must print the same hashes. */
#include "support/ranks.h"

#include <stdio.h>

static int check_kernels(const char *isa) {
  int failures = 0, ran = 0;
  for (uint64_t seed = 0; seed < 24; seed++) {
    scenario s;
    random_scenario(&s, 9000 + seed, (dcp_dtype)(seed % 3), 3);
    s.isa = isa;
    const double error = try_scenario(&s);
    ran += error >= 0;
    failures += error > tolerance_of(s.op.dtype);
    if (error > tolerance_of(s.op.dtype)) printf("FAILED %s, seed %" PRIu64 ": error %g\n", isa, seed, error);
    end_scenario(&s);
  }
  printf("isa %s: %d of %d cases passed\n", isa, ran - failures, ran);
  return failures + (ran == 0);
}

static void print_hash(uint64_t seed, const char *strategy) {
  static const char *const MASKS[] = {"causal", "lambda", "causal_blockwise", "shared_question",
                                      "chunked:size=300"};
  scenario s;
  begin_scenario(&s, seed, 1);
  dcp_operator_init(&s.op, sizeof s.op);
  dcp_cluster_init(&s.cluster, sizeof s.cluster);
  dcp_plan_options_init(&s.options, sizeof s.options);
  s.cluster.devices = 8;
  s.cluster.devices_per_node = 2 << seed % 3;
  s.options.strategy = strategy;
  while (dcp_batch_tokens(s.batch) < 60000) {
    const int64_t longest = 200 << draw(&s, 0, 8);
    MUST(dcp_batch_add(s.batch, draw(&s, 1, longest), MASKS[seed % 5], NULL));
  }
  dcp_plan *plan = plan_scenario(&s);
  dcp_plan_info info;
  dcp_plan_describe(plan, &info, sizeof info);
  printf("hash %s %" PRIu64 ": %016" PRIx64 " %a\n", strategy, seed, info.hash,
         info.predicted_seconds[DCP_BACKWARD]);
  dcp_plan_release(plan);
  end_scenario(&s);
}

int main(void) {
  int failures = 0;
  for (int32_t i = 0; dcp_cpu_isa_name(i); i++) failures += check_kernels(dcp_cpu_isa_name(i));
  for (uint64_t seed = 0; seed < 15; seed++) print_hash(seed, "auto");
  for (int32_t i = 1; dcp_strategy_name(i); i++)
    for (uint64_t seed = 0; seed < 3; seed++) print_hash(seed, dcp_strategy_name(i));
  return failures > 0;
}
