/* The one matrix product behind all of attention: C[r][c] = sum over i of A[r][i] * B[i][c], with c on the
 * lanes and A broadcast. Operands are 32-bit words that each hold PAIR values along i. A register tile has
 * TILE_ROWS x TILE_VECTORS sums. */

#if PAIR == 1
INLINE vec multiply_add(vec a, vec b, vec sum) { return fma3(a, b, sum); }
#endif

typedef struct product {
  const float *a, *b;
  float *c;
  int64_t a_row, a_step, b_step, c_row; /* strides in words */
  int64_t rows, vectors, depth;
  bool adds;           /* to C, or else replaces it */
  const float *factor; /* if not NULL, by column: scales C first */
} product;

INLINE void product_tile(const product *p, int64_t row, int64_t vector, const int rows, const int vectors) {
  const float *a = p->a + row * p->a_row, *b = p->b + vector * LANES;
  float *const c = p->c + row * p->c_row + vector * LANES;
  vec sums[TILE_ROWS][TILE_VECTORS];
#pragma GCC unroll 8
  for (int r = 0; r < rows; r++)
#pragma GCC unroll 4
    for (int v = 0; v < vectors; v++) sums[r][v] = splat(0);
  int64_t left = p->depth;
  do {
    vec columns[TILE_VECTORS];
#pragma GCC unroll 4
    for (int64_t v = 0; v < vectors; v++) columns[v] = load(b + v * LANES);
#pragma GCC unroll 8
    for (int r = 0; r < rows; r++) {
      const vec word = splat_word(a + r * p->a_row);
#pragma GCC unroll 4
      for (int v = 0; v < vectors; v++) sums[r][v] = multiply_add(word, columns[v], sums[r][v]);
    }
    a += p->a_step;
    b += p->b_step;
  } while (--left > 0);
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
INLINE void product_strip(const product *p, int64_t vector, const int vectors) {
  int64_t row = 0;
  for (; p->rows - row >= TILE_ROWS && p->rows - row != 8; row += TILE_ROWS)
    product_tile(p, row, vector, TILE_ROWS, vectors);
  for (; p->rows - row >= 4; row += 4) product_tile(p, row, vector, 4, vectors);
  for (; p->rows - row >= 2; row += 2) product_tile(p, row, vector, 2, vectors);
  if (row < p->rows) product_tile(p, row, vector, 1, vectors);
}

INLINE void multiply(const product p) {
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
