/* DCP: dynamic context parallelism for attention.
 *
 *   1. Describe a batch (dcp_batch), the attention operator and the cluster.
 *   2. Plan it with dcp_plan_create. Equal input gives an equal plan on every machine, so each rank
 *      plans for itself.
 *   3. Bind the plan to a back end and a transport with dcp_context_create.
 *   4. Call dcp_forward and dcp_backward on every rank, with that rank's tokens.
 *
 * Conventions
 *   - A function that can fail returns a dcp_status. Its last argument, if not NULL, receives a message.
 *   - Ranges are half-open. Positions count from the start of their sequence.
 *   - A struct that starts with `size` holds its own sizeof there; any other size is an error. Where it has
 *     an _init function, that sets the size and the defaults.
 *   - Functions that destroy or release accept NULL.
 *   - The library never prints or exits, and has no mutable global state.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_DCP_H
#define DCP_DCP_H

#include "backend.h"
#include "batch.h"
#include "context.h"
#include "gather.h"
#include "plan.h"
#include "program.h"
#include "status.h"
#include "step.h"
#include "transport.h"
#include "varlen.h"

#endif
