#include "core/half.h"

void dcp_from_fp32(dcp_dtype dtype, const float *from, void *to, int64_t count) {
  for (int64_t i = 0; i < count; i++) dcp_store_value(dtype, to, i, from[i]);
}

void dcp_to_fp32(dcp_dtype dtype, const void *from, float *to, int64_t count) {
  for (int64_t i = 0; i < count; i++) to[i] = dcp_load_value(dtype, from, i);
}
