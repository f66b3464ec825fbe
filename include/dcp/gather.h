/* Gathers: rows for the layers other than attention that read more than their own token. Part of <dcp/dcp.h>.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_GATHER_H
#define DCP_GATHER_H

#include "plan.h"
#include "transport.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Turns each device's input, one row for each token that a layout gives it, into a result that may hold other
 * devices' rows. Immutable, and the same on all ranks. */
typedef struct dcp_gather dcp_gather;

/* A token follows the one before it in its sequence, unless a branch says otherwise: token `start` follows
 * the earlier token `parent`, as a completion follows a shared prompt, or with -1 it begins a document. */
typedef struct dcp_branch {
  int64_t sequence, start, parent;
} dcp_branch;

/* The result holds each token with the `reach` tokens before it in its document: if the token is row r, they
 * are rows r - reach to r - 1. Zeros stand before a document's start. So a causal convolution can run over
 * the whole result. The branches may be in any order. */
DCP_API dcp_status dcp_gather_previous(const dcp_layout *layout, const dcp_branch *branches, int64_t count,
                                       int64_t reach, dcp_gather **gather, dcp_error *error);

/* The same with the tokens after it, in rows r + 1 to r + reach. Where a document forks within that reach,
 * the token is in the result once for each way to go on. */
DCP_API dcp_status dcp_gather_next(const dcp_layout *layout, const dcp_branch *branches, int64_t count,
                                   int64_t reach, dcp_gather **gather, dcp_error *error);

/* The result holds the tokens that `to` gives the device. Both are layouts of the same lengths and devices.
 */
DCP_API dcp_status dcp_gather_move(const dcp_layout *from, const dcp_layout *to, dcp_gather **gather,
                                   dcp_error *error);

DCP_API void dcp_gather_destroy(dcp_gather *gather);

/* The rows of a device's result; -1 if there is no such device. */
DCP_API int64_t dcp_gather_rows(const dcp_gather *gather, int32_t device);

/* `rows` rows of the input of device `source`, from `input_row`, are in the result of `target`. */
typedef struct dcp_gather_copy {
  int64_t input_row, result_row, rows;
  int32_t source, target;
} dcp_gather_copy;

/* All that the gather does, for a caller that moves the rows itself. Result rows that no copy writes are 0.
 */
DCP_API const dcp_gather_copy *dcp_gather_copies(const dcp_gather *gather, int64_t *count);

/* Where the rows r of dcp_gather_previous and dcp_gather_next are: copies from a device to itself, by token.
 */
DCP_API const dcp_gather_copy *dcp_gather_tokens(const dcp_gather *gather, int64_t *count);

/* All ranks call these, with dense rows of `width` values in the host's memory. Backward writes each input
 * row's gradient: the sum over its copies, added in fp32. `transport` may be NULL for one device. If the
 * ranks' gathers or arguments differ, all get an error and the transport stays usable. */
DCP_API dcp_status dcp_gather_forward(const dcp_gather *gather, dcp_transport *transport, dcp_dtype dtype,
                                      int64_t width, const void *input, void *result, double timeout,
                                      dcp_error *error);
DCP_API dcp_status dcp_gather_backward(const dcp_gather *gather, dcp_transport *transport, dcp_dtype dtype,
                                       int64_t width, const void *d_result, void *d_input, double timeout,
                                       dcp_error *error);

#ifdef __cplusplus
}
#endif

#endif
