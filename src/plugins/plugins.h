/* MPI, CUDA and NCCL are each in a library of their own, so that libdcp loads on a machine without them.
 * These are what those libraries export: the public functions, with arguments that are already checked. */
#ifndef DCP_PLUGINS_PLUGINS_H
#define DCP_PLUGINS_PLUGINS_H

#include <dcp/dcp.h>

DCP_API dcp_status dcp_mpi_open(const void *communicator, double timeout, dcp_transport **transport,
                                dcp_error *error);
DCP_API dcp_status dcp_cuda_open(int32_t gpu, const dcp_cuda_options *options, dcp_backend **backend,
                                 dcp_error *error);
DCP_API dcp_status dcp_cuda_count(int32_t *count, dcp_error *error);
DCP_API dcp_status dcp_nccl_open(const dcp_transport *host, int32_t gpu, double timeout,
                                 dcp_transport **transport, dcp_error *error);

#endif
