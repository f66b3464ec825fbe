#ifndef DCP_PLANNER_TUNING_H
#define DCP_PLANNER_TUNING_H
#include <stdint.h>
static const struct {
  int64_t scratch_per_own_sums, harmless_scratch;
  double least_local_launches, gateway_share, relay_parts, part_slack, least_part_edges, least_part_latency,
      least_part_scratch, max_rounds_for_time, scratch_per_round, rounds_step;
  int64_t rounds_tried, part_budget, parts_per_round[2], routes_for_two_orders, routing_budget[3], long_ring;
  double hybrid_grains[3], estimate_trust, hypergraph_blocks[3], hypergraph_rough_share;
} DCP_TUNING = {8,
                256 << 20,
                2,
                0.75,
                2,
                0.125,
                8,
                0.125,
                1.0 / 64,
                24,
                12,
                1.4,
                16,
                2048,
                {2, 6},
                5000,
                {0, 2000, 200000},
                8,
                {1, 0.5, 0.25},
                0.8,
                {0, 5e3, 5e4},
                0.25};
#endif
