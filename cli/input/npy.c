#include "input/npy.h"

int64_t npy_header_bytes(const char *preamble) {
  const unsigned char *b = (const unsigned char *)preamble;
  if (memcmp(preamble, NPY_MAGIC, 6) != 0 || b[6] < 1 || b[6] > 3) return 0;
  const int64_t bytes =
      b[6] == 1 ? 10 + b[8] + (b[9] << 8) : 12 + b[8] + (b[9] << 8) + (b[10] || b[11] ? NPY_MAX_HEADER : 0);
  return bytes > NPY_PREAMBLE && bytes < NPY_MAX_HEADER ? bytes : 0;
}

/* What follows `key` and its colon in the header's dictionary, or "". */
static const char *value_of(const char *dictionary, const char *key) {
  const char *at = strstr(dictionary, key);
  at = at ? strchr(at, ':') : NULL;
  return at ? at + 1 + strspn(at + 1, " ") : "";
}

static bool parse_type(const char *at, npy_header *h, dcp_error *error) {
  const bool plain = strlen(at) > 4 && at[0] == '\'' && strchr("<>|=", at[1]) && strchr("fiu", at[2]) &&
                     strchr("1248", at[3]) && at[4] == '\'';
  if (!plain || (at[2] == 'f' && at[3] == '1'))
    return complain(error, "its type is %.*s, and not a plain number; save an array of integers or floats",
                    (int)smaller((int64_t)strcspn(at, ","), 20), at);
  h->big_endian = at[1] == '>';
  h->kind = at[2];
  h->value_bytes = at[3] - '0';
  return true;
}

static bool parse_order(const char *at, npy_header *h, dcp_error *error) {
  h->fortran_order = strncmp(at, "True", strlen("True")) == 0;
  return h->fortran_order || strncmp(at, "False", strlen("False")) == 0 ||
         complain(error, "its header is damaged: fortran_order must be True or False");
}

static bool parse_shape(const char *at, npy_header *h, dcp_error *error) {
  const int64_t max_values = INT64_C(1) << 56;
  if (*at++ != '(') return complain(error, "its header has no shape");
  for (h->values = 1; *(at += strspn(at, ", L")) != ')';) {
    char *end;
    const long long size = strtoll(at, &end, 10);
    if (end == at || size < 0 || size > max_values / larger(h->values, 1) || h->axes == NPY_MAX_AXES)
      return complain(error, "its shape is damaged or too large");
    h->values *= h->shape[h->axes++] = size;
    at = end;
  }
  return true;
}

bool parse_npy_header(const char *data, int64_t bytes, npy_header *h, dcp_error *error) {
  *h = (npy_header){.bytes = bytes >= NPY_PREAMBLE ? npy_header_bytes(data) : 0};
  if (h->bytes == 0 || h->bytes > bytes)
    return complain(error, "not a .npy file, or its header is cut off; write it with numpy.save");
  const int64_t start = data[6] == 1 ? 10 : 12;
  char *dictionary = memcpy(allocate(h->bytes, 1), data + start, (size_t)(h->bytes - start));
  const bool good = parse_type(value_of(dictionary, "descr"), h, error) &&
                    parse_order(value_of(dictionary, "fortran_order"), h, error) &&
                    parse_shape(value_of(dictionary, "shape"), h, error);
  free(dictionary);
  return good;
}

double npy_value(const npy_header *h, const char *at) {
  union {
    uint64_t bits;
    double wide;
    float narrow;
    uint16_t half;
  } value = {0};
  for (int i = 0; i < h->value_bytes; i++)
    value.bits |= (uint64_t)(unsigned char)at[h->big_endian ? h->value_bytes - 1 - i : i] << 8 * i;
  const int spare = 64 - 8 * h->value_bytes;
  if (h->kind == 'u') return (double)value.bits;
  if (h->kind == 'i') return (double)((int64_t)(value.bits << spare) >> spare);
  if (h->value_bytes == 8) return value.wide;
  if (h->value_bytes == 4) return value.narrow;
  float widened;
  dcp_to_fp32(DCP_FP16, &value.half, &widened, 1);
  return widened;
}

void format_npy_header(const int64_t *shape, int axes, char header[NPY_WRITTEN_HEADER]) {
  static const char START[10] = {'\x93', 'N', 'U', 'M', 'P', 'Y', 1, 0, NPY_WRITTEN_HEADER - 10, 0};
  size_t used = sizeof START;
  memcpy(header, START, used);
  used += (size_t)snprintf(header + used, NPY_WRITTEN_HEADER - used,
                           "{'descr': '<f4', 'fortran_order': False, 'shape': (");
  for (int i = 0; i < axes; i++)
    used += (size_t)snprintf(header + used, NPY_WRITTEN_HEADER - used, "%" PRId64 ",", shape[i]);
  used += (size_t)snprintf(header + used, NPY_WRITTEN_HEADER - used, ")}");
  memset(header + used, ' ', NPY_WRITTEN_HEADER - used);
  header[NPY_WRITTEN_HEADER - 1] = '\n';
}
