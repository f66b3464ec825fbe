/* What each instruction set provides. One source, in kernel/, is compiled once for each file in isa/.
 *
 * Queries lie on the vector lanes, with the query heads of one KV head side by side: lane l is token
 * l / heads and head l % heads. A chunk of queries is packed once, as panels of DCP_PANEL lanes. Then windows
 * of keys are packed in turn, and each meets all panels. */
#ifndef DCP_BACKEND_CPU_KERNELS_H
#define DCP_BACKEND_CPU_KERNELS_H

#include "core/half.h"
#include "mask/slice.h"

enum { DCP_PANEL = 64 };

/* [rows][heads][width], with strides in bytes. */
typedef struct dcp_array {
  char *data;
  int64_t row_stride, head_stride;
  int dtype;
} dcp_array;

static inline void *dcp_array_at(const dcp_array *a, int64_t row, int64_t head) {
  return a->data + row * a->row_stride + head * a->head_stride;
}

/* Some rows of a query block, for the heads of one KV head. Arrays are those of dcp_block, and start at the
 * chunk's first row and head. */
typedef struct dcp_chunk {
  int pass;
  int32_t head_dim, value_dim;
  int32_t rows, heads;
  bool fresh;
  float scale, softcap;
  dcp_array in[4], out[2];
  float *scratch;
} dcp_chunk;

/* Some rows of a key block, for one KV head. */
typedef struct dcp_window {
  int32_t rows;
  dcp_array in[2], out[2];
} dcp_window;

typedef struct dcp_attention_kernels {
  int32_t window_rows[2], chunk_lanes[2]; /* by pass */
  /* For chunks of up to `lanes`. */
  int64_t (*scratch_bytes)(int pass, int32_t head_dim, int32_t value_dim, int32_t lanes);
  void (*load_queries)(const dcp_chunk *chunk);
  void (*load_keys)(const dcp_chunk *chunk, const dcp_window *window);
  /* The tight slice counts from the first rows of the chunk and of the window. */
  void (*attend)(const dcp_chunk *chunk, const dcp_slice *slice);
  void (*store_keys)(const dcp_chunk *chunk, const dcp_window *window); /* backward only */
  void (*store_queries)(const dcp_chunk *chunk);
  /* Runs the multiplying instruction with nothing in its way, and returns the flops done. */
  double (*spin)(int64_t turns);
} dcp_attention_kernels;

typedef struct dcp_row_kernels {
  /* sum = keep * sum + weight * x. With `keep` 0, `sum` is not read. */
  void (*blend)(float *sum, float keep, const void *x, int dtype, float weight, int64_t count);
  void (*convert)(void *to, int to_dtype, const void *from, int from_dtype, int64_t count);
  float (*dot)(const void *a, const void *b, int dtype, int64_t count);
} dcp_row_kernels;

typedef struct dcp_kernels {
  dcp_attention_kernels attention;
  dcp_row_kernels rows;
} dcp_kernels;

extern const dcp_kernels dcp_kernels_portable, dcp_kernels_neon, dcp_kernels_avx2, dcp_kernels_avx512,
    dcp_kernels_avx512bf16; /* this one attends in bf16 only */

typedef struct dcp_isa {
  const char *name;
  const dcp_kernels *kernels, *bf16_kernels;
} dcp_isa;

/* `name` is as for dcp_backend_cpu_create. */
dcp_status dcp_isa_choose(const char *name, dcp_isa *isa, dcp_error *error);

static inline const dcp_kernels *dcp_isa_kernels(const dcp_isa *isa, int dtype) {
  return dtype == DCP_BF16 ? isa->bf16_kernels : isa->kernels;
}

#endif
