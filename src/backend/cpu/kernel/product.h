/* The one matrix product behind all of attention: C[r][c] = sum over i of A[r][i] * B[i][c], with c on the
 * lanes and A broadcast. Operands are 32-bit words that each hold PAIR values along i. A register tile has
 * TILE_ROWS x TILE_VECTORS sums. */

#if PAIR == 1
INLINE vec multiply_add(vec a, vec b, vec sum) { return fma3(a, b, sum); }
#endif

/* Words that a later product will read. */
typedef struct span {
  const float *start;
  int64_t words;
} span;

typedef struct product {
  const float *a, *b;
  float *c;
  int64_t a_row, a_step, b_step, c_row; /* strides in words */
  int64_t rows, vectors, depth;
  bool adds;           /* to C, or else replaces it */
  const float *factor; /* if not NULL, by column: scales C first */
  span next;
} product;

/* A chunk's panels outgrow the second cache, and a tile that is narrower than a panel reads them with a
 * stride that the hardware does not foresee. So each such tile fetches a few lines for the next product:
 * enough that a full product gets through one array of a panel. */
INLINE void prefetch_next(span *next) {
  enum { LINE = 16, WORDS = LINE * ((TILE_ROWS * TILE_VECTORS * LANES * 5 / 3 + LINE - 1) / LINE) };
  if (TILE_VECTORS * LANES == DCP_PANEL || next->words < WORDS) return;
#pragma GCC unroll 32
  for (int word = 0; word < WORDS; word += LINE) __builtin_prefetch(next->start + word, 0, 2);
  *next = (span){next->start + WORDS, next->words - WORDS};
}

/* The terms of one value of i. */
INLINE void add_terms(vec sums[TILE_ROWS][TILE_VECTORS], const float *a, int64_t a_row, const float *b,
                      const int rows, const int vectors) {
  vec columns[TILE_VECTORS];
#pragma GCC unroll 4
  for (int64_t v = 0; v < vectors; v++) columns[v] = load(b + v * LANES);
#pragma GCC unroll 8
  for (int r = 0; r < rows; r++) {
    const vec word = splat_word(a + r * a_row);
#pragma GCC unroll 4
    for (int v = 0; v < vectors; v++) sums[r][v] = multiply_add(word, columns[v], sums[r][v]);
  }
}

INLINE void product_tile(product *p, int64_t row, int64_t vector, const int rows, const int vectors) {
  const float *a = p->a + row * p->a_row, *b = p->b + vector * LANES;
  float *const c = p->c + row * p->c_row + vector * LANES;
  vec sums[TILE_ROWS][TILE_VECTORS];
#pragma GCC unroll 8
  for (int r = 0; r < rows; r++)
#pragma GCC unroll 4
    for (int v = 0; v < vectors; v++) sums[r][v] = splat(0);
  if (p->depth < 1) __builtin_unreachable();
  prefetch_next(&p->next);
  /* With only two vectors, the loop's own instructions are a sixth of all. */
  if (TILE_VECTORS == 2 && rows == TILE_ROWS && vectors == TILE_VECTORS) {
#pragma GCC unroll 4
    for (int64_t i = 0; i < p->depth; i++, a += p->a_step, b += p->b_step)
      add_terms(sums, a, p->a_row, b, rows, vectors);
  } else {
    for (int64_t left = p->depth; left > 0; left--, a += p->a_step, b += p->b_step)
      add_terms(sums, a, p->a_row, b, rows, vectors);
  }
#pragma GCC unroll 8
  for (int r = 0; r < rows; r++)
#pragma GCC unroll 4
    for (int64_t v = 0; v < vectors; v++) {
      float *const at = c + r * p->c_row + v * LANES;
      if (p->factor)
        store(at, fma3(load(at), load(p->factor + (vector + v) * LANES), sums[r][v]));
      else
        store(at, p->adds ? load(at) + sums[r][v] : sums[r][v]);
    }
}

/* Rows that do not fill a tile go in tiles of 4, which still keep the pipes full, and then of 2 and 1. */
INLINE void product_strip(product *p, int64_t vector, const int vectors) {
  int64_t row = 0;
  for (; p->rows - row >= TILE_ROWS && p->rows - row != 8; row += TILE_ROWS)
    product_tile(p, row, vector, TILE_ROWS, vectors);
  for (; p->rows - row >= 4; row += 4) product_tile(p, row, vector, 4, vectors);
  for (; p->rows - row >= 2; row += 2) product_tile(p, row, vector, 2, vectors);
  if (row < p->rows) product_tile(p, row, vector, 1, vectors);
}

INLINE void multiply(product p) {
  int64_t vector = 0;
  for (; p.vectors - vector >= TILE_VECTORS; vector += TILE_VECTORS) product_strip(&p, vector, TILE_VECTORS);
  for (; TILE_VECTORS > 2 && p.vectors - vector >= 2; vector += 2) product_strip(&p, vector, 2);
  if (vector < p.vectors) product_strip(&p, vector, 1);
}

static double spin(int64_t turns) {
  enum { SUMS = TILE_ROWS * TILE_VECTORS };
  static volatile const float SEED = 0x1p-20F; /* so that the compiler cannot work out the sums */
  const vec x = splat(SEED);
  vec sums[SUMS], total = x;
#pragma GCC unroll 24
  for (int i = 0; i < SUMS; i++) sums[i] = splat(SEED * (float)i);
  for (int64_t turn = 0; turn < turns; turn++) {
#pragma GCC unroll 24
    for (int i = 0; i < SUMS; i++)
      sums[i] = PAIR == 1 ? fma3(sums[i], x, x + splat(1)) : multiply_add(x, x, sums[i]);
  }
#pragma GCC unroll 24
  for (int i = 0; i < SUMS; i++) total += sums[i];
  return total[0] < 0 ? 0 : 2.0 * PAIR * LANES * SUMS * (double)turns;
}
