/* A file that appears whole or not at all: it is written under another name, and renamed at the end. */
#ifndef DCP_CLI_OUTPUT_FILE_H
#define DCP_CLI_OUTPUT_FILE_H

#include "common.h"

typedef struct output_file {
  FILE *stream; /* quits, with the cause, at the first write that fails */
  int descriptor;
  char *path, *draft; /* no draft for a pipe or a device */
  struct output_file *next;
} output_file;

/* NULL for a NULL path. These quit if they fail. */
output_file *begin_file(const char *path);
void finish_file(output_file *file);

#endif
