/* For any CPU: the compiler maps these vectors onto whatever it has. */
#define LANES 4
#include "backend/cpu/kernel/types.h"

#define KERNELS dcp_kernels_portable
#define PAIR 1
enum { TILE_ROWS = 4, TILE_VECTORS = 2 }; /* leaves registers for the products, which are not fused */
enum { FORWARD_KEYS = 96, BACKWARD_KEYS = 96, FORWARD_LANES = 256, BACKWARD_LANES = 256 };

INLINE vec splat(float x) { return (vec){x, x, x, x}; }
INLINE vec splat_word(const float *word) { return splat(*word); }
INLINE vec fma3(vec a, vec b, vec c) { return a * b + c; }
INLINE vec maximum(vec a, vec b) { return (vec)(((a > b) & (ivec)a) | (~(a > b) & (ivec)b)); }
INLINE vec minimum(vec a, vec b) { return -maximum(-a, -b); }
INLINE uvec widen_bits(halves h) { return __builtin_convertvector(h, uvec); }

INLINE vec widen_fp16(halves h) {
  return (vec){dcp_widen_fp16(h[0]), dcp_widen_fp16(h[1]), dcp_widen_fp16(h[2]), dcp_widen_fp16(h[3])};
}

INLINE halves narrow_fp16(vec v) {
  return (halves){dcp_narrow_fp16(v[0]), dcp_narrow_fp16(v[1]), dcp_narrow_fp16(v[2]), dcp_narrow_fp16(v[3])};
}

INLINE void zip(vec a, vec b, vec *low, vec *high) {
  *low = (vec){a[0], b[0], a[1], b[1]};
  *high = (vec){a[2], b[2], a[3], b[3]};
}

#include "backend/cpu/kernel/table.h"
