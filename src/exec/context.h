/* One rank's state for one plan. */
#ifndef DCP_EXEC_CONTEXT_H
#define DCP_EXEC_CONTEXT_H

#include "plan/plan.h"

/* What each rank tells the others before a context's first pass. */
typedef struct dcp_verdict {
  uint64_t hash;
  int32_t pass, status;
  char message[176];
} dcp_verdict;

struct dcp_context {
  dcp_arena arena;
  dcp_plan *plan;
  dcp_backend backend;
  dcp_transport transport; /* `ranks` is 1 if there is none */
  dcp_context_options options;
  void *prepared, *workspace;
  bool is_prepared, agreed;
  dcp_verdict *verdicts;      /* [ranks] */
  dcp_interval *timelines[2]; /* by pass */
  dcp_interval *in_flight;    /* of the launch that is not yet known to have ended */
};

/* Makes the other ranks fail too, with this rank's reason. Returns `status`. */
dcp_status dcp_context_abort(const dcp_transport *transport, dcp_status status, const dcp_error *why);

#endif
