/* The CUDA kernels against the fp64 reference, with the repeatable and the fused backward. It needs no
 * cmocka, so the same cases run on the emulator and on any machine with a GPU. Arguments pick groups of
 * cases.
 */
#include "support/ranks.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int failures;
static bool over_nccl; /* or else by way of the host, so that the kernels can be judged without NCCL */

static void report(const scenario *s, const char *what, double error) {
  const bool right = error <= tolerance_of(s->op.dtype);
  printf("%s: %d devices, %d/%d heads of %d/%d, %s: error %.1e %s\n", what, s->cluster.devices, s->op.heads,
         s->op.kv_heads, s->op.head_dim, s->op.value_dim, s->op.dtype == DCP_BF16 ? "bf16" : "fp16", error,
         right ? "ok" : "WRONG");
  fflush(stdout);
  failures += !right;
}

static results run(scenario *s, dcp_plan *plan, bool fused) {
  s->over_nccl = over_nccl;
  const results got = new_results(s);
  team t;
  open_team(&t, s, plan);
  for (int32_t i = 0; i < t.count; i++) t.ranks[i].fused_backward = fused;
  run_team(&t);
  close_team(&t, &got);
  return got;
}

static void check(scenario *s, bool twice) {
  dcp_plan *plan = plan_scenario(s);
  if (plan) {
    const results expected = dense_results(s), repeatable = run(s, plan, false), fused = run(s, plan, true);
    report(s, "repeatable", error_of(s, &repeatable, &expected));
    report(s, "fused", error_of(s, &fused, &expected));
    if (twice) {
      const results again = run(s, plan, false);
      report(s, "the same bits again", error_of(s, &again, &repeatable) == 0 ? 0 : 1);
    }
  }
  dcp_plan_release(plan);
  end_scenario(s);
}

/* A few queries that see all keys, and a few keys that all queries see, make long items. These go in pieces.
 */
static void long_items(void) {
  /* Devices, heads, KV heads and the two dimensions. */
  static const int32_t SHAPES[][5] = {
      {1, 2, 2, 64, 64}, {1, 2, 1, 128, 128}, {1, 1, 1, 192, 128}, {1, 1, 1, 136, 256}, {2, 3, 1, 37, 5}};
  for (int i = 0; i < DCP_COUNT(SHAPES); i++) {
    const int32_t *shape = SHAPES[i];
    const int64_t length = 1200 + 7 * i;
    scenario s;
    begin_scenario(&s, (uint64_t)i, shape[0]);
    s.op =
        (dcp_operator){sizeof s.op, shape[1], shape[2], shape[3], shape[4], i % 2 ? DCP_BF16 : DCP_FP16, 0};
    s.options.block_tokens = 1024;
    s.scale = 0.1;
    s.strided = s.with_sinks = s.with_dlse = i == 4;
    add_slices(&s, length,
               (dcp_slice[]){{length - 35, length, 0, length, -DCP_UNBOUNDED, 0},
                             {0, length - 35, 3, 24, -DCP_UNBOUNDED, 0}},
               2);
    draw_inputs(&s);
    check(&s, i == 0);
  }
}

static void random_cases(void) {
  for (uint64_t seed = 5000; seed < 5008; seed++) {
    scenario s;
    random_scenario(&s, seed, seed % 2 ? DCP_BF16 : DCP_FP16, 4);
    check(&s, false);
  }
}

/* With a loss scale, rowsum(dO * O) may be past fp16 while every gradient fits. The lanes past a block's last
 * key must then stay out of dQ. */
static void large_deltas(void) {
  scenario s;
  begin_scenario(&s, 0, 1);
  add_slices(&s, 128, &(dcp_slice){0, 128, 0, 128, -DCP_UNBOUNDED, DCP_UNBOUNDED}, 1);
  add_slices(&s, 70, &(dcp_slice){0, 70, 0, 70, -DCP_UNBOUNDED, DCP_UNBOUNDED}, 1);
  s.scale = -1;
  draw_inputs(&s);
  for (int64_t i = 0; i < value_count(&s, Q); i += s.op.head_dim) {
    s.inputs[Q][i] = 4;
    s.inputs[D_O][i] = 256;
  }
  for (int64_t i = 0; i < value_count(&s, K); i += s.op.head_dim) {
    s.inputs[K][i] = 8;
    s.inputs[V][i] = 512;
  }
  dcp_plan *plan = plan_scenario(&s);
  const results repeatable = run(&s, plan, false), fused = run(&s, plan, true);
  report(&s, "fused against repeatable", error_of(&s, &fused, &repeatable));
  dcp_plan_release(plan);
  end_scenario(&s);
}

/* With one GPU this only starts and ends a communicator. */
static void nccl(void) {
  int32_t gpus;
  scenario s;
  MUST(dcp_cuda_gpus(&gpus, NULL));
  begin_scenario(&s, 0, (int32_t)dcp_min(gpus, 8));
  s.options.strategy = "zigzag";
  add_causal(&s, 130);
  draw_inputs(&s);
  over_nccl = true;
  check(&s, false);
  over_nccl = false;
}

int main(int argc, char **argv) {
  static const struct {
    const char *name;
    void (*run)(void);
  } GROUPS[] = {{"long", long_items}, {"random", random_cases}, {"deltas", large_deltas}, {"nccl", nccl}};
  int32_t gpus, ran = 0;
  dcp_error error;
  if (dcp_cuda_gpus(&gpus, &error) != DCP_OK) return fprintf(stderr, "%s\n", error.message), 1;
  setenv("DCP_TEST_BACKEND", "cuda", 1);
  for (int word = 1; word < argc; word++)
    for (int i = 0; i < DCP_COUNT(GROUPS); i++)
      if (strcmp(argv[word], GROUPS[i].name) == 0) GROUPS[i].run(), ran++;
  if (ran == 0 || ran < argc - 1)
    return fputs("usage: gpu_check [long] [random] [deltas] [nccl]\n", stderr), 2;
  return failures > 0;
}
