/* Each rank checks its own rows. A small batch is checked whole. Of a large one, every value must be finite,
 * and sampled rows are compared; a sampled key then takes the LSE and the output of its queries from the run.
 */
#include "run/check.h"

#include "run/reference.h"
#include <math.h>

enum { O, LSE, DQ, DK, DV, DSINKS, TENSORS };
static const char *const NAMES[TENSORS] = {"o", "lse", "dq", "dk", "dv", "dsinks"};

/* By dcp_dtype. docs/attention-kernels.md gives the reasons. */
static const double TOLERANCES[] = {2e-5, 2e-2, 2.5e-3};
/* Pairs times the dimensions of Q and V, on each side: about half a second. */
static const double BUDGET = 6e7;
static const int64_t MIN_SAMPLES = 6;

typedef struct checker {
  const shard *shard;
  reference reference;
  double found[TENSORS][3]; /* the largest difference, reference value and doubt */
  query_stats *stats;       /* [this rank's rows][heads] */
  bool *spoiled;            /* by sequence: its inputs are not all finite, so anything goes */
  int64_t samples;          /* rows, each with one head; 0 to check all */
} checker;

static bool all_finite(const float *values, int64_t count) {
  bool finite = true;
  for (int64_t i = 0; i < count; i++) finite &= isfinite(values[i]) != 0;
  return finite;
}

static void find_spoiled(checker *c) {
  const shard *s = c->shard;
  float values[DCP_MAX_HEAD_DIM];
  bool sinks_spoiled = false;
  for (int32_t h = 0; s->inputs->sinks && h < s->op->heads; h++)
    sinks_spoiled |= !(s->inputs->sinks[h] < INFINITY);
  for (int64_t i = 0; s->inputs->folder && i < dcp_batch_sequences(dcp_plan_batch(s->plan)); i++) {
    c->spoiled[i] = sinks_spoiled;
    for (int64_t token = s->first_token[i]; token < s->first_token[i + 1]; token++)
      for (int which = IN_Q; which <= IN_DO; which++)
        for (int32_t head = 0; head < input_heads(s->op, (input)which); head++) {
          read_input(s->inputs, s->op, (input)which, token, head, values);
          c->spoiled[i] |= !all_finite(values, input_dim(s->op, (input)which));
        }
  }
}

static void note(checker *c, int tensor, double got, double expected, double doubt) {
  double *found = c->found[tensor];
  const double difference = got == expected ? 0 : fabs(got - expected);
  found[0] = isnan(difference) ? INFINITY : fmax(found[0], difference);
  found[1] = fmax(found[1], isfinite(expected) ? fabs(expected) : 0);
  found[2] = fmax(found[2], doubt);
}

static void compare(checker *c, int tensor, const dcp_tensor *t, int64_t row, int32_t head,
                    const expected_row *expected) {
  float got[DCP_MAX_HEAD_DIM];
  read_result(t, row, head, got);
  for (int64_t i = 0; i < t->dim; i++) note(c, tensor, got[i], expected->values[i], expected->doubt);
}

static void enter_sequence(checker *c, int64_t sequence) {
  c->reference.slices = dcp_batch_slices(dcp_plan_batch(c->shard->plan), sequence, &c->reference.slice_count);
  c->reference.first_token = c->shard->first_token[sequence];
}

/* Samples take in the first and the last row of the rank, and a share of the others. */
static bool is_checked(const checker *c, int64_t row, int32_t head, int32_t heads, uint64_t salt) {
  const uint64_t bits =
      scramble((uint64_t)row * 2 + salt + (uint64_t)c->shard->rank->index * DCP_MAX_TOKENS * 2);
  return c->samples == 0 || ((int32_t)((bits >> 48) % (uint64_t)heads) == head &&
                             (row == 0 || row == c->shard->tokens - 1 ||
                              (int64_t)(bits % (uint64_t)c->shard->tokens) < c->samples));
}

static void take_stats_from_run(checker *c, int64_t row, int32_t head, query_stats *stats) {
  const dcp_call *call = &c->shard->call;
  float o[DCP_MAX_HEAD_DIM], d_o[DCP_MAX_HEAD_DIM], lse;
  double wide[DCP_MAX_HEAD_DIM];
  read_result(&call->o, row, head, o);
  read_result(&call->d_o, row, head, d_o);
  read_result(&call->lse, row, head, &lse);
  for (int64_t i = 0; i < call->o.dim; i++) wide[i] = o[i];
  set_delta(&c->reference, d_o, wide, stats);
  stats->lse = lse;
  stats->lse_doubt = isfinite(lse) ? 0x1p-22 * fabsf(lse) : 0;
  if (!all_finite(o, call->o.dim)) note(c, O, NAN, 0, 0);
  if (!(lse < INFINITY)) note(c, LSE, NAN, 0, 0);
}

static void require_finite(checker *c, int tensor, const dcp_tensor *t, int64_t row, int32_t head) {
  float got[DCP_MAX_HEAD_DIM];
  read_result(t, row, head, got);
  if (!all_finite(got, t->dim)) note(c, tensor, NAN, 0, 0);
}

static void check_query(checker *c, int64_t q, int64_t row, int32_t head) {
  const dcp_call *call = &c->shard->call;
  query_stats *stats = &c->stats[row * call->q.heads + head];
  if (!is_checked(c, row, head, c->shard->op->heads, 0)) {
    take_stats_from_run(c, row, head, stats);
    require_finite(c, DQ, &call->dq, row, head);
    return;
  }
  expected_row o, dq;
  float lse;
  reference_query(&c->reference, q, head, stats, &o, &dq);
  compare(c, O, &call->o, row, head, &o);
  compare(c, DQ, &call->dq, row, head, &dq);
  read_result(&call->lse, row, head, &lse);
  /* An error in a logarithm is a relative one, also when the logarithm is near 0. */
  note(c, LSE, lse, stats->lse, fmax(stats->lse_doubt, TOLERANCES[DCP_FP32]));
}

static void check_key(checker *c, int64_t k, int64_t row, int32_t head, const query_stats *all) {
  const dcp_call *call = &c->shard->call;
  if (!is_checked(c, row, head, c->shard->op->kv_heads, 1)) {
    require_finite(c, DK, &call->dk, row, head);
    require_finite(c, DV, &call->dv, row, head);
    return;
  }
  expected_row dk, dv;
  reference_key(&c->reference, k, head, all + c->reference.first_token * call->q.heads, &dk, &dv);
  compare(c, DK, &call->dk, row, head, &dk);
  compare(c, DV, &call->dv, row, head, &dv);
}

/* Queries if `all` is NULL, and else keys. */
static void check_rows(checker *c, const query_stats *all) {
  const shard *s = c->shard;
  for (const dcp_span *span = s->spans; span < s->spans + s->span_count; span++) {
    enter_sequence(c, span->sequence);
    for (int64_t token = span->start; token < span->end && !c->spoiled[span->sequence]; token++)
      for (int32_t head = 0; head < (all ? s->op->kv_heads : s->op->heads); head++) {
        if (all)
          check_key(c, token, span->row + token - span->start, head, all);
        else
          check_query(c, token, span->row + token - span->start, head);
      }
  }
}

/* Every query's statistics, in batch order. */
static query_stats *share_stats(const checker *c, int64_t max_rows) {
  const shard *s = c->shard;
  const int64_t heads = s->op->heads;
  query_stats *by_rank = gather(s->rank, c->stats, max_rows * heads * (int64_t)sizeof *by_rank);
  query_stats *all = allocate(dcp_batch_tokens(dcp_plan_batch(s->plan)) * heads, sizeof *all);
  int64_t count;
  const dcp_span *spans = dcp_layout_spans(dcp_plan_layout(s->plan), &count);
  for (int64_t i = 0; i < count; i++)
    memcpy(all + (s->first_token[spans[i].sequence] + spans[i].start) * heads,
           by_rank + (spans[i].device * max_rows + spans[i].row) * heads,
           (size_t)((spans[i].end - spans[i].start) * heads) * sizeof *all);
  free(by_rank);
  return all;
}

static void check_sinks(checker *c) {
  const shard *s = c->shard;
  for (int64_t i = 0; i < s->span_count; i++)
    if (c->spoiled[s->spans[i].sequence]) return;
  for (int32_t head = 0; s->inputs->sinks && head < s->op->heads; head++) {
    double sum = 0, doubt = 0, squares = 0;
    for (int64_t row = 0; row < s->tokens && s->inputs->sinks[head] > -INFINITY; row++) {
      const query_stats *q = &c->stats[row * s->op->heads + head];
      const double weight = exp(s->inputs->sinks[head] - q->lse);
      sum -= weight * q->delta;
      doubt += weight * fmin(q->lse_doubt, 1) * fabs(q->delta);
      squares += weight * q->delta_doubt * weight * q->delta_doubt;
    }
    note(c, DSINKS, s->call.dsinks[head], sum, doubt + 2 * sqrt(squares) + 0x1p-120);
  }
}

static int64_t count_samples(const shard *s) {
  const dcp_batch *batch = dcp_plan_batch(s->plan);
  const double cost =
      (double)dcp_batch_pairs(batch) * (s->op->head_dim + s->op->value_dim + 32) * s->op->heads;
  const double rows = (double)dcp_batch_tokens(batch) * s->op->kv_heads / s->rank->count;
  return cost <= BUDGET ? 0 : larger((int64_t)(rows * BUDGET / cost), MIN_SAMPLES);
}

verdict check_results(const shard *s) {
  const double scale = isnan(s->call.softmax_scale) ? 1 / sqrt(s->op->head_dim) : s->call.softmax_scale;
  checker c = {
      .shard = s, .reference = {s->inputs, s->op, scale, s->call.softcap}, .samples = count_samples(s)};
  double max_rows = (double)larger(s->tokens, 1);
  largest_of_all(s->rank, &max_rows, 1);
  c.stats = allocate((int64_t)max_rows * s->op->heads, sizeof *c.stats);
  c.spoiled = allocate(dcp_batch_sequences(dcp_plan_batch(s->plan)), sizeof *c.spoiled);
  find_spoiled(&c);
  check_rows(&c, NULL);
  query_stats *all = share_stats(&c, (int64_t)max_rows);
  check_rows(&c, all);
  check_sinks(&c);
  free(all);
  free(c.stats);
  free(c.spoiled);
  double found[TENSORS * 3];
  largest_of_all(s->rank, memcpy(found, c.found, sizeof found), COUNT(found));
  verdict v = {0, TOLERANCES[s->op->dtype], NAMES[O], c.samples > 0};
  for (int64_t t = 0; t < TENSORS; t++) {
    /* A difference within the doubt is never a mismatch. */
    const double difference = found[3 * t], size = found[3 * t + 1], doubt = found[3 * t + 2];
    const bool excused = difference > v.tolerance * size && difference <= doubt;
    const double error = difference == 0 ? 0 : excused ? v.tolerance * difference / doubt : difference / size;
    if (error > v.error) v.error = error, v.tensor = NAMES[t];
  }
  return v;
}
