#include "planner/placement.h"

#include "core/sort.h"

static uint64_t tile_sequence(const void *item) {
  return (uint64_t)((const dcp_placed_tile *)item)->sequence;
}

dcp_status dcp_placement_seal(dcp_placement *p, const dcp_problem *problem, dcp_error *error) {
  DCP_TRY(dcp_sort_by(p->tiles.items, p->tiles.count, sizeof *p->tiles.items, tile_sequence));
  return dcp_layout_create(problem->batch, problem->devices, p->spans.items, p->spans.count, &p->layout,
                           error);
}

void dcp_placement_clear(dcp_placement *p) {
  dcp_layout_destroy(p->layout);
  dcp_arena_clear(&p->arena);
  *p = (dcp_placement){0};
}
