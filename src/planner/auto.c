/* "auto" enters the placements of its search, and then those of all other strategies. */
#include "planner/search/search.h"
#include "planner/strategies.h"
#include "planner/tuning.h"

/* Worth its time at high effort, or if the search saw much of the work only roughly. */
static bool wants_hypergraph(const dcp_sketches *sketches) {
  const dcp_problem *p = sketches->problem;
  const double side = (double)p->options.block_tokens;
  double rough = 0, blocks = 0;
  for (int64_t s = 0; s < p->batch->sequences.count; s++) {
    const dcp_sequence *sequence = &p->batch->sequences.items[s];
    const double across = (double)dcp_ceil_div(sequence->length, p->options.block_tokens);
    const bool is_rough = sketches->of[0][s].work_before != NULL;
    rough += is_rough ? (double)sequence->pairs : 0;
    blocks += across + (is_rough ? across * across / 2 : (double)sequence->pairs / side / side);
  }
  return blocks * p->op.kv_heads <= DCP_TUNING.hypergraph_blocks[p->options.effort] &&
         (p->options.effort == DCP_EFFORT_HIGH ||
          rough > DCP_TUNING.hypergraph_rough_share * (double)p->batch->pairs);
}

static dcp_status enter_all(dcp_contest *c, dcp_sketches *sketches, dcp_placement *placements) {
  /* Those that are most often best come first, so that fewer of the others need pricing. */
  static const dcp_strategy RIVALS[] = {DCP_USP,      DCP_ULYSSES, DCP_HYBRID,    DCP_PACKED,
                                        DCP_DOCUMENT, DCP_ZIGZAG,  DCP_ALLGATHER, DCP_RING};
  int count = 0;
  DCP_TRY(dcp_search(sketches, placements, &count, c->error));
  c->method = "search";
  for (int i = 0; i < count; i++) DCP_TRY(dcp_enter(c, &placements[i], DCP_PIPELINED));
  if (c->problem->devices == 1) return DCP_OK;
  for (int i = 0; i < DCP_COUNT(RIVALS); i++) DCP_TRY(dcp_enter_strategy(c, RIVALS[i]));
  return wants_hypergraph(sketches) ? dcp_enter_strategy(c, DCP_HYPERGRAPH) : DCP_OK;
}

dcp_status dcp_enter_auto(dcp_contest *c) {
  dcp_arena arena = {0};
  dcp_sketches sketches = {.problem = c->problem};
  dcp_placement placements[DCP_MOST_PLACEMENTS] = {0};
  dcp_status status = dcp_sketches_add(&sketches, &arena, c->problem->batch, 1);
  if (status == DCP_OK) status = enter_all(c, &sketches, placements);
  for (int i = 0; i < DCP_MOST_PLACEMENTS; i++) dcp_arena_clear(&placements[i].arena);
  dcp_arena_clear(&arena);
  return status;
}
