/* A batch that a JSON object describes. */
#ifndef DCP_CLI_INPUT_DESCRIBED_H
#define DCP_CLI_INPUT_DESCRIBED_H

#include "common.h"
#include <jansson.h>

/* `mask` is for sequences that name none. The message has no file or line in it. */
bool add_described(dcp_batch *batch, json_t *object, const char *mask, dcp_error *error);

#endif
