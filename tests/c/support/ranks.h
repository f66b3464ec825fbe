/* Runs a scenario's two passes on its ranks. */
#ifndef DCP_TESTS_RANKS_H
#define DCP_TESTS_RANKS_H

#include "support/scenario.h"

typedef struct rank rank;

/* Called on the rank's thread just before each pass. It may change the call, or return false to leave. */
typedef bool (*interference)(rank *r, dcp_pass pass);

struct rank {
  scenario *scenario;
  dcp_plan *plan;
  dcp_transport *transport;
  double timeout;
  bool fused_backward; /* on a GPU */
  interference interfere;
  void *note; /* the test's */
  dcp_arena arena;
  dcp_call call;
  dcp_status status;
  dcp_error error;
  /* All that `call` may point into. On a GPU, each has a copy there during the passes. */
  struct memory {
    char *host, *device;
    int64_t bytes;
  } memories[16];
  int memory_count;
  void (*observe)(rank *r, bool is_after); /* called right around each pass, before any wait for a GPU */
};

/* Aligned to 64 bytes, and full of NaN. */
void *rank_memory(rank *r, int64_t bytes);

/* Takes the rank's tokens from the scenario. Outputs start as NaN, and so do the gaps of strided tensors. */
void open_rank(rank *r, scenario *s, dcp_plan *plan, dcp_transport *transport);
/* Sets `status`. */
void run_rank(rank *r);
/* Adds its rows to `out`, unless that is NULL, and checks that the gaps were left alone. */
void close_rank(rank *r, const results *out);

/* The same for all ranks, on the threads transport. A test may change `ranks` between the steps. */
typedef struct team {
  rank ranks[MOST_RANKS];
  dcp_transport *ends[MOST_RANKS];
  int32_t count;
} team;

void open_team(team *t, scenario *s, dcp_plan *plan);
void run_team(team *t);
void close_team(team *t, const results *out);

/* All three, for a run that must succeed. */
results run_plan(scenario *s, dcp_plan *plan);
/* Plans and runs, and gives the error against the dense reference; or -1 if the strategy cannot apply. */
double try_scenario(scenario *s);

#endif
