/* Four floats side by side. Every operation is exact IEEE arithmetic, so all machines get the same bits. */
#ifndef DCP_CORE_LANES_H
#define DCP_CORE_LANES_H

#include <stdint.h>

enum { DCP_LANES = 4 };

typedef float dcp_lanes __attribute__((vector_size(16), may_alias));
/* The result of a comparison: all ones in the lanes where it holds. */
typedef int32_t dcp_lane_mask __attribute__((vector_size(16), may_alias));

static inline dcp_lanes dcp_splat(float x) { return (dcp_lanes){x, x, x, x}; }

/* Zero outside the mask. */
static inline dcp_lanes dcp_lanes_where(dcp_lane_mask mask, dcp_lanes x) {
  return (dcp_lanes)(mask & (dcp_lane_mask)x);
}

static inline dcp_lanes dcp_lanes_min(dcp_lanes a, dcp_lanes b) {
#ifdef __SSE__
  return __builtin_ia32_minps(a, b);
#else
  return (dcp_lanes)(((a < b) & (dcp_lane_mask)a) | (~(a < b) & (dcp_lane_mask)b));
#endif
}

static inline dcp_lanes dcp_lanes_max(dcp_lanes a, dcp_lanes b) {
#ifdef __SSE__
  return __builtin_ia32_maxps(a, b);
#else
  return (dcp_lanes)(((a > b) & (dcp_lane_mask)a) | (~(a > b) & (dcp_lane_mask)b));
#endif
}

static inline float dcp_lanes_sum(dcp_lanes x) { return (x[0] + x[2]) + (x[1] + x[3]); }

#endif
