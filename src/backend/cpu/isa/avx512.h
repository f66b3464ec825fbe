/* The vector operations of AVX-512. */
#define LANES 16
#include "backend/cpu/kernel/types.h"
#include <immintrin.h>

enum { TILE_ROWS = 6, TILE_VECTORS = 4 }; /* 24 sums in 32 registers */

INLINE vec splat(float x) { return (vec)_mm512_set1_ps(x); }
INLINE vec splat_word(const float *word) { return (vec)_mm512_set1_ps(*word); }
INLINE vec fma3(vec a, vec b, vec c) { return (vec)_mm512_fmadd_ps((__m512)a, (__m512)b, (__m512)c); }
INLINE vec maximum(vec a, vec b) { return (vec)_mm512_max_ps((__m512)a, (__m512)b); }
INLINE vec minimum(vec a, vec b) { return (vec)_mm512_min_ps((__m512)a, (__m512)b); }
INLINE uvec widen_bits(halves h) { return (uvec)_mm512_cvtepu16_epi32((__m256i)h); }
INLINE vec widen_fp16(halves h) { return (vec)_mm512_cvtph_ps((__m256i)h); }
INLINE halves narrow_fp16(vec v) {
  return (halves)_mm512_maskz_cvtps_ph(0xffff, (__m512)v, _MM_FROUND_TO_NEAREST_INT);
}

INLINE void zip(vec a, vec b, vec *low, vec *high) {
  const ivec order = {0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23};
  *low = (vec)_mm512_permutex2var_ps((__m512)a, (__m512i)order, (__m512)b);
  *high = (vec)_mm512_permutex2var_ps((__m512)a, (__m512i)(order + 8), (__m512)b);
}
