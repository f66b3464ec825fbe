/* The step planner: which rows of an optimizer step run together. Part of <dcp/dcp.h>.
 *
 * A pass is one run of the model's layers on all ranks. A pool is a run of consecutive ranks that share their
 * tokens in a pass. A group is a set of rows that must stay in one micro-batch.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_STEP_H
#define DCP_STEP_H

#include "status.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Writes ceil(length / block_tokens) keys for each row, row after row. Each is a 64-bit hash of its row up to
 * the end of its block. A false match could put more tokens in a pass than were counted. Among R rows of B
 * blocks its chance is below R * R * B / 2^65: 2e-8 for 16,384 rows of 2,048 blocks. */
DCP_API dcp_status dcp_block_keys(const int64_t *tokens, const int64_t *lengths, int64_t rows,
                                  int64_t block_tokens, int64_t *keys, dcp_error *error);

typedef struct dcp_step_rows {
  size_t size;
  int64_t count;
  const int64_t *lengths; /* [count] */
  const int64_t *keys;    /* from dcp_block_keys; NULL if nothing may be shared */
  int64_t block_tokens;   /* as given to dcp_block_keys; default 16 */
  int64_t min_tokens;     /* as the passes will give to dcp_prefixes_create; default 4 */
  const int64_t *groups;  /* [count] the group of each row; NULL if each row is a group */
  int64_t group_count;    /* read only with `groups` */
  const int64_t *owners;  /* NULL, or the rank that has each group now, where it stays if that is free */
} dcp_step_rows;

DCP_API void dcp_step_rows_init(dcp_step_rows *rows, size_t size);

/* The tokens that dcp_prefixes_create leaves of all the rows. This and the planner's counts are exact if
 * `block_tokens` is 1, and else upper bounds. */
DCP_API dcp_status dcp_step_count(const dcp_step_rows *rows, int64_t *tokens, dcp_error *error);

typedef struct dcp_step_options {
  size_t size;
  int64_t ranks;          /* default 1 */
  int64_t ranks_per_node; /* default 8 */
  int64_t pool_ranks;     /* a divisor of `ranks`; with 0, the default, the planner chooses */
  int64_t max_tokens;     /* a pool holds at most pool_ranks * max_tokens distinct tokens in a pass */
  int64_t passes;         /* at least so many, evenly filled, but with a batch size at most one a call */
  /* With 0, the default, a rank takes any number of groups in a pass, and a call is a pass. Else each rank
   * makes the same number of calls, with so many groups in each, and a pass holds consecutive calls of all
   * ranks. Where one call of all ranks does not fit, the ranks take turns: a pass holds that call of some. */
  int64_t batch_size;
  double pair_cost; /* the time of a query-key pair over that of a token; default 0 */
} dcp_step_options;

DCP_API void dcp_step_options_init(dcp_step_options *options, size_t size);

/* Where a group runs, and the distinct tokens of all that its pool holds in that pass. */
typedef struct dcp_step_place {
  int64_t pass, rank, call, pool_tokens;
} dcp_step_place;

typedef struct dcp_step_info {
  int64_t passes, pool_ranks;
  /* If the step does not fit: `unfit_groups` groups need `unfit_tokens`, and a pool holds `capacity`. */
  int64_t unfit_groups, unfit_tokens, capacity;
} dcp_step_info;

/* Fills `info`, and `places`, which has an entry for each group. Passes are numbered in running order. With a
 * batch size, the plan is never worse than the groups' given order, call after call and in each rank after
 * rank. Equal input gives an equal plan on every machine. A step that does not fit gives DCP_ERR_LIMIT. */
DCP_API dcp_status dcp_step_plan(const dcp_step_rows *rows, const dcp_step_options *options,
                                 dcp_step_place *places, dcp_step_info *info, dcp_error *error);

#ifdef __cplusplus
}
#endif

#endif
