/* Loads the MPI transport from the folder of this library. */
#include "core/status.h"
#include "transport/mpi/plugin.h"
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

dcp_status dcp_transport_mpi_create(const void *communicator, double timeout, dcp_transport **transport,
                                    dcp_error *error) {
  static const char anchor = 0;
  if (!transport || !(timeout > 0))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "the place for the transport is NULL, or the time-out (%g) is not above 0", timeout);
  Dl_info self;
  const char *slash = dladdr(&anchor, &self) && self.dli_fname ? strrchr(self.dli_fname, '/') : NULL;
  char path[4096];
  snprintf(path, sizeof path, "%.*s%s", slash ? (int)(slash + 1 - self.dli_fname) : 0,
           slash ? self.dli_fname : "", DCP_MPI_LIBRARY);
  /* It stays loaded: MPI cannot start twice. Its own plug-ins need its symbols to be global. */
  void *library = dlopen(path, RTLD_NOW | RTLD_GLOBAL | RTLD_NODELETE);
  void *symbol = library ? dlsym(library, "dcp_mpi_open") : NULL;
  if (!symbol)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED, "MPI is not available: install it and build DCP again (%s)",
                    dlerror());
  dcp_mpi_opener *open_mpi;
  memcpy(&open_mpi, &symbol, sizeof symbol);
  return open_mpi(communicator, timeout, transport, error);
}
