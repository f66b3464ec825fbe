/* Arithmetic on vectors, on top of the few operations that each instruction set defines:
 *
 *   splat, fma3          all lanes equal; a * b + c
 *   maximum, minimum     if `b` is NaN, so is the result
 *   zip                  the lanes of two vectors, interleaved
 *   widen_fp16, narrow_fp16 */
#include <float.h>
#include <math.h>

#define LOG2_E 1.44269504F

INLINE vec load(const void *from) {
  vec v;
  memcpy(&v, from, sizeof v);
  return v;
}

INLINE void store(void *to, vec v) { memcpy(to, &v, sizeof v); }

INLINE vec choose(ivec mask, vec yes, vec no) { return (vec)((mask & (ivec)yes) | (~mask & (ivec)no)); }

/* Of x * factor, for x <= 0 < factor. The result is exactly 0 from -126.5 down, and otherwise within 3e-7 of
 * its size. */
INLINE vec power_of_two(vec x, float factor) {
  /* Adding this leaves the nearest whole number, plus the exponent's bias, in the low bits. */
  const vec magic = splat(0x1.8p23F + 127);
  x = maximum(splat(-127 / factor), x);
  const vec shifted = fma3(x, splat(factor), magic), f = fma3(x, splat(factor), magic - shifted);
  vec p = fma3(splat(1.32647273e-3F), f, splat(9.67151299e-3F));
  p = fma3(p, f, splat(5.55073358e-2F));
  p = fma3(p, f, splat(2.40222424e-1F));
  p = fma3(p, f, splat(6.93147004e-1F));
  return fma3(p, f, splat(1)) * (vec)((uvec)shifted << 23);
}

/* Near 0 the quotient would cancel, so the series takes over. */
INLINE vec hyperbolic_tangent(vec x) {
  const uvec sign = (uvec)x & 0x80000000U;
  const vec size = (vec)((uvec)x ^ sign), e = power_of_two(-size, 2 * LOG2_E), square = x * x;
  vec series = fma3(splat(62.0F / 2835), square, splat(-17.0F / 315));
  series = fma3(series, square, splat(2.0F / 15));
  series = fma3(series, square, splat(-1.0F / 3));
  series = fma3(series * square, size, size);
  return (vec)((uvec)choose(size < splat(0.3F), series, (splat(1) - e) / (splat(1) + e)) | sign);
}

/* Each round of interleaving moves one bit of the row's index into the column's. */
INLINE void transpose(vec rows[LANES]) {
#pragma GCC unroll 4
  for (int round = 1; round < LANES; round *= 2) {
    vec next[LANES];
#pragma GCC unroll 8
    for (int i = 0; i < LANES / 2; i++) zip(rows[i], rows[i + LANES / 2], &next[i + i], &next[i + i + 1]);
    memcpy(rows, next, sizeof next);
  }
}

/* The first `count` values of `dtype`, or LANES if there are more. Other lanes are 0. */
INLINE vec load_values(const void *from, int dtype, int64_t count) {
  vec full = {0};
  halves half = {0};
  if (dtype == DCP_FP32) {
    if (count >= LANES) return load(from);
    memcpy(&full, from, (size_t)count * sizeof(float));
    return full;
  }
  if (count >= LANES)
    memcpy(&half, from, sizeof half);
  else
    memcpy(&half, from, (size_t)count * sizeof(uint16_t));
  return dtype == DCP_BF16 ? (vec)(widen_bits(half) << 16) : widen_fp16(half);
}

INLINE halves narrow_bf16(vec v) {
  const uvec bits = (uvec)v, rounded = bits + 0x7fff + (bits >> 16 & 1);
  const ivec is_nan = (ivec)(bits & 0x7fffffff) > 0x7f800000;
  return __builtin_convertvector((uvec)choose(is_nan, (vec)(bits | 0x400000), (vec)rounded) >> 16, halves);
}

INLINE void store_values(void *to, int dtype, vec v, int64_t count) {
  if (dtype == DCP_FP32) {
    if (count >= LANES)
      store(to, v);
    else
      memcpy(to, &v, (size_t)count * sizeof(float));
    return;
  }
  const halves half = dtype == DCP_BF16 ? narrow_bf16(v) : narrow_fp16(v);
  if (count >= LANES)
    memcpy(to, &half, sizeof half);
  else
    memcpy(to, &half, (size_t)count * sizeof(uint16_t));
}

INLINE const char *value_at(const void *array, int dtype, int64_t index) {
  return (const char *)array + index * dcp_dtype_bytes(dtype);
}
