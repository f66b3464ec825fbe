/* Loads the optional parts from the folder of this library. */
#include "plugins/plugins.h"

#include "core/status.h"
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

typedef struct plugin {
  const char *name, *file;
  int flags;
} plugin;

/* MPI's own plug-ins need its symbols to be global. */
static const plugin MPI = {"MPI", "libdcp_mpi.so", RTLD_GLOBAL},
                    CUDA = {"CUDA", "libdcp_cuda.so", RTLD_LOCAL},
                    NCCL = {"NCCL", "libdcp_nccl.so", RTLD_LOCAL};

/* `function` points to a pointer to a function. The library stays loaded: none of these can start twice. */
static dcp_status find(const plugin *p, const char *name, void *function, dcp_error *error) {
  Dl_info self;
  const char *slash = dladdr(p, &self) && self.dli_fname ? strrchr(self.dli_fname, '/') : NULL;
  char path[4096];
  snprintf(path, sizeof path, "%.*s%s", slash ? (int)(slash + 1 - self.dli_fname) : 0,
           slash ? self.dli_fname : "", p->file);
  void *library = dlopen(path, RTLD_NOW | RTLD_NODELETE | p->flags);
  void *symbol = library ? dlsym(library, name) : NULL;
  if (!symbol)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED, "%s is not available: install it and build DCP again (%s)",
                    p->name, dlerror());
  memcpy(function, &symbol, sizeof symbol);
  return DCP_OK;
}

static dcp_status check_transport(dcp_transport **transport, double timeout, dcp_error *error) {
  if (transport && timeout > 0) return DCP_OK;
  return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                  "the place for the transport is NULL, or the time-out (%g) is not above 0", timeout);
}

dcp_status dcp_transport_mpi_create(const void *communicator, double timeout, dcp_transport **transport,
                                    dcp_error *error) {
  __typeof__(&dcp_mpi_open) create;
  DCP_TRY(check_transport(transport, timeout, error));
  DCP_TRY(find(&MPI, "dcp_mpi_open", &create, error));
  return create(communicator, timeout, transport, error);
}

dcp_status dcp_transport_nccl_create(dcp_transport *host, int32_t gpu, double timeout,
                                     dcp_transport **transport, dcp_error *error) {
  __typeof__(&dcp_nccl_open) create;
  dcp_transport table = {0};
  DCP_TRY(dcp_sized_import(&table, sizeof table, host, "dcp_transport", error));
  if (!table.allgather || !table.abort)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the host transport lacks a function");
  dcp_error why;
  dcp_status status = check_transport(transport, timeout, &why);
  if (status == DCP_OK) status = find(&NCCL, "dcp_nccl_open", &create, &why);
  if (status == DCP_OK) status = create(&table, gpu, timeout, transport, &why);
  if (status == DCP_OK) return DCP_OK;
  table.abort(table.self, why.message);
  return DCP_FAIL(error, status, "%s", why.message);
}

static const dcp_cuda_options CUDA_DEFAULTS = {sizeof CUDA_DEFAULTS};

void dcp_cuda_options_init(dcp_cuda_options *options, size_t size) {
  dcp_sized_export(options, size, &CUDA_DEFAULTS, sizeof CUDA_DEFAULTS);
}

dcp_status dcp_backend_cuda_create_with(int32_t gpu, const dcp_cuda_options *options, dcp_backend **backend,
                                        dcp_error *error) {
  __typeof__(&dcp_cuda_open) create;
  dcp_cuda_options own = CUDA_DEFAULTS;
  if (!backend) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the back end is NULL");
  if (options) DCP_TRY(dcp_sized_import(&own, sizeof own, options, "dcp_cuda_options", error));
  if (!own.allocate != !own.deallocate)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "dcp_cuda_options needs both allocate and deallocate, or neither");
  DCP_TRY(find(&CUDA, "dcp_cuda_open", &create, error));
  return create(gpu, &own, backend, error);
}

dcp_status dcp_backend_cuda_create(int32_t gpu, dcp_backend **backend, dcp_error *error) {
  return dcp_backend_cuda_create_with(gpu, NULL, backend, error);
}

dcp_status dcp_cuda_gpus(int32_t *count, dcp_error *error) {
  __typeof__(&dcp_cuda_count) count_gpus;
  if (!count) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the count is NULL");
  *count = 0;
  DCP_TRY(find(&CUDA, "dcp_cuda_count", &count_gpus, error));
  return count_gpus(count, error);
}
