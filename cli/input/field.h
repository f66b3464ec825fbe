/* One length, in whichever way it is written, and the usual names for one. */
#ifndef DCP_CLI_INPUT_FIELD_H
#define DCP_CLI_INPUT_FIELD_H

#include "common.h"
#include <jansson.h>

/* These take 4096, "4096", 4096.0 and 4.096e3. Their messages have no file or line in them. */
bool parse_length(const char *word, int64_t *length, dcp_error *error);
bool json_length(const json_t *value, int64_t *length, dcp_error *error);
/* `word` is how the value was written, or NULL. */
bool check_length(double value, const char *word, int64_t *length, dcp_error *error);

/* Whether a column or key is usually one of lengths, whatever its case and spacing. */
bool is_length_name(const char *name);

/* Adds a name to a list of them for a message, which ends with "..." once it is full. */
typedef struct name_list {
  char text[280];
} name_list;
void list_name(name_list *list, const char *name);

#endif
