/* What the executor's timeline says of a run. */
#ifndef DCP_CLI_RUN_TIMELINE_H
#define DCP_CLI_RUN_TIMELINE_H

#include "output/results.h"
#include "run/shard.h"

/* All ranks call these after both passes. This one sets the split of time in `m`. */
void split_time(const shard *s, measurement *m);

/* A trace in Chrome's format. Only the first rank has a file. */
typedef struct trace {
  output_file *file;
  double clock; /* passes are laid end to end */
  int64_t events;
} trace;

void begin_trace(trace *t, const char *path);
/* `starts` has when this rank began each pass, just after a barrier; that lines up the ranks' clocks. */
void add_to_trace(trace *t, const shard *s, const planned *p, const double starts[2]);
void finish_trace(trace *t);

#endif
