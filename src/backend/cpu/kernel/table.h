/* Included last by each file in isa/, which has defined KERNELS, the sizes and the vector operations. */
#include "backend/cpu/kernel/vector.h"

#include "backend/cpu/kernel/product.h"
#include "backend/cpu/kernel/rows.h"

#include "backend/cpu/kernel/pack.h"

#include "backend/cpu/kernel/attend.h"

const dcp_kernels KERNELS = {
    .attention = {{FORWARD_KEYS, BACKWARD_KEYS},
                  {FORWARD_LANES, BACKWARD_LANES},
                  scratch_bytes,
                  load_queries,
                  load_keys,
                  attend,
                  store_keys,
                  store_queries,
                  spin},
    .rows = {blend, convert, dot},
};
