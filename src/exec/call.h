/* The caller's arguments to a pass, checked against the plan. */
#ifndef DCP_EXEC_CALL_H
#define DCP_EXEC_CALL_H

#include "plan/plan.h"

enum { DCP_BUFFERS = DCP_BUFFER_DSINKS + 1 };

/* Fills in the frame's buffers, stream and score options. `workspace` is the context's, or NULL. */
dcp_status dcp_call_import(const dcp_call *call, const dcp_plan *plan, int32_t device, void *workspace,
                           dcp_tensor buffers[DCP_BUFFERS], dcp_frame *frame, bool *synchronous,
                           dcp_error *error);

#endif
