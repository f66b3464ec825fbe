#include "planner/strategies.h"

#include "core/names.h"
#include <assert.h>

static const char *const NAMES[DCP_STRATEGIES + 1] = {"auto",    "hypergraph", "ring",      "zigzag",
                                                      "ulysses", "usp",        "allgather", "hybrid",
                                                      "packed",  "document",   NULL};

const char *dcp_strategy_name(int32_t index) {
  return index >= 0 && index < DCP_STRATEGIES ? NAMES[index] : NULL;
}

dcp_status dcp_find_strategy(const dcp_problem *p, dcp_strategy *strategy, dcp_error *error) {
  const int index = dcp_find_name(NAMES, p->options.strategy, strlen(p->options.strategy), "strategy", error);
  if (index < 0) return DCP_ERR_ARGUMENT;
  *strategy = (dcp_strategy)index;
  return DCP_OK;
}

dcp_status dcp_enter_strategy(dcp_contest *c, dcp_strategy strategy) {
  assert(strategy != DCP_AUTO);
  c->method = NAMES[strategy];
  switch (strategy) {
  case DCP_HYPERGRAPH: return dcp_enter_hypergraph(c);
  case DCP_HYBRID: return dcp_enter_hybrid(c);
  case DCP_PACKED: return dcp_enter_packed(c);
  case DCP_DOCUMENT: return dcp_enter_document(c);
  default: return dcp_enter_static(c, strategy);
  }
}
