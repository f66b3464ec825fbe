/* Seeded random numbers (SplitMix64) that are the same on every machine. */
#ifndef DCP_CORE_RANDOM_H
#define DCP_CORE_RANDOM_H

#include <stdint.h>

typedef struct dcp_random {
  uint64_t state;
} dcp_random;

static inline uint64_t dcp_mix(uint64_t x) {
  x = (x ^ (x >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
  x = (x ^ (x >> 27)) * UINT64_C(0x94d049bb133111eb);
  return x ^ (x >> 31);
}

static inline uint64_t dcp_random_bits(dcp_random *random) {
  return dcp_mix(random->state += UINT64_C(0x9e3779b97f4a7c15));
}

/* In [0, bound), for 0 < bound <= 2^32. */
static inline int64_t dcp_random_below(dcp_random *random, int64_t bound) {
  return (int64_t)(((dcp_random_bits(random) >> 32) * (uint64_t)bound) >> 32);
}

/* In [0, 1). */
static inline double dcp_random_unit(dcp_random *random) {
  return (double)(int64_t)(dcp_random_bits(random) >> 11) * 0x1p-53;
}

#endif
