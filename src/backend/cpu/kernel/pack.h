/* A thread's scratch, and the copies into it and out of it.
 *
 * An array "across" a panel is [dim][PITCH], with the lanes side by side. An array "along" its rows is
 * [rows][pitch], with the dimension side by side. With PAIR 2, an operand has two bf16 values in each word,
 * which are neighbours on the axis that its product sums over; so it may be needed in both forms. Pitches are
 * an odd number of cache lines, so that a column does not crowd into a few cache sets. */

enum {
  VECTORS = DCP_PANEL / LANES,
  PITCH = TILE_VECTORS == VECTORS ? DCP_PANEL : DCP_PANEL + 16,
  HALF_PITCH = PAIR == 1 ? PITCH : DCP_PANEL / 2
};

/* Offsets in words. Arrays come in twos: for Q or K, and for dO or V. */
typedef struct layout {
  int64_t dim[2], words[2], pitch[2], word_pitch[2];
  /* Of a window. */
  int64_t keys[2];     /* along, pairs on the dimension */
  int64_t paired_keys; /* along, pairs on the keys: V in forward and K in backward */
  int64_t key_sums[2]; /* along, fp32: dK and dV */
  int64_t scores[2];   /* across: S and dP, and then P and dS with pairs on the keys */
  int64_t weights[2];  /* P and dS with pairs on the lanes */
  /* Of a panel, from its start. */
  int64_t panels, panel_words;
  int64_t tokens, stats[2];  /* by lane: the row in the chunk; maximum and sum, or LSE and delta */
  int64_t queries[2];        /* across, pairs on the dimension */
  int64_t paired_queries[2]; /* along, pairs on the lanes */
  int64_t sums;              /* across, fp32: O or dQ */
} layout;

INLINE int64_t reserve(int64_t *next, int64_t words) {
  *next += words;
  return *next - words;
}

INLINE int64_t odd_lines(int64_t words) { return (dcp_ceil_div(words, 16) | 1) * 16; }

INLINE layout lay_out(int pass, int32_t head_dim, int32_t value_dim) {
  const int64_t keys = pass == DCP_FORWARD ? FORWARD_KEYS : BACKWARD_KEYS, backward = pass == DCP_BACKWARD;
  layout l = {.dim = {head_dim, value_dim}};
  l.tokens = reserve(&l.panel_words, DCP_PANEL);
  for (int i = 0; i < 2; i++) {
    l.words[i] = dcp_ceil_div(l.dim[i], PAIR);
    l.pitch[i] = odd_lines(l.dim[i]);
    l.word_pitch[i] = odd_lines(l.words[i]);
    l.keys[i] = reserve(&l.panels, keys * l.word_pitch[i]);
    l.key_sums[i] = reserve(&l.panels, backward * keys * l.pitch[i]);
    l.scores[i] = reserve(&l.panels, keys * PITCH + 16);
    l.weights[i] = PAIR == 1 ? l.scores[i] : reserve(&l.panels, backward * keys * HALF_PITCH);
    l.stats[i] = reserve(&l.panel_words, DCP_PANEL);
    l.queries[i] = reserve(&l.panel_words, (i == 0 || backward) * dcp_round_up(l.words[i], LANES) * PITCH);
    l.paired_queries[i] = reserve(&l.panel_words, backward * (DCP_PANEL / PAIR) * l.pitch[i]);
  }
  l.paired_keys = PAIR == 1 ? l.keys[!backward] : reserve(&l.panels, keys / 2 * l.pitch[!backward]);
  l.sums = reserve(&l.panel_words, dcp_round_up(l.dim[!backward], LANES) * PITCH);
  return l;
}

INLINE layout layout_of(const dcp_chunk *c) { return lay_out(c->pass, c->head_dim, c->value_dim); }

static int64_t scratch_bytes(int pass, int32_t head_dim, int32_t value_dim, int32_t lanes) {
  const layout l = lay_out(pass, head_dim, value_dim);
  return (l.panels + dcp_ceil_div(lanes, DCP_PANEL) * l.panel_words) * (int64_t)sizeof(float);
}

INLINE float *panel_at(const dcp_chunk *c, const layout *l, int64_t lane) {
  return c->scratch + l->panels + lane / DCP_PANEL * l->panel_words;
}

/* A row's words from `word` on. A missing row, and what lies past its end, is zeros. */
INLINE vec load_words(const char *row, int dtype, int64_t word, int64_t dim) {
  vec v = {0};
  if (!row) return v;
  if (PAIR == 1) return load_values(value_at(row, dtype, word), dtype, dim - word);
  if (dim - 2 * word >= 2 * (int64_t)LANES) return load(row + 4 * word);
  memcpy(&v, row + 4 * word, (size_t)(dim - 2 * word) * sizeof(uint16_t));
  return v;
}

/* PAIR rows as one row of words. */
INLINE void pack_paired(const char *const *rows, int dtype, int64_t dim, float *to) {
  for (int64_t i = 0; i < dim; i += LANES) {
    uvec words = {0};
    for (int r = 0; r < PAIR; r++)
      if (rows[r])
        words |= (uvec)load_values(value_at(rows[r], dtype, i), dtype, dim - i) >> (16 * (PAIR - 1 - r));
    store(to + i, (vec)words);
  }
}

INLINE void pack_across(const char *const rows[LANES], int dtype, int64_t dim, float *to) {
  for (int64_t word = 0; word * PAIR < dim; word += LANES) {
    vec block[LANES];
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) block[i] = load_words(rows[i], dtype, word, dim);
    transpose(block);
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) store(to + (word + i) * PITCH, block[i]);
  }
}

/* Where the rows of LANES lanes are; NULL past the chunk's last. */
INLINE void find_rows(const dcp_chunk *c, const dcp_array *array, int64_t lane, char *rows[LANES]) {
  int64_t row = lane / c->heads, head = lane % c->heads;
  for (int i = 0; i < LANES; i++) {
    rows[i] = row < c->rows ? dcp_array_at(array, row, head) : NULL;
    if (++head == c->heads) head = 0, row++;
  }
}

INLINE void prefetch_row(const char *row, int64_t bytes) {
  for (int64_t i = 0; row && i < bytes; i += 64) __builtin_prefetch(row + i, 0, 2);
}

static void load_stats(const dcp_chunk *c, const layout *l, int64_t lane, float *panel) {
  const int64_t column = lane % DCP_PANEL;
  int32_t tokens[LANES];
  for (int i = 0; i < LANES; i++) tokens[i] = (int32_t)dcp_min((lane + i) / c->heads, c->rows - 1);
  memcpy(panel + l->tokens + column, tokens, sizeof tokens);
  store(panel + l->stats[0] + column, splat(-FLT_MAX));
  store(panel + l->stats[1] + column, splat(0));
  for (int s = 0; s < 2 && c->pass == DCP_BACKWARD; s++) {
    char *rows[LANES];
    find_rows(c, &c->in[2 + s], lane, rows);
    for (int i = 0; i < LANES; i++) {
      /* A spare lane gets no weight from any key. Nor does a row without keys, whose LSE would give NaN. */
      const float value = rows[i] ? dcp_load_value(DCP_FP32, rows[i], 0) : 0;
      panel[l->stats[s] + column + i] = s == 0 && (!rows[i] || value == -INFINITY) ? INFINITY : value;
    }
  }
}

static void load_queries(const dcp_chunk *c) {
  const layout l = layout_of(c);
  const int dtype = PAIR == 2 ? DCP_BF16 : c->in[0].dtype, backward = c->pass == DCP_BACKWARD;
  for (int64_t lane = 0; lane < (int64_t)c->rows * c->heads; lane += LANES) {
    float *const panel = panel_at(c, &l, lane);
    const int64_t column = lane % DCP_PANEL;
    if (column == 0) memset(panel + l.sums, 0, (size_t)(l.panel_words - l.sums) * sizeof(float));
    load_stats(c, &l, lane, panel);
    for (int i = 0; i <= backward; i++) {
      char *rows[LANES];
      find_rows(c, &c->in[i], lane + LANES, rows);
      for (int r = 0; r < LANES; r++) prefetch_row(rows[r], l.dim[i] * dcp_dtype_bytes(dtype));
      find_rows(c, &c->in[i], lane, rows);
      pack_across((const char *const *)rows, dtype, l.dim[i], panel + l.queries[i] + column);
      for (int r = 0; backward && r < LANES; r += PAIR)
        pack_paired((const char *const *)rows + r, dtype, l.dim[i],
                    panel + l.paired_queries[i] + (column + r) / PAIR * l.pitch[i]);
    }
  }
}

static void load_keys(const dcp_chunk *c, const dcp_window *w) {
  enum { AHEAD = 8 };
  const layout l = layout_of(c);
  const int dtype = PAIR == 2 ? DCP_BF16 : w->in[0].dtype, backward = c->pass == DCP_BACKWARD;
  for (int i = 0; i < 2; i++) {
    for (int64_t key = 0; key < w->rows; key += PAIR) {
      const char *rows[PAIR];
      for (int r = 0; r < PAIR; r++) {
        rows[r] = key + r < w->rows ? dcp_array_at(&w->in[i], key + r, 0) : NULL;
        if (key + r + AHEAD < w->rows)
          prefetch_row(dcp_array_at(&w->in[i], key + r + AHEAD, 0), l.dim[i] * dcp_dtype_bytes(dtype));
        for (int64_t word = 0; word < l.words[i] && (PAIR == 1 || i == 0 || backward); word += LANES)
          store(c->scratch + l.keys[i] + (key + r) * l.word_pitch[i] + word,
                load_words(rows[r], dtype, word, l.dim[i]));
      }
      if (PAIR == 2 && i == !backward)
        pack_paired(rows, dtype, l.dim[i], c->scratch + l.paired_keys + key / 2 * l.pitch[i]);
    }
    if (backward)
      memset(c->scratch + l.key_sums[i], 0,
             (size_t)(dcp_round_up(w->rows, PAIR) * l.pitch[i]) * sizeof(float));
  }
}

static void store_keys(const dcp_chunk *c, const dcp_window *w) {
  enum { AHEAD = 8 };
  const layout l = layout_of(c);
  for (int i = 0; i < 2; i++)
    for (int64_t key = 0; key < w->rows; key++) {
      if (key + AHEAD < w->rows) prefetch_row(dcp_array_at(&w->out[i], key + AHEAD, 0), l.dim[i] * 4);
      blend(dcp_array_at(&w->out[i], key, 0), 1, c->scratch + l.key_sums[i] + key * l.pitch[i], DCP_FP32,
            i == 0 ? c->scale : 1, l.dim[i]);
    }
}

/* Scores are scaled after the product, unless they are capped or their order would flip; then they are
 * rewritten first, and this factor is 1. */
INLINE bool rewrites_scores(const dcp_chunk *c) { return c->softcap != 0 || !(c->scale > 1e-30F); }
INLINE float late_scale(const dcp_chunk *c) { return rewrites_scores(c) ? 1 : c->scale; }

/* Merges a lane's softmax into the block's LSE, and gives the weights of the old output and the new sum. */
static void merge_lane(const dcp_chunk *c, float max_score, float sum, float *lse, float *keep,
                       float *weight) {
  const float mine = max_score * late_scale(c);
  if (c->fresh || *lse == -INFINITY || sum == 0) {
    *keep = !c->fresh && sum == 0 ? 1 : 0;
    *weight = sum == 0 ? 0 : 1 / sum;
    if (*keep == 0) *lse = sum == 0 ? -INFINITY : mine + logf(sum);
    return;
  }
  const float top = mine > *lse ? mine : *lse, old = expf(*lse - top), fresh = expf(mine - top),
              total = old + fresh * sum;
  *keep = old / total;
  *weight = fresh / total;
  *lse = top + logf(total);
}

static void store_queries(const dcp_chunk *c) {
  const layout l = layout_of(c);
  const int64_t dim = l.dim[c->pass == DCP_FORWARD];
  for (int64_t lane = 0; lane < (int64_t)c->rows * c->heads; lane += LANES) {
    const float *const panel = panel_at(c, &l, lane) + lane % DCP_PANEL;
    char *rows[LANES], *lse[LANES];
    float keep[LANES], weight[LANES];
    find_rows(c, &c->out[0], lane + LANES, rows);
    for (int i = 0; i < LANES; i++) prefetch_row(rows[i], dim * 4);
    find_rows(c, &c->out[0], lane, rows);
    if (c->pass == DCP_FORWARD) find_rows(c, &c->out[1], lane, lse);
    for (int i = 0; i < LANES; i++) {
      keep[i] = c->fresh ? 0 : 1;
      weight[i] = c->scale;
      if (c->pass == DCP_FORWARD && lse[i])
        merge_lane(c, panel[l.stats[0] + i], panel[l.stats[1] + i], (float *)(void *)lse[i], &keep[i],
                   &weight[i]);
    }
    for (int64_t d = 0; d < dim; d += LANES) {
      vec block[LANES];
#pragma GCC unroll 16
      for (int i = 0; i < LANES; i++) block[i] = load(panel + l.sums + (d + i) * PITCH) * load(weight);
      transpose(block);
#pragma GCC unroll 16
      for (int i = 0; i < LANES; i++) {
        if (!rows[i]) continue;
        if (keep[i] != 0)
          block[i] = fma3(load_values(rows[i] + 4 * d, DCP_FP32, dim - d), splat(keep[i]), block[i]);
        store_values(rows[i] + 4 * d, DCP_FP32, block[i], dim - d);
      }
    }
  }
}
