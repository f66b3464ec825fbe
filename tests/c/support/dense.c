/* Attention by its definition. It shares no code with the library or the command. */
#include "support/scenario.h"

#include <math.h>

static double dot(const float *a, const float *b, int64_t count) {
  double sum = 0;
  for (int64_t i = 0; i < count; i++) sum += (double)a[i] * b[i];
  return sum;
}

static void add_times(double *sum, double factor, const float *x, int64_t count) {
  for (int64_t i = 0; i < count; i++) sum[i] += factor * x[i];
}

/* `sees` has the sequence's `n` keys, from token `first`. `scores` is room for as many. */
static void attend(const scenario *s, const results *r, int64_t token, int64_t head, const bool *sees,
                   int64_t first, int64_t n, double *scores) {
  const int64_t d = s->op.head_dim, dv = s->op.value_dim, kv_heads = s->op.kv_heads;
  const int64_t row = token * s->op.heads + head,
                first_key = first * kv_heads + head / (s->op.heads / kv_heads);
  const float *q = s->inputs[Q] + row * d, *d_o = s->inputs[D_O] + row * dv;
  double max = s->with_sinks ? s->inputs[SINKS][head] : -INFINITY;
  for (int64_t k = 0; k < n; k++) {
    if (!sees[k]) continue;
    scores[k] = s->scale * dot(q, s->inputs[K] + (first_key + k * kv_heads) * d, d);
    if (s->softcap != 0) scores[k] = s->softcap * tanh(scores[k] / s->softcap);
    max = fmax(max, scores[k]);
  }
  double sum = s->with_sinks ? exp(s->inputs[SINKS][head] - max) : 0;
  for (int64_t k = 0; k < n; k++) sum += sees[k] ? exp(scores[k] - max) : 0;
  const double lse = r->of[LSE][row] = max + log(sum);
  double delta = s->with_dlse ? -s->inputs[DLSE][row] : 0;
  for (int64_t k = 0; k < n; k++)
    if (sees[k])
      add_times(r->of[O] + row * dv, exp(scores[k] - lse), s->inputs[V] + (first_key + k * kv_heads) * dv,
                dv);
  for (int64_t i = 0; i < dv; i++) delta += d_o[i] * r->of[O][row * dv + i];
  if (s->with_sinks) r->of[DSINKS][head] -= exp(s->inputs[SINKS][head] - lse) * delta;
  for (int64_t k = 0; k < n; k++) {
    if (!sees[k]) continue;
    const int64_t key = first_key + k * kv_heads;
    const double p = exp(scores[k] - lse), t = s->softcap != 0 ? scores[k] / s->softcap : 0;
    const double ds = p * (dot(d_o, s->inputs[V] + key * dv, dv) - delta) * (1 - t * t) * s->scale;
    add_times(r->of[DV] + key * dv, p, d_o, dv);
    add_times(r->of[DK] + key * d, ds, q, d);
    add_times(r->of[DQ] + row * d, ds, s->inputs[K] + key * d, d);
  }
}

results dense_results(scenario *s) {
  const results r = new_results(s);
  double *scores = zeros(s, s->first_token[s->sequences], sizeof *scores);
  for (int64_t i = 0; i < s->sequences; i++) {
    const int64_t first = s->first_token[i], n = s->first_token[i + 1] - first;
    for (int64_t q = 0; q < n; q++)
      for (int64_t head = 0; head < s->op.heads; head++)
        attend(s, &r, first + q, head, s->sees[i] + q * n, first, n, scores);
  }
  return r;
}

double error_of(const scenario *s, const results *got, const results *expected) {
  double worst = 0;
  for (int t = 0; t < RESULTS; t++) {
    /* A sink's gradient is one sum over all tokens, and may be near zero by chance. */
    double difference = 0, size = t == DSINKS ? 1 + sqrt((double)s->first_token[s->sequences]) / 4 : 1e-30;
    for (int64_t i = 0; i < value_count(s, shaped_like(t)); i++) {
      const double a = got->of[t][i], b = expected->of[t][i];
      if (a != b) difference = isnan(a - b) ? INFINITY : fmax(difference, fabs(a - b));
      if (isfinite(b)) size = fmax(size, fabs(b));
    }
    worst = fmax(worst, difference / size);
  }
  return worst;
}

double tolerance_of(int dtype) { return dtype == DCP_FP32 ? 2e-5 : dtype == DCP_BF16 ? 2e-2 : 2.5e-3; }
