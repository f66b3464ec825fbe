/* The search's first solutions. All tokens are laid on a line, those with more than the mean work first. Each
 * group in turn takes some from the heavy end and the rest of its quota from the light end, in the mix that
 * gives it its share of the work. */
#ifndef DCP_PLANNER_SEARCH_START_H
#define DCP_PLANNER_SEARCH_START_H

#include "planner/search/level.h"

typedef enum dcp_line_order {
  DCP_BY_DENSITY,  /* the heaviest tokens meet the lightest */
  DCP_BY_SEQUENCE, /* a sequence's heavy tokens meet its own light ones, as in zigzag and hybrid */
  DCP_CONSECUTIVE, /* whatever their work, as in ring */
  DCP_LINE_ORDERS
} dcp_line_order;

typedef struct dcp_token_range {
  int32_t sequence, start, end;
  int32_t tag;   /* the caller's */
  double share;  /* of the work of their ordinary rows, that stays with the tokens */
  int32_t group; /* that gets them */
} dcp_token_range;

typedef DCP_LIST(dcp_token_range) dcp_token_ranges;

/* Gives each group its quota of the ranges' tokens, with work in proportion to its devices and with few cuts.
 * Appends to `out`, which grows in `arena`. */
dcp_status dcp_split_tokens(const dcp_level *level, const dcp_token_range *ranges, int64_t count,
                            dcp_line_order order, dcp_arena *arena, dcp_token_ranges *out);

#endif
