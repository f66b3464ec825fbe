/* A fixed set of threads that run one function together. */
#ifndef DCP_CORE_POOL_H
#define DCP_CORE_POOL_H

#include "core/status.h"

typedef struct dcp_pool dcp_pool;

/* `threads` counts the caller, who is thread 0. */
dcp_status dcp_pool_create(int32_t threads, dcp_pool **pool, dcp_error *error);
void dcp_pool_destroy(dcp_pool *pool);

/* Calls task(job, index, thread) for each index in [0, count), and returns when all have ended. Indices
 * are handed out in rising order. With a NULL pool, or in a forked child, the caller does all.
 * Allocates nothing. */
typedef void (*dcp_task)(void *job, int64_t index, int32_t thread);
void dcp_pool_run(dcp_pool *pool, int64_t count, dcp_task task, void *job);

#endif
