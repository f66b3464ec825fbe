/* Reporting errors, and reading structs that carry their size. */
#ifndef DCP_CORE_STATUS_H
#define DCP_CORE_STATUS_H

#include <dcp/dcp.h>
#include <inttypes.h>
#include <stdbool.h>

/* Returns from the caller if `call` fails. For functions whose memory belongs to an arena. */
#define DCP_TRY(call)                                                                                        \
  do {                                                                                                       \
    const dcp_status try_status = (call);                                                                    \
    if (try_status != DCP_OK) return try_status;                                                             \
  } while (0)

void dcp_explain(dcp_error *error, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Writes the message and evaluates to `status`. */
#define DCP_FAIL(error, status, ...) (dcp_explain(error, __VA_ARGS__), (status))

/* Inner code returns DCP_ERR_MEMORY without a message. Public functions add it with this. */
static inline dcp_status dcp_finish(dcp_status status, dcp_error *error) {
  if (status == DCP_ERR_MEMORY) dcp_explain(error, "out of memory");
  return status;
}

/* Copies a struct of ours to the caller's. One of another size is zeroed, so that its first use is an error.
 */
void dcp_sized_export(void *theirs, size_t size, const void *ours, size_t our_size);

/* Copies the caller's struct, which must have the size of ours. `what` names it in errors. */
dcp_status dcp_sized_import(void *ours, size_t our_size, const void *theirs, const char *what,
                            dcp_error *error);

static inline int64_t dcp_min(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t dcp_max(int64_t a, int64_t b) { return a > b ? a : b; }
static inline int64_t dcp_clamp(int64_t x, int64_t lo, int64_t hi) { return dcp_min(dcp_max(x, lo), hi); }
static inline int64_t dcp_ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
static inline int64_t dcp_round_up(int64_t a, int64_t b) { return dcp_ceil_div(a, b) * b; }
static inline double dcp_fmin(double a, double b) { return a < b ? a : b; }
static inline double dcp_fmax(double a, double b) { return a > b ? a : b; }

#define DCP_COUNT(array) ((int64_t)(sizeof(array) / sizeof((array)[0])))

#endif
