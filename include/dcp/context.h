/* Running a plan. Part of <dcp/dcp.h>.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_CONTEXT_H
#define DCP_CONTEXT_H

#include "backend.h"
#include "transport.h"

#ifdef __cplusplus
extern "C" {
#endif

/* One rank's state for one plan. It keeps nothing between passes, so it serves any number of layers,
 * and any number of contexts may exist at once. */
typedef struct dcp_context dcp_context;

typedef struct dcp_context_options {
  size_t size;
  double timeout_seconds;   /* the longest wait for another rank; default 600 */
  int64_t caller_workspace; /* if not 0, each call brings the workspace and the context allocates none */
} dcp_context_options;

DCP_API void dcp_context_options_init(dcp_context_options *options, size_t size);

/* Takes all the memory that the passes need, and a reference to the plan. It does not communicate, but
 * if it fails it aborts the transport. `transport` may be NULL for one device, and `options` always. */
DCP_API dcp_status dcp_context_create(dcp_plan *plan, dcp_backend *backend, dcp_transport *transport,
                                      const dcp_context_options *options, dcp_context **context,
                                      dcp_error *error);
DCP_API void dcp_context_destroy(dcp_context *context);

/* This rank's tensors, in the back end's memory, with T its tokens.
 * A rank without tokens may leave them all empty. */
typedef struct dcp_call {
  size_t size;
  dcp_tensor q, k, v;    /* [T][heads][head_dim], [T][kv_heads][head_dim], [T][kv_heads][value_dim] */
  dcp_tensor o;          /* [T][heads][value_dim]; forward writes it and backward reads it */
  dcp_tensor lse;        /* [T][heads][1] in fp32, natural log, sinks included; like o */
  dcp_tensor d_o;        /* backward reads it */
  dcp_tensor dlse;       /* optional; backward reads it */
  dcp_tensor dq, dk, dv; /* backward writes them */
  const float *sinks;    /* optional [heads]: one more logit in each softmax's denominator */
  float *dsinks;         /* optional [heads]: backward writes the gradient from this rank's tokens */
  double softmax_scale;  /* NaN, the default, means 1 / sqrt(head_dim) */
  double softcap;        /* if not 0, a score s becomes softcap * tanh(s / softcap) */
  void *stream;          /* for the back end and the transport */
  void *workspace;       /* optional; aligned to 64 bytes */
  int64_t workspace_bytes;
  int64_t
      synchronous; /* if not 0, the host waits for each instruction, so that the timeline is a GPU's own */
} dcp_call;

DCP_API void dcp_call_init(dcp_call *call, size_t size);

/* All ranks call these, in the same order. They allocate nothing. Before a context's first pass the ranks
 * compare their plans and check their tensors; if that fails, all get an error and the transport stays
 * usable. Any later failure aborts the transport, so that no rank is left waiting. */
DCP_API dcp_status dcp_forward(dcp_context *context, const dcp_call *call, dcp_error *error);
DCP_API dcp_status dcp_backward(dcp_context *context, const dcp_call *call, dcp_error *error);

/* For a caller that moves the messages itself, and so also sees to it that the ranks agree. Such a context is
 * for one device of the plan, has no transport, and needs a workspace in each call. */
DCP_API dcp_status dcp_context_create_local(dcp_plan *plan, int32_t device, dcp_backend *backend,
                                            dcp_context **context, dcp_error *error);
/* Runs instructions [first, first + count) of the device's program. None may be a launch or a wait. */
DCP_API dcp_status dcp_compute(dcp_context *context, dcp_pass pass, const dcp_call *call, int64_t first,
                               int64_t count, dcp_error *error);

/* On a GPU, the passes only queue their work. This waits until `stream` has done it, and says whether it or a
 * transfer failed meanwhile. On a CPU it returns at once. */
DCP_API dcp_status dcp_context_wait(dcp_context *context, void *stream, dcp_error *error);

/* When the host began and ended an instruction, in seconds of the monotonic clock. A launch ends when
 * its messages are first seen to be done. */
typedef struct dcp_interval {
  double begin, end;
} dcp_interval;

/* One interval per instruction of the latest such pass. Valid until the next. */
DCP_API const dcp_interval *dcp_context_timeline(const dcp_context *context, dcp_pass pass, int64_t *count);

/* The same as the cost model has it, from time 0: `intervals` gets all of device 0's, then device 1's, and so
 * on. Only the rates of `cluster` count, and not its shape. */
DCP_API dcp_status dcp_plan_timeline(const dcp_plan *plan, const dcp_cluster *cluster, dcp_pass pass,
                                     dcp_interval *intervals, dcp_error *error);

#ifdef __cplusplus
}
#endif

#endif
