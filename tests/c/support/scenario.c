#include "support/scenario.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void must(dcp_status status, const char *what, const char *file, int line) {
  if (status == DCP_OK) return;
  fprintf(stderr, "%s:%d: %s gave status %d\n", file, line, what, status);
  abort();
}

int64_t draw(scenario *s, int64_t min, int64_t max) {
  return min + dcp_random_below(&s->random, max - min + 1);
}

void *zeros(scenario *s, int64_t count, size_t item_bytes) {
  void *items = dcp_arena_array(&s->arena, count, item_bytes);
  if (!items) abort();
  return items;
}

bool on_gpus(void) {
  const char *backend = getenv("DCP_TEST_BACKEND");
  return backend && strcmp(backend, "cuda") == 0;
}

dcp_dtype finest_type(void) { return on_gpus() ? DCP_FP16 : DCP_FP32; }
uint64_t case_count(uint64_t on_cpus) { return on_gpus() ? (on_cpus + 7) / 8 : on_cpus; }

void begin_scenario(scenario *s, uint64_t seed, int32_t devices) {
  *s = (scenario){.random = {seed}, .scale = 0.25, .threads = 1, .over_nccl = true};
  s->op = (dcp_operator){sizeof s->op, 4, 2, 16, 16, finest_type(), 0};
  s->cluster = (dcp_cluster){
      sizeof s->cluster, devices, 0, NULL, 1e-3, 1e-3, 100, 1, 0.05, 1e-6, 2e-6, 1e-7, 1e-8, 1, 0.3};
  dcp_plan_options_init(&s->options, sizeof s->options);
  s->options.effort = DCP_EFFORT_LOW;
  s->options.block_tokens = 32;
  MUST(dcp_batch_create(&s->batch, NULL));
}

void end_scenario(scenario *s) {
  dcp_batch_destroy(s->batch);
  dcp_arena_clear(&s->arena);
}

void add_slices(scenario *s, int64_t length, const dcp_slice *slices, int64_t count) {
  bool *sees = s->sees[s->sequences] = zeros(s, length * length, sizeof *sees);
  for (int64_t i = 0; i < count; i++)
    for (int64_t q = slices[i].q0; q < slices[i].q1; q++)
      for (int64_t k = slices[i].k0; k < slices[i].k1; k++)
        sees[q * length + k] |= k - q >= slices[i].lo && k - q <= slices[i].hi;
  s->first_token[s->sequences + 1] = s->first_token[s->sequences] + length;
  s->sequences++;
  MUST(dcp_batch_add_slices(s->batch, length, slices, count, NULL));
}

void add_causal(scenario *s, int64_t length) {
  add_slices(s, length, &(dcp_slice){0, length, 0, length, -DCP_UNBOUNDED, 0}, 1);
}

static dcp_slice random_slice(scenario *s, int64_t n, int64_t max_side) {
  dcp_slice r;
  r.q0 = draw(s, 0, n);
  r.q1 = draw(s, r.q0, dcp_min(n, r.q0 + max_side));
  r.k0 = draw(s, 0, n);
  r.k1 = draw(s, r.k0, dcp_min(n, r.k0 + max_side));
  r.lo = draw(s, 0, 1) ? -DCP_UNBOUNDED : draw(s, -n, n / 4);
  r.hi = draw(s, 0, 1) ? DCP_UNBOUNDED : draw(s, dcp_max(r.lo, -n / 4), n);
  return r;
}

void add_random_sequence(scenario *s, int64_t n) {
  dcp_slice slices[96];
  const int64_t kind = draw(s, 0, 5), window = draw(s, 0, n / 3), tail = draw(s, 0, dcp_min(n, 4));
  int64_t count = 0;
  if (kind <= 1) slices[count++] = (dcp_slice){0, n, 0, n, -DCP_UNBOUNDED, kind ? 0 : DCP_UNBOUNDED};
  if (kind == 2 || kind == 3) slices[count++] = (dcp_slice){0, n, 0, n, -window, 0};
  if (kind == 2) slices[count++] = (dcp_slice){0, n, 0, tail, -DCP_UNBOUNDED, 0};
  if (kind == 3) slices[count++] = (dcp_slice){n - tail, n, 0, n, -DCP_UNBOUNDED, 0};
  for (int64_t left = kind == 4 ? draw(s, 0, 5) : kind == 5 ? DCP_COUNT(slices) : 0; left > 0; left--)
    slices[count++] = random_slice(s, n, kind == 4 ? n : 1 + n / 8);
  add_slices(s, n, slices, count);
}

int64_t input_heads(const scenario *s, int input) {
  return input == K || input == V ? s->op.kv_heads : s->op.heads;
}
int64_t input_dim(const scenario *s, int input) {
  return input <= K ? s->op.head_dim : input <= D_O ? s->op.value_dim : 1;
}

int shaped_like(int result) {
  static const int SHAPES[RESULTS] = {D_O, DLSE, Q, K, V, SINKS};
  return SHAPES[result];
}

int64_t value_count(const scenario *s, int input) {
  return (input == SINKS ? 1 : s->first_token[s->sequences]) * input_heads(s, input) * input_dim(s, input);
}

results new_results(scenario *s) {
  results r;
  for (int i = 0; i < RESULTS; i++) r.of[i] = zeros(s, value_count(s, shaped_like(i)), sizeof(double));
  return r;
}

void draw_inputs(scenario *s) {
  for (int input = 0; input < INPUTS; input++) {
    float *values = s->inputs[input] = zeros(s, value_count(s, input), sizeof *values);
    for (int64_t i = 0; i < value_count(s, input); i++) {
      uint32_t rounded;
      values[i] = (float)(3.4 * dcp_random_unit(&s->random) - 1.7);
      dcp_from_fp32((dcp_dtype)s->op.dtype, &values[i], &rounded, 1);
      dcp_to_fp32((dcp_dtype)s->op.dtype, &rounded, &values[i], 1);
    }
  }
}

static void draw_cluster(scenario *s) {
  dcp_cluster *c = &s->cluster;
  const int64_t shape = draw(s, 0, 2);
  if (shape == 1) c->devices_per_node = (int32_t)draw(s, 1, 4);
  for (int32_t d = 0; shape == 2 && d < c->devices; d++) s->nodes[d] = (int32_t)draw(s, -1, 2) * 7;
  if (shape == 2) c->nodes = s->nodes;
  c->inter_node_gbs = (double)draw(s, 1, 100) / 500;
}

static void draw_options(scenario *s) {
  dcp_plan_options *o = &s->options;
  o->strategy = dcp_strategy_name((int32_t)(draw(s, 0, 1) ? 0 : draw(s, 1, 9)));
  o->effort = draw(s, 0, 3) ? DCP_EFFORT_LOW : DCP_EFFORT_DEFAULT;
  o->block_tokens = draw(s, 16, 100);
  o->divisions = draw(s, 1, 5);
  o->token_imbalance = draw(s, 0, 4) ? 0 : 0.3;
  o->token_multiple = draw(s, 0, 7) ? 1 : 8;
}

void random_scenario(scenario *s, uint64_t seed, dcp_dtype dtype, int32_t max_devices) {
  static const int32_t DIMS[] = {1, 7, 8, 16, 17, 24, 32, 33, 48, 64, 80, 128, 192, 255, 256};
  begin_scenario(s, seed, 1);
  s->cluster.devices = (int32_t)draw(s, 1, on_gpus() ? 4 : max_devices);
  s->over_nccl = seed % 4 != 0;
  const bool wide = draw(s, 0, 5) == 0;
  s->op.dtype = (int32_t)dtype;
  s->op.kv_heads = (int32_t)draw(s, 1, wide ? 2 : 4);
  s->op.heads = s->op.kv_heads * (int32_t)draw(s, 1, wide ? 2 : 4);
  s->op.head_dim = DIMS[draw(s, 0, wide ? DCP_COUNT(DIMS) - 1 : 7)];
  s->op.value_dim = draw(s, 0, 2) ? s->op.head_dim : DIMS[draw(s, 0, wide ? DCP_COUNT(DIMS) - 1 : 7)];
  s->op.fp32_partials = draw(s, 0, 3) == 0;
  s->scale = (draw(s, 0, 9) ? 1.0 : -1.0) * (double)draw(s, 2, 8) / (8 + s->op.head_dim / 4.0);
  s->softcap = draw(s, 0, 3) ? 0 : draw(s, 0, 1) ? 2 : 500;
  s->with_sinks = draw(s, 0, 2) == 0;
  s->with_dlse = draw(s, 0, 2) == 0;
  s->strided = draw(s, 0, 1);
  s->threads = draw(s, 0, 2) ? 1 : (int32_t)draw(s, 2, 3);
  draw_cluster(s);
  draw_options(s);
  s->options.token_flops = seed % 5 == 3 ? 500.0 * s->op.heads * s->op.head_dim : 0;
  add_causal(s, draw(s, 8, 40));
  for (int64_t left = draw(s, 0, 3); left > 0; left--)
    add_random_sequence(s, draw(s, 0, draw(s, 0, 2) ? 90 : wide ? 130 : 330));
  draw_inputs(s);
}

dcp_plan *plan_scenario(const scenario *s) {
  dcp_plan *plan = NULL;
  dcp_error error;
  dcp_status status = dcp_plan_create(s->batch, &s->op, &s->cluster, &s->options, &plan, &error);
  if (status == DCP_ERR_UNSUPPORTED) return NULL;
  if (status == DCP_OK) status = dcp_plan_verify(plan, &error);
  if (status != DCP_OK) fprintf(stderr, "%s\n", error.message);
  MUST(status);
  return plan;
}
