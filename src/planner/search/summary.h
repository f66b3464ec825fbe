/* A sequence's mask as the search sees it: few slices, and cheap to ask about any range of tokens. */
#ifndef DCP_PLANNER_SEARCH_SUMMARY_H
#define DCP_PLANNER_SEARCH_SUMMARY_H

#include "planner/problem.h"

typedef struct dcp_summary {
  /* Wide rows are few queries that read many keys. They are computed where the keys are. */
  int64_t wide_start, wide_end;
  /* By the side that travels, with that side on the columns: [DCP_KEYS] has the ordinary rows, and
   * [DCP_QUERIES] the wide ones transposed. Sorted by their first column, and then by their first row. */
  const dcp_slice *slices[2];
  int64_t count[2];
  /* NULL, unless the summary is coarse because the mask has too many slices. Then slices[DCP_KEYS] only
   * enclose the pairs, and this is the work of the rows before each multiple of `step`. */
  const double *work_before;
  int64_t step;
} dcp_summary;

/* The masks that share a layout. */
typedef struct dcp_summaries {
  const dcp_problem *problem;
  int32_t masks;
  double layers[DCP_MAX_MASKS], pairs[DCP_MAX_MASKS];
  dcp_summary *of[DCP_MAX_MASKS]; /* [sequences] */
} dcp_summaries;

/* Adds one mask, in a time that follows its slices. */
dcp_status dcp_summaries_add(dcp_summaries *summaries, dcp_arena *arena, const dcp_batch *batch,
                             double layers);

/* The work, in pairs of one head, that goes with tokens [start, end): of their ordinary rows if `side` is
 * DCP_KEYS, and of the wide rows against their keys if it is DCP_QUERIES. */
double dcp_summary_work(const dcp_problem *problem, const dcp_summary *summary, int side, int64_t start,
                        int64_t end);

/* The same over all masks, each times its layers. */
double dcp_summaries_work(const dcp_summaries *summaries, int64_t sequence, int side, int64_t start,
                          int64_t end);

#endif
