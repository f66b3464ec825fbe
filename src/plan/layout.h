/* Which device holds each token. */
#ifndef DCP_PLAN_LAYOUT_H
#define DCP_PLAN_LAYOUT_H

#include "mask/batch.h"

typedef DCP_LIST(dcp_span) dcp_spans;

struct dcp_layout {
  dcp_arena arena;
  dcp_spans spans;     /* in batch order; neighbours in a sequence are on different devices */
  int64_t *first_span; /* [sequences + 1] */
  int64_t *tokens;     /* [devices] */
  int64_t sequences;
  int32_t devices;
};

/* The index of the span that holds a token. */
int64_t dcp_layout_find(const dcp_layout *layout, int64_t sequence, int64_t token);

bool dcp_layout_equal(const dcp_layout *a, const dcp_layout *b);

/* The tokens of the fullest device. */
int64_t dcp_layout_fullest(const dcp_layout *layout);

#endif
