#include "run/reference.h"

#include <math.h>

/* A sum of fp32 products is taken to be within this share of the sum of their sizes. */
static const double DOT_DOUBT = 4 * 0x1p-24;

double unit_roundoff(int dtype) { return dtype == DCP_FP32 ? 0x1p-24 : dtype == DCP_BF16 ? 0x1p-8 : 0x1p-11; }

typedef struct pair {
  float q[DCP_MAX_HEAD_DIM], k[DCP_MAX_HEAD_DIM], v[DCP_MAX_HEAD_DIM], d_o[DCP_MAX_HEAD_DIM];
  double score, score_doubt, slope; /* the slope is of the score by q . k */
  double dp, dp_doubt;
} pair;

static double dot(const float *a, const float *b, int32_t count, double *doubt) {
  double sum = 0, size = 0;
  for (int32_t i = 0; i < count; i++) {
    sum += (double)a[i] * b[i];
    size += fabs((double)a[i] * b[i]);
  }
  *doubt = DOT_DOUBT * size;
  return sum;
}

static void score_pair(const reference *r, pair *p) {
  p->score = r->scale * dot(p->q, p->k, r->op->head_dim, &p->score_doubt);
  p->score_doubt *= fabs(r->scale);
  p->slope = r->scale;
  p->dp = dot(p->d_o, p->v, r->op->value_dim, &p->dp_doubt);
  if (r->softcap == 0) return;
  const double t = tanh(p->score / r->softcap);
  p->score = r->softcap * t;
  p->score_doubt = fmin(p->score_doubt, 2 * r->softcap) + DOT_DOUBT * fabs(p->score);
  p->slope *= 1 - t * t;
}

static void add_term(expected_row *row, double weight, double weight_doubt, const float *x, int32_t count) {
  float largest = 0;
  for (int32_t i = 0; i < count; i++) {
    row->values[i] += weight * x[i];
    largest = fabsf(x[i]) > largest ? fabsf(x[i]) : largest;
  }
  row->doubt += weight_doubt * largest;
  row->squares += weight * largest * weight * largest;
}

/* The roundings of many terms add up like a random walk. fp16 also has a smallest step. */
static void finish_row(const reference *r, expected_row *row) {
  row->doubt +=
      2 * unit_roundoff(r->op->dtype) * sqrt(row->squares) + (r->op->dtype == DCP_FP16 ? 0x1p-22 : 0x1p-120);
}

static double weight_of(const pair *p, const query_stats *s, double *doubt) {
  const double weight = exp(fmin(p->score - s->lse, 0));
  *doubt = exp(fmin(p->score - s->lse + p->score_doubt + s->lse_doubt, 0)) -
           exp(fmin(p->score - s->lse - p->score_doubt - s->lse_doubt, 0));
  return weight;
}

static void add_score_gradient(const reference *r, const pair *p, const query_stats *s, const float *x,
                               expected_row *row) {
  double doubt;
  const double weight = weight_of(p, s, &doubt), rise = p->dp - s->delta;
  const double slope_doubt =
      r->softcap == 0 ? 0 : fabs(r->scale) * fmin(DOT_DOUBT + 2 * p->score_doubt / r->softcap, 1);
  doubt = (doubt * fabs(rise) + (weight + doubt) * (p->dp_doubt + s->delta_doubt)) * fabs(p->slope) +
          weight * fabs(rise) * slope_doubt;
  add_term(row, weight * rise * p->slope, doubt, x, r->op->head_dim);
}

void set_delta(const reference *r, const float *d_o, const double *o, query_stats *stats) {
  double squares = 0, size = 0;
  stats->delta = 0;
  for (int32_t i = 0; i < r->op->value_dim; i++) {
    stats->delta += d_o[i] * o[i];
    squares += d_o[i] * o[i] * d_o[i] * o[i];
    size += fabs(d_o[i] * o[i]);
  }
  stats->delta_doubt =
      2 * unit_roundoff(r->op->dtype) * (sqrt(squares) + fabs(stats->delta)) + DOT_DOUBT * size;
}

/* Walks the keys of a query. */
typedef struct key_walk {
  int64_t slice, key, end;
} key_walk;

static bool next_key(const reference *r, int64_t q, int32_t head, key_walk *w, pair *p) {
  for (; w->key >= w->end; w->slice++) {
    if (w->slice == r->slice_count || r->slices[w->slice].q0 > q) return false;
    const dcp_slice *s = &r->slices[w->slice];
    w->key = larger(s->k0, q + s->lo);
    w->end = q < s->q1 ? smaller(s->k1, q + s->hi + 1) : 0;
  }
  const int32_t kv_head = head / (r->op->heads / r->op->kv_heads);
  read_input(r->inputs, r->op, IN_K, r->first_token + w->key, kv_head, p->k);
  read_input(r->inputs, r->op, IN_V, r->first_token + w->key++, kv_head, p->v);
  score_pair(r, p);
  return true;
}

static void find_lse(const reference *r, int64_t q, int32_t head, pair *p, query_stats *stats) {
  double max = r->inputs->sinks ? r->inputs->sinks[head] : -INFINITY, sum = max > -INFINITY;
  *stats = (query_stats){0};
  for (key_walk w = {0}; next_key(r, q, head, &w, p);) {
    sum = p->score > max ? sum * exp(max - p->score) + 1 : sum + exp(p->score - max);
    max = fmax(max, p->score);
    stats->lse_doubt = fmax(stats->lse_doubt, p->score_doubt);
  }
  stats->lse = max + log(sum);
  if (sum > 0) stats->lse_doubt += DOT_DOUBT * fabs(stats->lse);
}

void reference_query(const reference *r, int64_t q, int32_t head, query_stats *stats, expected_row *o,
                     expected_row *dq) {
  pair p;
  read_input(r->inputs, r->op, IN_Q, r->first_token + q, head, p.q);
  read_input(r->inputs, r->op, IN_DO, r->first_token + q, head, p.d_o);
  find_lse(r, q, head, &p, stats);
  *o = *dq = (expected_row){0};
  double delta_doubt = 0, doubt;
  for (key_walk w = {0}; next_key(r, q, head, &w, &p);) {
    const double weight = weight_of(&p, stats, &doubt);
    add_term(o, weight, doubt, p.v, r->op->value_dim);
    delta_doubt += doubt * fabs(p.dp);
  }
  set_delta(r, p.d_o, o->values, stats);
  stats->delta_doubt += delta_doubt;
  for (key_walk w = {0}; next_key(r, q, head, &w, &p);) add_score_gradient(r, &p, stats, p.k, dq);
  finish_row(r, o);
  finish_row(r, dq);
}

void reference_key(const reference *r, int64_t k, int32_t kv_head, const query_stats *stats, expected_row *dk,
                   expected_row *dv) {
  const int32_t group = r->op->heads / r->op->kv_heads;
  pair p;
  read_input(r->inputs, r->op, IN_K, r->first_token + k, kv_head, p.k);
  read_input(r->inputs, r->op, IN_V, r->first_token + k, kv_head, p.v);
  *dk = *dv = (expected_row){0};
  for (int64_t i = 0; i < r->slice_count; i++) {
    const dcp_slice *s = &r->slices[i];
    for (int64_t q = larger(s->q0, k - s->hi); k >= s->k0 && k < s->k1 && q < smaller(s->q1, k - s->lo + 1);
         q++)
      for (int32_t head = kv_head * group; head < (kv_head + 1) * group; head++) {
        const query_stats *own = &stats[q * r->op->heads + head];
        double doubt;
        read_input(r->inputs, r->op, IN_Q, r->first_token + q, head, p.q);
        read_input(r->inputs, r->op, IN_DO, r->first_token + q, head, p.d_o);
        score_pair(r, &p);
        const double weight = weight_of(&p, own, &doubt);
        add_term(dv, weight, doubt, p.d_o, r->op->value_dim);
        add_score_gradient(r, &p, own, p.q, dk);
      }
  }
  finish_row(r, dk);
  finish_row(r, dv);
}
