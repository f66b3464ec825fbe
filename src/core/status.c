#include "core/status.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

const char *dcp_version(void) { return DCP_VERSION; }

void dcp_explain(dcp_error *error, const char *format, ...) {
  if (!error) return;
  /* By way of a copy, so that the old message may be one of the arguments. */
  dcp_error fresh;
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(fresh.message, sizeof fresh.message, format, arguments);
  va_end(arguments);
  memcpy(error->message, fresh.message, strlen(fresh.message) + 1);
}

void dcp_sized_export(void *theirs, size_t size, const void *ours, size_t our_size) {
  if (!theirs) return;
  if (size == our_size)
    memcpy(theirs, ours, size);
  else
    memset(theirs, 0, size);
}

dcp_status dcp_sized_import(void *ours, size_t our_size, const void *theirs, const char *what,
                            dcp_error *error) {
  if (!theirs) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the %s is NULL", what);
  size_t size;
  memcpy(&size, theirs, sizeof size);
  if (size != our_size)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "the %s has size %zu, and not %zu: set it up as its header says, and compile with the "
                    "headers of DCP %s",
                    what, size, our_size, DCP_VERSION);
  memcpy(ours, theirs, size);
  return DCP_OK;
}
