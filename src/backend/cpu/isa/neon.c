/* NEON, on aarch64. */
#define LANES 4
#include "backend/cpu/kernel/types.h"
#include <arm_neon.h>

#define KERNELS dcp_kernels_neon
#define PAIR 1
enum { TILE_ROWS = 6, TILE_VECTORS = 4 }; /* 24 sums in 32 registers */
enum { FORWARD_KEYS = 96, BACKWARD_KEYS = 96, FORWARD_LANES = 768, BACKWARD_LANES = 768 };

INLINE vec splat(float x) { return (vec)vdupq_n_f32(x); }
INLINE vec splat_word(const float *word) { return (vec)vld1q_dup_f32(word); }
INLINE vec fma3(vec a, vec b, vec c) {
  return (vec)vfmaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b);
}
INLINE vec maximum(vec a, vec b) { return (vec)vmaxq_f32((float32x4_t)a, (float32x4_t)b); }
INLINE vec minimum(vec a, vec b) { return (vec)vminq_f32((float32x4_t)a, (float32x4_t)b); }
INLINE uvec widen_bits(halves h) { return (uvec)vmovl_u16((uint16x4_t)h); }
INLINE vec widen_fp16(halves h) { return (vec)vcvt_f32_f16((float16x4_t)h); }
INLINE halves narrow_fp16(vec v) { return (halves)vcvt_f16_f32((float32x4_t)v); }

INLINE void zip(vec a, vec b, vec *low, vec *high) {
  *low = (vec)vzip1q_f32((float32x4_t)a, (float32x4_t)b);
  *high = (vec)vzip2q_f32((float32x4_t)a, (float32x4_t)b);
}

#include "backend/cpu/kernel/table.h"
