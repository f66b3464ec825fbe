#include "core/status.h"
#include <dcp/varlen.h>

/* A mask is fine if its sequences have more slices than this, and those have fewer pairs, both on average.
 * Below about four of a GPU kernel's tiles each way, gathering a slice's rows costs as much as computing it.
 */
enum { FEW_SLICES = 8, MANY_PAIRS = 512 * 512 };

dcp_mask_kind dcp_batch_mask_kind(const dcp_batch *batch) {
  const int64_t sequences = dcp_batch_sequences(batch);
  int64_t total = 0;
  bool has_window = false;
  for (int64_t i = 0, count; i < sequences; i++, total += count) {
    const dcp_slice *slices = dcp_batch_slices(batch, i, &count);
    for (int64_t j = 0; j < count; j++) has_window |= slices[j].q1 - 1 + slices[j].lo > slices[j].k0;
  }
  if (total > FEW_SLICES * sequences && dcp_batch_pairs(batch) < total * MANY_PAIRS) return DCP_MASK_FINE;
  return has_window ? DCP_MASK_WINDOW : DCP_MASK_CAUSAL;
}
