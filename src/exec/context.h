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
  int32_t device;
  bool is_local; /* the caller moves the messages */
  bool is_prepared, agreed;
  dcp_verdict *verdicts;      /* [ranks] */
  dcp_interval *timelines[2]; /* by pass */
  dcp_interval *in_flight;    /* of the launch that is not yet known to have ended */
  /* If a GPU's messages go by way of the host: the group in flight, with offsets into `memory`. */
  struct {
    char *memory;
    dcp_message *messages;
    const dcp_message *originals;
    int64_t count;
  } staged;
};

/* Makes the other ranks fail too, with this rank's reason. Returns `status`. */
dcp_status dcp_context_abort(const dcp_transport *transport, dcp_status status, const dcp_error *why);

/* transfers.c: the launch and wait instructions, and waiting for a GPU. */
dcp_status dcp_transfers_reserve(dcp_context *c, const dcp_program *programs, dcp_error *error);
dcp_status dcp_transfers_launch(dcp_context *c, const dcp_frame *frame, const dcp_instruction *launch,
                                dcp_error *error);
dcp_status dcp_transfers_wait(dcp_context *c, const dcp_frame *frame, dcp_error *error);
/* `context` is a dcp_context. */
dcp_status dcp_transfers_poll(void *context, dcp_error *error);
dcp_status dcp_await_stream(dcp_context *c, void *stream, dcp_error *error);

#endif
