/* AVX2 with FMA and F16C. */
#define LANES 8
#include "backend/cpu/kernel/types.h"
#include <immintrin.h>

#define KERNELS dcp_kernels_avx2
#define PAIR 1
enum { TILE_ROWS = 6, TILE_VECTORS = 2 }; /* 12 sums in 16 registers */
enum { FORWARD_KEYS = 96, BACKWARD_KEYS = 96, FORWARD_LANES = 1024, BACKWARD_LANES = 1024 };

INLINE vec splat(float x) { return (vec)_mm256_set1_ps(x); }
INLINE vec splat_word(const float *word) { return (vec)_mm256_set1_ps(*word); }
INLINE vec fma3(vec a, vec b, vec c) { return (vec)_mm256_fmadd_ps((__m256)a, (__m256)b, (__m256)c); }
INLINE vec maximum(vec a, vec b) { return (vec)_mm256_max_ps((__m256)a, (__m256)b); }
INLINE vec minimum(vec a, vec b) { return (vec)_mm256_min_ps((__m256)a, (__m256)b); }
INLINE uvec widen_bits(halves h) { return (uvec)_mm256_cvtepu16_epi32((__m128i)h); }
INLINE vec widen_fp16(halves h) { return (vec)_mm256_cvtph_ps((__m128i)h); }
INLINE halves narrow_fp16(vec v) { return (halves)_mm256_cvtps_ph((__m256)v, _MM_FROUND_TO_NEAREST_INT); }

INLINE void zip(vec a, vec b, vec *low, vec *high) {
  const __m256 first = _mm256_unpacklo_ps((__m256)a, (__m256)b),
               second = _mm256_unpackhi_ps((__m256)a, (__m256)b);
  *low = (vec)_mm256_permute2f128_ps(first, second, 0x20);
  *high = (vec)_mm256_permute2f128_ps(first, second, 0x31);
}

#include "backend/cpu/kernel/table.h"
