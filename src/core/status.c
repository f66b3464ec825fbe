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
  if (!theirs || size < sizeof size) return;
  memset(theirs, 0, size);
  memcpy(theirs, ours, size < our_size ? size : our_size);
  memcpy(theirs, &size, sizeof size);
}

dcp_status dcp_sized_import(void *ours, size_t our_size, const void *theirs, const char *what,
                            dcp_error *error) {
  enum { LARGEST_STRUCT = 4096 };
  if (!theirs) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the %s is NULL", what);
  size_t size;
  memcpy(&size, theirs, sizeof size);
  if (size <= sizeof size || size > LARGEST_STRUCT || size % sizeof size != 0)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the %s has size %zu: set it up with %s_init", what, size, what);
  for (size_t i = our_size; i < size; i++)
    if (((const unsigned char *)theirs)[i])
      return DCP_FAIL(error, DCP_ERR_UNSUPPORTED, "the %s sets a field that DCP %s does not have", what,
                      DCP_VERSION);
  memcpy(ours, theirs, size < our_size ? size : our_size);
  memcpy(ours, &our_size, sizeof our_size);
  return DCP_OK;
}
