/* The MPI transport is a library of its own, so that libdcp loads on a machine without MPI. */
#ifndef DCP_TRANSPORT_MPI_PLUGIN_H
#define DCP_TRANSPORT_MPI_PLUGIN_H

#include <dcp/dcp.h>

#define DCP_MPI_LIBRARY "libdcp_mpi.so"

/* As dcp_transport_mpi_create, with arguments that are already checked. */
typedef dcp_status dcp_mpi_opener(const void *communicator, double timeout, dcp_transport **transport,
                                  dcp_error *error);
DCP_API dcp_mpi_opener dcp_mpi_open;

#endif
