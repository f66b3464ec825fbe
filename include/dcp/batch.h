/* Batches and masks. Part of <dcp/dcp.h>.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_BATCH_H
#define DCP_BATCH_H

#include "status.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The pairs with q0 <= q < q1, k0 <= k < k1 and lo <= k - q <= hi. */
typedef struct dcp_slice {
  int64_t q0, q1, k0, k1, lo, hi;
} dcp_slice;

/* Leaves a band open: lo = -DCP_UNBOUNDED, or hi = DCP_UNBOUNDED. */
#define DCP_UNBOUNDED INT64_MAX

/* A list of sequences, each with a length and a mask. */
typedef struct dcp_batch dcp_batch;

DCP_API dcp_status dcp_batch_create(dcp_batch **batch, dcp_error *error);
DCP_API void dcp_batch_destroy(dcp_batch *batch);

/* Each dcp_batch_add function appends one sequence, copies what it is given, and leaves the batch as it
 * was if it fails. An empty sequence keeps its index and is otherwise ignored. */

/* `mask` is "name" or "name:key=value,..."; NULL means "causal". docs/masks.md lists the names. */
DCP_API dcp_status dcp_batch_add(dcp_batch *batch, int64_t length, const char *mask, dcp_error *error);

/* The mask is the union of the slices, which may overlap. With none, no query has a key. */
DCP_API dcp_status dcp_batch_add_slices(dcp_batch *batch, int64_t length, const dcp_slice *slices,
                                        int64_t count, dcp_error *error);

/* A question followed by answers. Each answer sees the question and itself, causally. */
DCP_API dcp_status dcp_batch_add_shared_question(dcp_batch *batch, int64_t question_tokens,
                                                 const int64_t *answer_tokens, int64_t answers,
                                                 dcp_error *error);

/* Consecutive blocks. Each sees, causally, the first `sink_blocks`, the `window_blocks` before it and
 * itself. The last `test_blocks` see everything before them. */
DCP_API dcp_status dcp_batch_add_blockwise(dcp_batch *batch, const int64_t *block_tokens, int64_t blocks,
                                           int64_t sink_blocks, int64_t window_blocks, int64_t test_blocks,
                                           dcp_error *error);

/* Consecutive segments that form a forest: parents[i] is an earlier segment, or -1 for a root. Each
 * segment sees its ancestors, and itself causally. */
DCP_API dcp_status dcp_batch_add_prefix_tree(dcp_batch *batch, const int64_t *segment_tokens,
                                             const int64_t *parents, int64_t segments, dcp_error *error);

/* `ranges` is [length][ranges_per_token][2]: the keys [start, end) of each query. Ranges may be empty
 * or overlap. */
DCP_API dcp_status dcp_batch_add_ranges(dcp_batch *batch, int64_t length, const int64_t *ranges,
                                        int64_t ranges_per_token, dcp_error *error);

/* `bitmap` is [n][n] bytes with n = ceil(length / block_tokens): not zero where query block i sees key
 * block j. If `causal` is not zero, pairs with k > q are masked too. */
DCP_API dcp_status dcp_batch_add_block_sparse(dcp_batch *batch, int64_t length, int64_t block_tokens,
                                              const uint8_t *bitmap, int causal, dcp_error *error);

/* Rows of tokens, merged where they begin alike, so that a shared prefix is computed once. The result is a
 * forest of segments. Their tokens, in the segments' order, are the merged batch. Immutable. */
typedef struct dcp_prefixes dcp_prefixes;

/* Tokens [start, start + tokens) of `row`, and of every other row that shares them. `parent` is the segment
 * that ends at `start`, or -1 at the root of a tree. */
typedef struct dcp_segment {
  int64_t row, start, tokens, parent;
} dcp_segment;

/* `keys` has one number for each token of each row, row after row: its id, or a hash of all that makes it
 * what it is. A run of fewer than `min_tokens` equal keys is not worth a segment, and is not shared. */
DCP_API dcp_status dcp_prefixes_create(const int64_t *keys, const int64_t *lengths, int64_t rows,
                                       int64_t min_tokens, dcp_prefixes **prefixes, dcp_error *error);
DCP_API void dcp_prefixes_destroy(dcp_prefixes *prefixes);
/* In depth-first order, with trees and branches in the order of their first rows. None is empty. */
DCP_API const dcp_segment *dcp_prefixes_segments(const dcp_prefixes *prefixes, int64_t *count);
/* For each of the rows' tokens, its index in the merged batch. */
DCP_API const int64_t *dcp_prefixes_indices(const dcp_prefixes *prefixes, int64_t *count);

/* Appends the tree whose root is segment `root`. Each token sees what it would see in its own row: the last
 * `window` keys, its own included, or with 0 all up to itself. */
DCP_API dcp_status dcp_batch_add_prefixes(dcp_batch *batch, const dcp_prefixes *prefixes, int64_t root,
                                          int64_t window, dcp_error *error);

DCP_API int64_t dcp_batch_sequences(const dcp_batch *batch);
DCP_API int64_t dcp_batch_tokens(const dcp_batch *batch);
/* Unmasked pairs of one head. */
DCP_API int64_t dcp_batch_pairs(const dcp_batch *batch);
/* -1 if there is no such sequence. */
DCP_API int64_t dcp_batch_length(const dcp_batch *batch, int64_t sequence);
/* A sequence's mask as disjoint slices with tight bounds, sorted by q0. Valid until the batch changes. */
DCP_API const dcp_slice *dcp_batch_slices(const dcp_batch *batch, int64_t sequence, int64_t *count);

#ifdef __cplusplus
}
#endif

#endif
