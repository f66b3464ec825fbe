/* A 64-bit hash that finds accidents: damaged files, and ranks that disagree. It is no defence against
 * forgery, which is why loaded plans are verified as well. */
#ifndef DCP_CORE_HASH_H
#define DCP_CORE_HASH_H

#include "core/random.h"
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Hashes and saved plans are defined on little-endian bytes."
#endif

static inline uint64_t dcp_hash(uint64_t hash, const void *data, int64_t bytes) {
  const unsigned char *const at = data;
  int64_t i = 0;
  for (; i + 8 <= bytes; i += 8) {
    uint64_t word;
    memcpy(&word, at + i, sizeof word);
    hash = ((hash << 27 | hash >> 37) ^ dcp_mix(word)) * UINT64_C(0x9e3779b97f4a7c15);
  }
  for (unsigned char byte; i < bytes; i++) {
    memcpy(&byte, at + i, 1);
    hash = dcp_mix(hash ^ byte);
  }
  return dcp_mix(hash + (uint64_t)bytes + 1);
}

#endif
