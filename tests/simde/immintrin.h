/* Stands in for the compiler's header in the build that runs the x86 kernels on any CPU. SIMDe emulates the
 * instructions; the few that it lacks are put together here from its others. */
#ifndef DCP_TESTS_SIMDE_IMMINTRIN_H
#define DCP_TESTS_SIMDE_IMMINTRIN_H

#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#include <simde/x86/f16c.h>
#include <simde/x86/fma.h>

#include "core/half.h"

/* SIMDe's own conversions round ties away from zero, unlike the hardware. */
#undef _mm256_cvtps_ph
#define _mm256_cvtps_ph(v, mode) emulated_narrow_8(v)
#define _mm512_maskz_cvtps_ph(mask, v, mode) emulated_narrow_16(v)
#define _mm512_cvtph_ps emulated_widen_16
#define _mm512_cvtepu16_epi32 emulated_extend_16
#define _mm512_cvtne2ps_pbh emulated_narrow_bf16

typedef union emulated_halves {
  uint16_t values[32];
  simde__m128i quarter;
  simde__m256i half;
  simde__m512i whole;
} emulated_halves;

static inline simde__m128i emulated_narrow_8(simde__m256 v) {
  emulated_halves out;
  for (int i = 0; i < 8; i++) out.values[i] = dcp_narrow_fp16(v[i]);
  return out.quarter;
}

static inline simde__m256i emulated_narrow_16(simde__m512 v) {
  emulated_halves out;
  for (int i = 0; i < 16; i++) out.values[i] = dcp_narrow_fp16(v[i]);
  return out.half;
}

static inline simde__m512 emulated_widen_16(simde__m256i h) {
  const emulated_halves in = {.half = h};
  simde__m512 out = {0};
  for (int i = 0; i < 16; i++) out[i] = dcp_widen_fp16(in.values[i]);
  return out;
}

static inline simde__m512i emulated_extend_16(simde__m256i h) {
  const emulated_halves in = {.half = h};
  emulated_halves out = {{0}};
  for (int i = 0; i < 16; i++) out.values[i + i] = in.values[i];
  return out.whole;
}

static inline simde__m512i emulated_narrow_bf16(simde__m512 high, simde__m512 low) {
  emulated_halves out;
  for (int i = 0; i < 32; i++) out.values[i] = dcp_narrow_bf16(i < 16 ? low[i] : high[i - 16]);
  return out.whole;
}

#endif
