/* The input's batches: packed from lengths, or taken as they are. All of these quit on bad input. */
#ifndef DCP_CLI_INPUT_BATCHES_H
#define DCP_CLI_INPUT_BATCHES_H

#include "options.h"

typedef struct batch_reader batch_reader;

batch_reader *open_batches(const options *o);
/* NULL after the last. The caller destroys it. */
dcp_batch *next_batch(batch_reader *reader);
/* For the line of progress: such as "40% read, ", or nothing if the input's size is not known. */
typedef struct progress_text {
  char text[24];
} progress_text;
progress_text share_read(const batch_reader *reader);
/* Warns of lengths that were cut. */
void close_batches(batch_reader *reader);

#endif
