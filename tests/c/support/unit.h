/* cmocka, with the headers that it needs before it. */
#ifndef DCP_TESTS_UNIT_H
#define DCP_TESTS_UNIT_H

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "support/ranks.h"

#define TEST(name) static void name(void **state __attribute__((unused)))

#define assert_mentions(error, words)                                                                        \
  do {                                                                                                       \
    if (!strstr((error).message, words)) fail_msg("'%s' does not mention '%s'", (error).message, words);     \
  } while (0)

static inline dcp_plan_info info_of(const dcp_plan *plan) {
  dcp_plan_info info;
  dcp_plan_describe(plan, &info, sizeof info);
  return info;
}

#endif
