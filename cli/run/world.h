/* The ranks that this process drives: all of them on threads, or one of an MPI job. */
#ifndef DCP_CLI_RUN_WORLD_H
#define DCP_CLI_RUN_WORLD_H

#include "options.h"

typedef struct rank {
  int32_t index, count; /* among all ranks of the job */
  int32_t gpu;
  dcp_backend *backend;
  dcp_transport *transport, *control; /* these are one and the same, but for NCCL */
  double timeout;
} rank;

typedef struct world {
  const options *options;
  dcp_transport *job; /* NULL without MPI */
  rank *ranks;
  int32_t local, gpus; /* `gpus` is 0 for the CPU back end */
} world;

/* Joins the MPI job, if there is one. All of these quit if they fail. */
void open_world(world *w, const options *o);
void size_world(world *w, int32_t devices);
void close_world(world *w);

static inline bool leads(const world *w) { return !w->job || w->job->rank == 0; }

/* Calls `task` for each local rank, side by side. */
void on_each_rank(const world *w, void (*task)(const rank *r, void *context), void *context);

/* All ranks call these. The caller frees what gather returns: each rank's bytes in turn. */
void *gather(const rank *r, const void *mine, int64_t bytes);
void barrier(const rank *r);
/* Each value becomes the largest over the ranks, or the sum. */
void largest_of_all(const rank *r, double *values, int count);
void sum_of_all(const rank *r, double *values, int count);

/* Says in words what the world runs on. */
void describe_world(const world *w, char *text, size_t size);

#endif
