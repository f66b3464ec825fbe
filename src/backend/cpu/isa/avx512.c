#include "backend/cpu/isa/avx512.h"

#define KERNELS dcp_kernels_avx512
#define PAIR 1
enum { FORWARD_KEYS = 96, BACKWARD_KEYS = 96, FORWARD_LANES = 768, BACKWARD_LANES = 768 };

#include "backend/cpu/kernel/table.h"
