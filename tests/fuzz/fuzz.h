/* Each file here is a target for libFuzzer. run.py gives them their first inputs. */
#ifndef DCP_TESTS_FUZZ_H
#define DCP_TESTS_FUZZ_H

#include "common.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define EXPECT(holds)                                                                                        \
  ((holds) ? (void)0 : (fprintf(stderr, "%s:%d: not so: %s\n", __FILE__, __LINE__, #holds), abort()))

static inline FILE *as_file(const uint8_t *data, size_t size) {
  FILE *file = size ? fmemopen((void *)data, size, "rb") : fopen("/dev/null", "rb");
  EXPECT(file);
  return file;
}

#endif
