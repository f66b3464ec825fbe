/* AVX-512 with the BF16 dot product, which multiplies two pairs per lane. */
#include "backend/cpu/isa/avx512.h"

#define KERNELS dcp_kernels_avx512bf16
#define PAIR 2
enum { FORWARD_KEYS = 192, BACKWARD_KEYS = 96, FORWARD_LANES = 1024, BACKWARD_LANES = 1024 };

INLINE vec multiply_add(vec a, vec b, vec sum) {
  return (vec)_mm512_dpbf16_ps((__m512)sum, (__m512bh)a, (__m512bh)b);
}

/* All of `a` in bf16, and then all of `b`. */
INLINE vec narrow_two(vec a, vec b) { return (vec)_mm512_cvtne2ps_pbh((__m512)b, (__m512)a); }

INLINE vec interleave_two(vec both) {
  const ivec lane = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return (vec)_mm512_permutexvar_epi16((__m512i)(lane | (lane + LANES) << 16), (__m512i)both);
}

INLINE void store_two(float *a, float *b, vec both) {
  _mm256_storeu_si256((__m256i *)a, _mm512_castsi512_si256((__m512i)both));
  _mm256_storeu_si256((__m256i *)b, _mm512_extracti64x4_epi64((__m512i)both, 1));
}

#include "backend/cpu/kernel/table.h"
