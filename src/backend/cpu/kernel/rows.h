/* Kernels on one row, for reductions. */

static void blend(float *sum, float keep, const void *x, int dtype, float weight, int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) {
    const vec value = load_values(value_at(x, dtype, i), dtype, count - i) * splat(weight);
    const vec old = keep == 0 ? splat(0) : load_values(sum + i, DCP_FP32, count - i);
    store_values(sum + i, DCP_FP32, fma3(old, splat(keep), value), count - i);
  }
}

static void convert(void *to, int to_dtype, const void *from, int from_dtype, int64_t count) {
  for (int64_t i = 0; i < count; i += LANES)
    store_values((char *)to + i * dcp_dtype_bytes(to_dtype), to_dtype,
                 load_values(value_at(from, from_dtype, i), from_dtype, count - i), count - i);
}

static float dot(const void *a, const void *b, int dtype, int64_t count) {
  vec sum = splat(0), low, high;
  for (int64_t i = 0; i < count; i += LANES)
    sum = fma3(load_values(value_at(a, dtype, i), dtype, count - i),
               load_values(value_at(b, dtype, i), dtype, count - i), sum);
  for (int round = 1; round < LANES; round *= 2) {
    zip(sum, sum, &low, &high);
    sum = low + high;
  }
  return sum[0];
}
