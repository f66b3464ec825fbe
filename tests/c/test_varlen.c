/* Lowering to variable-length calls. tests/python/test_lowering.py checks the values that they compute. */
#include "core/half.h"
#include "support/scenario.h"
#include "support/unit.h"
#include <stdlib.h>

typedef struct device_memory {
  dcp_varlen_buffer buffers[DCP_VARLEN_BUFFERS];
  int64_t bytes[DCP_VARLEN_BUFFERS];
} device_memory;

/* Each buffer has exactly its size, so that a sanitizer sees a row operation that leaves it. */
static device_memory memory_for(const dcp_operator *op, int64_t tokens, const dcp_varlen_program *p) {
  device_memory m = {0};
  for (int b = DCP_BUFFER_WORKSPACE; b < DCP_VARLEN_BUFFERS; b++) {
    const bool of_keys = b == DCP_BUFFER_K || b == DCP_BUFFER_V || b == DCP_BUFFER_DK || b == DCP_BUFFER_DV;
    const bool of_values = b == DCP_BUFFER_V || b == DCP_BUFFER_DV || b == DCP_BUFFER_O || b == DCP_BUFFER_DO;
    const bool is_lse = b == DCP_BUFFER_LSE || b == DCP_BUFFER_DLSE;
    const int64_t width = is_lse ? 1 : of_values ? op->value_dim : op->head_dim;
    const int64_t row = width * (of_keys ? op->kv_heads : op->heads);
    m.bytes[b] = tokens * row * dcp_dtype_bytes(is_lse ? DCP_FP32 : op->dtype);
    if (b == DCP_BUFFER_WORKSPACE) m.bytes[b] = p->workspace_bytes;
    if (b == DCP_BUFFER_STAGING) m.bytes[b] = p->staging_bytes;
    if (b == DCP_BUFFER_SINKS) m.bytes[b] = op->heads * (int64_t)sizeof(float);
    m.buffers[b] = (dcp_varlen_buffer){calloc((size_t)dcp_max(m.bytes[b], 1), 1), row, width};
  }
  return m;
}

static void assert_within(const device_memory *m, dcp_ref ref, int64_t rows, int64_t heads, int64_t width) {
  if (ref.buffer == DCP_BUFFER_NONE) return;
  const int64_t size = dcp_dtype_bytes(ref.dtype), stride = m->buffers[ref.buffer].token_stride;
  const bool is_scratch = ref.buffer == DCP_BUFFER_WORKSPACE || ref.buffer == DCP_BUFFER_STAGING;
  const int64_t last_row = is_scratch ? ref.offset + (rows - 1) * ref.pitch
                                      : ((ref.offset + rows - 1) * stride + ref.head * width) * size;
  assert_true(ref.offset >= 0 && last_row + heads * width * size <= m->bytes[ref.buffer]);
}

static int64_t pairs_of(const dcp_varlen_program *p, const dcp_varlen_call *c) {
  const int32_t *queries = p->starts + c->first_start, *keys = queries + c->sequences + 1;
  int64_t pairs = 0;
  for (int32_t i = 0; i < c->sequences; i++) {
    const int64_t rows = queries[i + 1] - queries[i], columns = keys[i + 1] - keys[i];
    for (int64_t place = columns - rows; place < columns; place++) {
      const int64_t seen = (c->right < 0 ? columns : dcp_min(columns, place + c->right + 1)) -
                           (c->left < 0 ? 0 : dcp_max(0, place - c->left));
      assert_true(seen > 0);
      pairs += seen * c->heads;
    }
  }
  return pairs;
}

/* Returns the pairs that its calls compute. */
static int64_t run_program(const dcp_operator *op, int64_t tokens, const dcp_varlen_program *p) {
  const device_memory m = memory_for(op, tokens, p);
  int64_t pairs = 0;
  for (int64_t i = 0; i < p->instruction_count; i++) {
    const dcp_instruction *in = &p->instructions[i];
    if (in->opcode == DCP_OP_REDUCE) dcp_varlen_run_rows(p, m.buffers, in->first, in->count);
    if (in->opcode != DCP_OP_ATTENTION) continue;
    const dcp_varlen_call *c = &p->calls[in->first];
    const dcp_ref pairs_of_refs[5][2] = {
        {c->q, c->dq}, {c->o, c->d_o}, {c->lse, c->delta}, {c->k, c->dk}, {c->v, c->dv}};
    const int64_t widths[5] = {op->head_dim, op->value_dim, 1, op->head_dim, op->value_dim};
    for (int a = 0; a < 10; a++)
      assert_within(&m, pairs_of_refs[a / 2][a % 2], a < 6 ? c->queries : c->keys,
                    a < 6 ? c->heads : c->kv_heads, widths[a / 2]);
    pairs += pairs_of(p, c);
  }
  for (int b = 0; b < DCP_VARLEN_BUFFERS; b++) free(m.buffers[b].data);
  return pairs;
}

TEST(the_calls_have_the_masks_pairs_and_stay_within_their_buffers) {
  int planned = 0;
  for (uint64_t seed = 0; seed < 80; seed++) {
    scenario s;
    random_scenario(&s, seed, seed % 2 ? DCP_FP32 : DCP_BF16, 6);
    dcp_plan *plan = plan_scenario(&s);
    planned += plan != NULL;
    const dcp_varlen_options options = {.size = sizeof options,
                                        .call_bytes = draw(&s, 0, 2) * draw(&s, 0, 1 << 20),
                                        .square_causal = draw(&s, 0, 1),
                                        .has_sinks = s.with_sinks,
                                        .has_dlse = s.with_dlse};
    for (int pass = 0; pass < 2 && plan; pass++) {
      int64_t pairs = 0;
      for (int32_t device = 0; device < s.cluster.devices; device++) {
        dcp_varlen_program *p;
        MUST(dcp_varlen_lower(plan, device, (dcp_pass)pass, &options, &p, NULL));
        pairs += run_program(dcp_plan_operator(plan), dcp_layout_tokens(dcp_plan_layout(plan), device), p);
        dcp_varlen_destroy(p);
      }
      assert_int_equal(pairs, dcp_batch_pairs(s.batch) * s.op.heads);
    }
    dcp_plan_release(plan);
    end_scenario(&s);
  }
  assert_true(planned > 40);
}

TEST(bad_arguments_and_too_little_scratch_are_refused) {
  scenario s;
  begin_scenario(&s, 0, 1);
  add_causal(&s, 100);
  dcp_plan *plan = plan_scenario(&s);
  dcp_varlen_program *p = NULL;
  dcp_varlen_options options = {.size = sizeof options, .scratch_bytes = 1};
  assert_int_equal(dcp_varlen_lower(plan, 0, DCP_FORWARD, &options, &p, NULL), DCP_ERR_LIMIT);
  options.call_bytes = -1;
  assert_int_equal(dcp_varlen_lower(plan, 0, DCP_FORWARD, &options, &p, NULL), DCP_ERR_ARGUMENT);
  assert_int_equal(dcp_varlen_lower(plan, 1, DCP_FORWARD, NULL, &p, NULL), DCP_ERR_ARGUMENT);
  assert_int_equal(dcp_varlen_lower(NULL, 0, DCP_FORWARD, NULL, &p, NULL), DCP_ERR_ARGUMENT);
  assert_null(p);
  dcp_plan_release(plan);
  end_scenario(&s);
}

TEST(a_local_context_computes_and_moves_no_messages) {
  scenario s;
  begin_scenario(&s, 0, 2);
  add_causal(&s, 100);
  s.options.strategy = "ring";
  dcp_plan *plan = plan_scenario(&s);
  dcp_backend *backend;
  dcp_context *context;
  dcp_error error;
  dcp_call call;
  dcp_call_init(&call, sizeof call);
  MUST(dcp_backend_cpu_create(1, NULL, &backend, NULL));
  assert_int_equal(dcp_context_create_local(plan, 2, backend, &context, NULL), DCP_ERR_ARGUMENT);
  MUST(dcp_context_create_local(plan, 1, backend, &context, NULL));
  assert_int_equal(dcp_forward(context, &call, NULL), DCP_ERR_ARGUMENT);
  const int64_t count = dcp_plan_program(plan, 1, DCP_FORWARD)->instruction_count;
  assert_int_equal(dcp_compute(context, DCP_FORWARD, &call, 1, count, NULL), DCP_ERR_ARGUMENT);
  assert_int_equal(dcp_compute(context, DCP_FORWARD, &call, 0, count, &error), DCP_ERR_ARGUMENT);
  assert_non_null(strstr(error.message, "is a launch or a wait"));
  dcp_context_destroy(context);
  dcp_backend_destroy(backend);
  dcp_plan_release(plan);
  end_scenario(&s);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(the_calls_have_the_masks_pairs_and_stay_within_their_buffers),
      cmocka_unit_test(bad_arguments_and_too_little_scratch_are_refused),
      cmocka_unit_test(a_local_context_computes_and_moves_no_messages),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
