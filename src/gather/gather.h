/* A gather, and the segments along which its builders walk. */
#ifndef DCP_GATHER_GATHER_H
#define DCP_GATHER_GATHER_H

#include "plan/layout.h"
#include <dcp/gather.h>

#define DCP_MAX_REACH (INT64_C(1) << 16)
#define DCP_MAX_COPIES (INT64_C(1) << 24)

struct dcp_gather {
  dcp_arena arena;
  DCP_LIST(dcp_gather_copy) copies, tokens;
  int64_t *input_rows, *result_rows; /* [devices] */
  uint64_t hash;
  int32_t devices;
};

/* Tokens [start, end) of a sequence, with no fork or branch inside. Links are indices, or -1. */
typedef struct dcp_gather_segment {
  int64_t sequence, start, end, parent, first_child, next_sibling;
} dcp_gather_segment;

typedef DCP_LIST(dcp_gather_segment) dcp_gather_segments;

/* In batch order. None is empty. */
dcp_status dcp_gather_segments_build(dcp_arena *arena, const dcp_layout *layout, const dcp_branch *branches,
                                     int64_t count, dcp_gather_segments *segments, dcp_error *error);

/* Of a sequence of the layout's. */
static inline int64_t dcp_layout_length(const dcp_layout *layout, int64_t sequence) {
  const int64_t end = layout->first_span[sequence + 1];
  return end > layout->first_span[sequence] ? layout->spans.items[end - 1].end : 0;
}

#endif
