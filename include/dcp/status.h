/* Status codes and limits. Part of <dcp/dcp.h>.
 *
 * SPDX-License-Identifier: Apache-2.0 */
#ifndef DCP_STATUS_H
#define DCP_STATUS_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define DCP_API __attribute__((visibility("default")))

typedef enum dcp_status {
  DCP_OK = 0,
  DCP_ERR_ARGUMENT = 1,    /* a value is wrong */
  DCP_ERR_LIMIT = 2,       /* a size is past a limit of the library or of the options */
  DCP_ERR_UNSUPPORTED = 3, /* the strategy, back end or transport cannot do this */
  DCP_ERR_MEMORY = 4,
  DCP_ERR_PLAN = 5,    /* a plan is damaged, or ranks hold different plans */
  DCP_ERR_PEER = 6,    /* another rank, or the link to it, failed */
  DCP_ERR_TIMEOUT = 7, /* another rank did not answer in time */
  DCP_ERR_SYSTEM = 8
} dcp_status;

typedef struct dcp_error {
  char message[512];
} dcp_error;

/* The library's version, as "major.minor.patch". */
DCP_API const char *dcp_version(void);

#define DCP_MAX_TOKENS (INT64_C(1) << 26)    /* in one batch */
#define DCP_MAX_SEQUENCES (INT64_C(1) << 21) /* in one batch */
#define DCP_MAX_SLICES (INT64_C(1) << 22)    /* in one batch */
#define DCP_MAX_TILES (INT64_C(1) << 23)     /* of one device */
#define DCP_MAX_TRANSFERS (INT64_C(1) << 24) /* of rows between two devices, in one plan */
#define DCP_MAX_DEVICES 16384
#define DCP_MAX_HEADS 1024
#define DCP_MAX_HEAD_DIM 512
#define DCP_MAX_THREADS 1024
#define DCP_MAX_MASKS 8 /* that share one layout */

#ifdef __cplusplus
}
#endif

#endif
