/* JSON objects in a stream of text. */
#ifndef DCP_CLI_INPUT_OBJECT_H
#define DCP_CLI_INPUT_OBJECT_H

#include "input/text.h"
#include <jansson.h>

/* Whether the value of `key` is needed. */
typedef bool key_filter(const char *key, const void *context);

/* Parses the object that starts at the next character. Values that `filter` does not ask for are not parsed,
 * and stand as null: data sets hold much that strict JSON forbids, such as NaN and half surrogate pairs. A
 * NULL filter asks for all. */
bool take_object(text *t, key_filter *filter, const void *context, json_t **object, dcp_error *error);

#endif
