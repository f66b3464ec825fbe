/* A whole file in memory, without reading it. */
#ifndef DCP_CLI_INPUT_MAPPED_H
#define DCP_CLI_INPUT_MAPPED_H

#include "common.h"

typedef struct mapped_file {
  const char *data;
  int64_t bytes;
} mapped_file;

bool map_file(const char *path, mapped_file *file, dcp_error *error);
void unmap_file(mapped_file *file);

/* False also if it is no regular file, since looking would use up a pipe's bytes. */
bool file_starts_with(const char *path, const char *magic);

#endif
