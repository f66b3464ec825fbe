/* Transports: how rows travel. Part of <dcp/dcp.h>.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_TRANSPORT_H
#define DCP_TRANSPORT_H

#include "program.h"

#ifdef __cplusplus
extern "C" {
#endif

/* One rank's end of a transport, used by one thread at a time. `timeout` is in seconds. */
typedef struct dcp_transport {
  size_t size;
  void *self;
  const char *name;
  int32_t rank, ranks;
  const int32_t *nodes; /* [ranks] labels for dcp_cluster, or NULL if not known */
  /* Before a pass: takes the memory for groups of up to `messages`, of `bytes` in all. */
  dcp_status (*reserve)(void *self, int64_t messages, int64_t bytes, dcp_error *error);
  /* Starts a group of messages at offsets from `base`, after what `stream` holds. One group is in flight
   * at a time, with at most one send and one receive per peer; messages between two ranks match in order.
   * Both sides give the same `label`, which a transport may check. */
  dcp_status (*launch)(void *self, void *stream, void *base, const dcp_message *messages, int64_t count,
                       uint64_t label, dcp_error *error);
  /* Orders what follows on `stream` after the group. */
  dcp_status (*wait)(void *self, void *stream, double timeout, dcp_error *error);
  /* Moves the group along without blocking. Sets `*done` if it is known to have ended. NULL if
   * messages move by themselves. */
  dcp_status (*progress)(void *self, int32_t *done, dcp_error *error);
  /* On the host, by all ranks: all[r] becomes rank r's `mine`, of `bytes` bytes. */
  dcp_status (*allgather)(void *self, const void *mine, void *all, int64_t bytes, double timeout,
                          dcp_error *error);
  /* Gives up the group in flight, and makes every rank's calls fail from now on with `reason`. */
  void (*abort)(void *self, const char *reason);
  void (*destroy)(void *self);
  /* Not 0 if it takes a GPU's memory. Otherwise a GPU's messages go by way of the host's, and the host waits
   * for the GPU in each round. */
  int64_t takes_device_memory;
} dcp_transport;

/* Fills transports[0..ranks) with ends that talk within this process, each for a thread of its own. */
DCP_API dcp_status dcp_transport_threads_create(int32_t ranks, dcp_transport **transports, dcp_error *error);

/* All ranks of the communicator call this. `communicator` points to an MPI_Comm, which is duplicated.
 * With NULL it is MPI_COMM_WORLD; MPI is then started if need be, and ended with the transport.
 * DCP_ERR_UNSUPPORTED if the library was built without MPI. */
DCP_API dcp_status dcp_transport_mpi_create(const void *communicator, double timeout,
                                            dcp_transport **transport, dcp_error *error);

/* All ranks of `host` call this, each with a GPU of its own, and later destroy it side by side. Rows travel
 * over NCCL, while `host` carries what the hosts have to say, and must outlive it. A thread watches the
 * transfers: after an error, or if none ends within the time-out, it aborts them, and the rank's next call
 * fails. DCP_ERR_UNSUPPORTED if the library was built without NCCL. */
DCP_API dcp_status dcp_transport_nccl_create(dcp_transport *host, int32_t gpu, double timeout,
                                             dcp_transport **transport, dcp_error *error);
DCP_API void dcp_transport_destroy(dcp_transport *transport);

#ifdef __cplusplus
}
#endif

#endif
