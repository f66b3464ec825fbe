/* A run's timelines in Chrome's trace format. */
#ifndef DCP_CLI_OUTPUT_TRACE_H
#define DCP_CLI_OUTPUT_TRACE_H

#include "output/file.h"
#include "output/totals.h"

typedef struct trace {
  output_file *file;
  double clock; /* passes are laid end to end */
  int64_t events;
} trace;

/* With a NULL path, these do nothing. */
void begin_trace(trace *t, const char *path);
void add_to_trace(trace *t, const planned *p, const measurement *m);
void finish_trace(trace *t);

#endif
