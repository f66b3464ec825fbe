/* One value at a time between fp32 and the 16-bit types, rounding to nearest even. */
#ifndef DCP_CORE_HALF_H
#define DCP_CORE_HALF_H

#include <dcp/dcp.h>
#include <string.h>

static inline int64_t dcp_dtype_bytes(int64_t dtype) { return dtype == DCP_FP32 ? 4 : 2; }

static inline uint32_t dcp_bits_of(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

static inline float dcp_float_of(uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

static inline float dcp_widen_bf16(uint16_t half) { return dcp_float_of((uint32_t)half << 16); }

static inline uint16_t dcp_narrow_bf16(float value) {
  const uint32_t bits = dcp_bits_of(value);
  if (value != value) return (uint16_t)(bits >> 16 | 0x40);
  return (uint16_t)((bits + 0x7fff + (bits >> 16 & 1)) >> 16);
}

static inline float dcp_widen_fp16(uint16_t half) {
  const uint32_t sign = (uint32_t)(half & 0x8000) << 16, rest = half & 0x7fff;
  if (rest >= 0x7c00) return dcp_float_of(sign | 0x7f800000 | rest << 13);
  if (rest < 0x400) return dcp_float_of(sign | dcp_bits_of((float)rest * 0x1p-24F));
  return dcp_float_of(sign | ((rest << 13) + (112U << 23)));
}

static inline uint16_t dcp_narrow_fp16(float value) {
  const uint32_t sign = dcp_bits_of(value) >> 16 & 0x8000, rest = dcp_bits_of(value) & 0x7fffffff;
  if (rest > 0x7f800000) return (uint16_t)(sign | 0x7e00);
  if (rest >= dcp_bits_of(65520.0F)) return (uint16_t)(sign | 0x7c00);
  /* Next to 0.5, fp32 has steps of 2^-24, which are those of a subnormal fp16: the sum does the rounding. */
  if (rest < dcp_bits_of(0x1p-14F))
    return (uint16_t)(sign | (dcp_bits_of(dcp_float_of(rest) + 0.5F) - dcp_bits_of(0.5F)));
  return (uint16_t)(sign | (rest - (112U << 23) + 0xfff + (rest >> 13 & 1)) >> 13);
}

static inline float dcp_load_value(int64_t dtype, const void *array, int64_t i) {
  if (dtype == DCP_FP32) return ((const float *)array)[i];
  const uint16_t half = ((const uint16_t *)array)[i];
  return dtype == DCP_BF16 ? dcp_widen_bf16(half) : dcp_widen_fp16(half);
}

static inline void dcp_store_value(int64_t dtype, void *array, int64_t i, float value) {
  if (dtype == DCP_FP32)
    ((float *)array)[i] = value;
  else
    ((uint16_t *)array)[i] = dtype == DCP_BF16 ? dcp_narrow_bf16(value) : dcp_narrow_fp16(value);
}

#endif
