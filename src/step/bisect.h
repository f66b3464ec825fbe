/* Divides groups among bins, so that the bins are even and little is repeated. */
#ifndef DCP_STEP_BISECT_H
#define DCP_STEP_BISECT_H

#include "step/groups.h"

typedef struct dcp_bisector {
  const dcp_groups *groups;
  double capacity; /* of a bin, in tokens */
  double evenness; /* 0 to 1: the weight of the busiest bin's work, against that of the total */
  struct dcp_bisection *scratch;
} dcp_bisector;

dcp_status dcp_bisector_init(dcp_bisector *bisector, dcp_arena *arena, const dcp_groups *groups);

/* Side s stands for bins[s] bins. Side 0 gets a multiple of `step` groups, from `min` to `max`. */
typedef struct dcp_sides {
  int64_t bins[2], min, max, step;
} dcp_sides;

/* Moves the members of side 0 to the front and counts them. Members rise, before and in each side after. */
dcp_status dcp_bisect_groups(dcp_bisector *bisector, int32_t *members, int64_t count, dcp_sides sides,
                             int64_t *front);

/* What a bisection minimises, for the loads of one bin of each side. */
double dcp_bisection_cost(const dcp_bisector *bisector, const int64_t bins[2], const dcp_step_load loads[2]);

/* `parts` parts of `pools` bins each. A part gets a multiple of `step` groups, which its bins share equally.
 * With a step of 0, any bin gets any number. */
typedef struct dcp_division {
  int64_t parts, pools, step;
} dcp_division;

/* Bisects again and again. Reorders the members, and sets bin_of[member], counting from `first_bin`. */
dcp_status dcp_divide(dcp_bisector *bisector, int32_t *members, int64_t count, dcp_division division,
                      int64_t first_bin, int32_t *bin_of);

#endif
