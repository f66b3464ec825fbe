/* One panel of queries against some keys of the window.
 *
 *   forward    S = K Q',  P = softmax so far,  O' += V' P
 *   backward   S = K Q',  dP = V dO',  P = exp(S - LSE),  dS = P (dP - delta),
 *              dV += P dO,  dK += dS Q,  dQ' += K' dS
 *
 * S is [keys][lanes], so the softmax needs no step across a vector. */

typedef struct meeting {
  const dcp_chunk *chunk;
  const layout *layout;
  float *panel;
  const float *next_panel;
  int64_t vectors;   /* of the panel that hold queries */
  int64_t key, keys; /* whole pairs */
} meeting;

INLINE span span_across(const float *start, int64_t rows) { return (span){start, rows * PITCH}; }

INLINE span span_along(const meeting *m, int i) {
  return (span){m->panel + m->layout->paired_queries[i], DCP_PANEL / PAIR * m->layout->pitch[i]};
}

/* Kept out of line, each with the strides that it knows, so that its sums have all registers. */
__attribute__((noinline)) static void multiply_by_queries(const meeting *m, int i, span next) {
  const layout *l = m->layout;
  multiply((product){.a = m->chunk->scratch + l->keys[i] + m->key * l->word_pitch[i],
                     .a_row = l->word_pitch[i],
                     .a_step = 1,
                     .b = m->panel + l->queries[i],
                     .b_step = PITCH,
                     .c = m->chunk->scratch + l->scores[i],
                     .c_row = PITCH,
                     .rows = m->keys,
                     .vectors = m->vectors,
                     .depth = l->words[i],
                     .next = next});
}

/* O' from P, or dQ' from dS. */
__attribute__((noinline)) static void add_to_queries(const meeting *m, const float *factor, span next) {
  const layout *l = m->layout;
  const int backward = m->chunk->pass == DCP_BACKWARD;
  const int64_t pitch = l->pitch[!backward];
  if (!factor) __builtin_unreachable();
  multiply((product){.a = m->chunk->scratch + l->paired_keys + m->key / PAIR * pitch,
                     .a_row = 1,
                     .a_step = pitch,
                     .b = m->chunk->scratch + l->scores[backward],
                     .b_step = PITCH,
                     .c = m->panel + l->sums,
                     .c_row = PITCH,
                     .factor = factor,
                     .rows = l->dim[!backward],
                     .vectors = m->vectors,
                     .depth = m->keys / PAIR,
                     .next = next});
}

/* dK from dS and Q, or dV from P and dO. */
__attribute__((noinline)) static void add_to_keys(const meeting *m, int i, span next) {
  const layout *l = m->layout;
  multiply((product){.a = m->chunk->scratch + l->weights[!i],
                     .a_row = HALF_PITCH,
                     .a_step = 1,
                     .b = m->panel + l->paired_queries[i],
                     .b_step = l->pitch[i],
                     .c = m->chunk->scratch + l->key_sums[i] + m->key * l->pitch[i],
                     .c_row = l->pitch[i],
                     .adds = true,
                     .rows = m->keys,
                     .vectors = dcp_ceil_div(l->dim[i], LANES),
                     .depth = m->vectors * LANES / PAIR,
                     .next = next});
}

INLINE float *scores_at(const meeting *m, int i, int64_t vector) {
  return m->chunk->scratch + m->layout->scores[i] + vector * LANES;
}

static void rewrite_scores(const meeting *m) {
  const float cap = m->chunk->softcap, scale = m->chunk->scale;
  for (int64_t key = 0; key < m->keys; key++)
    for (int64_t v = 0; v < m->vectors; v++) {
      float *const at = scores_at(m, 0, v) + key * PITCH;
      store(at, cap == 0 ? load(at) * splat(scale)
                         : splat(cap) * hyperbolic_tangent(load(at) * splat(scale / cap)));
    }
}

/* Gives minus infinity to the scores outside the slice. Keys that all lanes of a vector see are not visited.
 */
static void mask_scores(const meeting *m, const dcp_slice *s) {
  for (int64_t v = 0; v < m->vectors; v++) {
    const ivec q = (ivec)load(m->panel + m->layout->tokens + v * LANES);
    const ivec inside = (q >= (int32_t)s->q0) & (q < (int32_t)s->q1), lo = q + (int32_t)s->lo,
               hi = q + (int32_t)s->hi;
    const bool whole = q[0] >= s->q0 && q[LANES - 1] < s->q1;
    const int64_t clear_start = dcp_max(s->k0, lo[LANES - 1]),
                  clear_end = whole ? dcp_min(s->k1, hi[0] + 1) : 0;
    for (int32_t key = (int32_t)m->key; key < m->key + m->keys; key++) {
      if (key >= clear_start && key < clear_end) {
        key = (int32_t)clear_end - 1;
        continue;
      }
      float *const at = scores_at(m, 0, v) + (key - m->key) * PITCH;
      const ivec seen = key >= s->k0 && key < s->k1 ? inside & (lo <= key) & (hi >= key) : (ivec){0};
      store(at, choose(seen, load(at), splat(-INFINITY)));
    }
  }
}

/* Stores the weights of PAIR keys where the products read them: with pairs on the keys if `across` is not
 * NULL, and with pairs on the lanes if `along` is not. */
INLINE void store_weights(const vec w[PAIR], float *across, float *along) {
#if PAIR == 1
  store(across ? across : along, w[0]);
#else
  const vec both = narrow_two(w[0], w[1]);
  if (across) store(across, interleave_two(both));
  if (along) store_two(along, along + HALF_PITCH, both);
#endif
}

static void softmax(const meeting *m, float factor[DCP_PANEL]) {
  const float to_base_two = late_scale(m->chunk) * LOG2_E;
  const int64_t keys = m->keys;
  for (int64_t v = 0; v < m->vectors; v++) {
    float *const scores = scores_at(m, 0, v);
    float *const max_at = m->panel + m->layout->stats[0] + v * LANES;
    float *const sum_at = m->panel + m->layout->stats[1] + v * LANES;
    const vec old = load(max_at);
    vec tops[4] = {old, old, old, old}, sum = splat(0);
    int64_t key = 0;
    for (; key + 4 <= keys; key += 4)
#pragma GCC unroll 4
      for (int i = 0; i < 4; i++) tops[i] = maximum(tops[i], load(scores + (key + i) * PITCH));
    for (; key < keys; key++) tops[0] = maximum(tops[0], load(scores + key * PITCH));
    const vec max = maximum(maximum(tops[0], tops[1]), maximum(tops[2], tops[3]));
#pragma GCC unroll 2
    for (key = 0; key < keys; key += PAIR) {
      vec p[PAIR];
      for (int i = 0; i < PAIR; i++) p[i] = power_of_two(load(scores + (key + i) * PITCH) - max, to_base_two);
      sum += PAIR == 1 ? p[0] : p[0] + p[PAIR - 1];
      store_weights(p, scores + (key >> (PAIR - 1)) * PITCH, NULL);
    }
    const vec decay = power_of_two(old - max, to_base_two);
    store(factor + v * LANES, decay);
    store(max_at, max);
    store(sum_at, fma3(load(sum_at), decay, sum));
  }
}

/* The score is rounded as it was for the LSE before that is taken off, so that huge scores still cancel. */
INLINE void differentiate(const meeting *m, const bool capped) {
  const layout *l = m->layout;
  const vec scale = splat(late_scale(m->chunk)), inverse_cap = splat(capped ? 1 / m->chunk->softcap : 0);
  const int64_t keys = m->keys;
  for (int64_t v = 0; v < m->vectors; v++) {
    float *const scores = scores_at(m, 0, v), *const slopes = scores_at(m, 1, v);
    float *const along[2] = {m->chunk->scratch + l->weights[0] + v * LANES / PAIR,
                             m->chunk->scratch + l->weights[1] + v * LANES / PAIR};
    if (!slopes || !along[0] || !along[1]) __builtin_unreachable();
    const vec lse = load(m->panel + l->stats[0] + v * LANES),
              delta = load(m->panel + l->stats[1] + v * LANES);
    for (int64_t key = 0; key < keys; key += PAIR) {
      vec p[PAIR], ds[PAIR];
      for (int i = 0; i < PAIR; i++) {
        const vec s = load(scores + (key + i) * PITCH), t = s * inverse_cap;
        p[i] = power_of_two(minimum(splat(0), s * scale - lse), LOG2_E);
        ds[i] = p[i] * (load(slopes + (key + i) * PITCH) - delta);
        if (capped) ds[i] *= maximum(splat(0), (splat(1) - t) * (splat(1) + t));
      }
      store_weights(p, NULL, along[0] + key * HALF_PITCH);
      store_weights(ds, slopes + (key >> (PAIR - 1)) * PITCH, along[1] + key * HALF_PITCH);
    }
  }
}

static void meet(const meeting *m, const dcp_slice *slice) {
  float factor[DCP_PANEL];
  const layout *l = m->layout;
  const bool forward = m->chunk->pass == DCP_FORWARD;
  const span sums = span_across(m->panel + l->sums, l->dim[forward]);
  const span next_panel = span_across(m->next_panel + l->queries[0], l->words[0]);
  multiply_by_queries(m, 0, forward ? sums : span_across(m->panel + l->queries[1], l->words[1]));
  if (rewrites_scores(m->chunk)) rewrite_scores(m);
  mask_scores(m, slice);
  if (forward) {
    softmax(m, factor);
    add_to_queries(m, factor, next_panel);
    return;
  }
  multiply_by_queries(m, 1, span_along(m, 1));
  if (m->chunk->softcap != 0)
    differentiate(m, true);
  else
    differentiate(m, false);
  for (int lane = 0; lane < DCP_PANEL; lane++) factor[lane] = 1;
  add_to_keys(m, 1, span_along(m, 0));
  add_to_keys(m, 0, sums);
  add_to_queries(m, factor, next_panel);
}

static void attend(const dcp_chunk *c, const dcp_slice *slice) {
  const layout l = layout_of(c);
  const int64_t lanes = (int64_t)c->rows * c->heads;
  const int64_t first = slice->q0 * c->heads / DCP_PANEL * DCP_PANEL, end = slice->q1 * c->heads;
  for (int64_t lane = first; lane < end; lane += DCP_PANEL) {
    const int64_t used = dcp_min(DCP_PANEL, lanes - lane);
    dcp_slice part;
    dcp_slice_rows(slice, lane / c->heads, (lane + used - 1) / c->heads + 1, &part);
    const int64_t key = part.k0 - part.k0 % PAIR;
    meet(&(meeting){c, &l, panel_at(c, &l, lane),
                    panel_at(c, &l, lane + DCP_PANEL < end ? lane + DCP_PANEL : first),
                    dcp_ceil_div(used, LANES), key, dcp_round_up(part.k1, PAIR) - key},
         &part);
  }
}
