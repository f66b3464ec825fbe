/* NumPy's .npy format. */
#ifndef DCP_CLI_INPUT_NPY_H
#define DCP_CLI_INPUT_NPY_H

#include "common.h"

#define NPY_MAGIC "\x93NUMPY"
enum { NPY_PREAMBLE = 12, NPY_MAX_HEADER = 1 << 16, NPY_MAX_AXES = 4 };

typedef struct npy_header {
  int64_t bytes; /* of the header: where the values start */
  char kind;     /* 'f', 'i' or 'u' */
  int value_bytes, axes;
  bool big_endian, fortran_order;
  int64_t shape[NPY_MAX_AXES], values;
} npy_header;

/* The header's size, from its first NPY_PREAMBLE bytes; 0 if they are not those of a .npy file. */
int64_t npy_header_bytes(const char *preamble);
/* `data` has at least the whole header. */
bool parse_npy_header(const char *data, int64_t bytes, npy_header *header, dcp_error *error);
double npy_value(const npy_header *header, const char *at);

/* Of a float32 array, padded to this size. */
enum { NPY_WRITTEN_HEADER = 128 };
void format_npy_header(const int64_t *shape, int axes, char header[NPY_WRITTEN_HEADER]);

#endif
