/* Which instruction sets this CPU has, and how fast they multiply. */
#include "backend/cpu/kernels.h"

#include "core/clock.h"
#include "core/names.h"
#include <stdlib.h>

static const char *const NAMES[] = {"avx512bf16", "avx512", "avx2", "neon", "portable", NULL};

#ifdef DCP_SIMDE /* the test build that emulates the x86 instructions */
#define DCP_CPU_HAS(feature) true
#else
#define DCP_CPU_HAS(feature) __builtin_cpu_supports(feature)
#endif

/* Fills `isas`, best first, and returns how many there are. */
static int list_isas(dcp_isa isas[DCP_COUNT(NAMES)]) {
  int count = 0;
#if defined(__x86_64__) || defined(DCP_SIMDE)
  const bool avx512 =
      DCP_CPU_HAS("avx512f") && DCP_CPU_HAS("avx512bw") && DCP_CPU_HAS("avx512dq") && DCP_CPU_HAS("avx512vl");
  if (avx512 && DCP_CPU_HAS("avx512bf16"))
    isas[count++] = (dcp_isa){NAMES[0], &dcp_kernels_avx512, &dcp_kernels_avx512bf16};
  if (avx512) isas[count++] = (dcp_isa){NAMES[1], &dcp_kernels_avx512, &dcp_kernels_avx512};
  /* Every CPU with these two has F16C as well. */
  if (DCP_CPU_HAS("avx2") && DCP_CPU_HAS("fma"))
    isas[count++] = (dcp_isa){NAMES[2], &dcp_kernels_avx2, &dcp_kernels_avx2};
#elif defined(__aarch64__)
  isas[count++] = (dcp_isa){NAMES[3], &dcp_kernels_neon, &dcp_kernels_neon};
#endif
  isas[count++] = (dcp_isa){NAMES[4], &dcp_kernels_portable, &dcp_kernels_portable};
  return count;
}

const char *dcp_cpu_isa_name(int32_t index) {
  dcp_isa isas[DCP_COUNT(NAMES)];
  return index >= 0 && index < list_isas(isas) ? isas[index].name : NULL;
}

dcp_status dcp_isa_choose(const char *name, dcp_isa *isa, dcp_error *error) {
  dcp_isa isas[DCP_COUNT(NAMES)];
  const int count = list_isas(isas);
  if (!name) name = getenv("DCP_CPU_ISA");
  if (!name || !*name) name = isas[0].name;
  if (dcp_find_name(NAMES, name, strlen(name), "instruction set", error) < 0) return DCP_ERR_ARGUMENT;
  for (int i = 0; i < count; i++) {
    *isa = isas[i];
    if (strcmp(isa->name, name) == 0) return DCP_OK;
  }
  return DCP_FAIL(error, DCP_ERR_UNSUPPORTED, "this CPU cannot run %s; its best is %s", name, isas[0].name);
}

dcp_status dcp_cpu_measure_peak(const char *name, dcp_dtype dtype, double seconds, double *flops,
                                dcp_error *error) {
  enum { TURNS = 200000 }; /* about a millisecond */
  dcp_isa isa;
  if (!flops || !(seconds >= 0 && seconds <= 60))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "the place for the peak is NULL, or seconds (%g) is not from 0 to 60", seconds);
  DCP_TRY(dcp_isa_choose(name, &isa, error));
  *flops = 0;
  double now = dcp_now();
  for (const double end = now + seconds; now <= end;) {
    const double start = now, done = dcp_isa_kernels(&isa, (int)dtype)->attention.spin(TURNS);
    now = dcp_now();
    *flops = dcp_fmax(*flops, done / (now - start));
  }
  return DCP_OK;
}
