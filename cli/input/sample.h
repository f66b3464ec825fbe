/* The lengths in one JSON record of a data set: one, or several if the record is a packed row. */
#ifndef DCP_CLI_INPUT_SAMPLE_H
#define DCP_CLI_INPUT_SAMPLE_H

#include "common.h"
#include <jansson.h>

typedef struct length_list {
  int64_t *values, count, capacity;
} length_list;

/* `column` is the user's choice of a key, or NULL. */
bool is_sample_key(const char *key, const char *column);
/* Replaces what `lengths` holds. The message has no file or line in it. */
bool read_sample(json_t *record, const char *column, length_list *lengths, dcp_error *error);

#endif
