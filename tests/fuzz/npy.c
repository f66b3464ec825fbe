/* .npy files, read as the tensors of a run are. */
#include "input/npy.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  npy_header h;
  dcp_error error = {""};
  if (!parse_npy_header((const char *)data, (int64_t)size, &h, &error)) {
    EXPECT(error.message[0]);
    return 0;
  }
  int64_t values = 1;
  EXPECT(h.bytes <= (int64_t)size && h.axes >= 0 && h.axes <= NPY_MAX_AXES);
  for (int axis = 0; axis < h.axes; axis++) EXPECT(!__builtin_mul_overflow(values, h.shape[axis], &values));
  EXPECT(values == h.values);
  if ((int64_t)size - h.bytes < h.values * h.value_bytes) return 0;
  for (int64_t i = 0; i < h.values; i++) npy_value(&h, (const char *)data + h.bytes + i * h.value_bytes);
  return 0;
}
