/* The step planner's constants. None was fitted: they are round values, checked with bench/steps.py. */
#ifndef DCP_STEP_TUNING_H
#define DCP_STEP_TUNING_H

/* ---- The cost of a plan ---- */

#define STEP_EVENNESS 0.5          /* the weight of a pass's busiest pool, against that of its total work */
#define STEP_ONE_POOL_EVENNESS 0.1 /* the same in a bisection, where no pool waits for another */
#define STEP_PASS_COST 0.03        /* of a pass by itself, as a share of a full one */
#define STEP_POOL_COST 0.03        /* of each doubling of the pools, as a share of the step */
#define STEP_MOVE_COST 0.01        /* of moving groups from their ranks, as a share of the step */
#define STEP_OVERFLOW_COST 1e6     /* of a token past the budget, during the search */
enum { STEP_SMALL_POOL = 8, STEP_LARGE_POOL = 64 };

/* ---- Effort ---- */

/* A bisection tries no cut if it is this close to even, and smaller subtrees only if it is this far. */
#define STEP_CLOSE 0.01
#define STEP_FAR 0.04
enum {
  STEP_FEW_RUNS = 12,    /* up to so many, every exchange of two runs is tried */
  STEP_IGNORED_BITS = 8, /* of a float, when runs are sorted by size */
  STEP_EFFORT = 16384,   /* over the groups: the optional trials of pass counts, and rounds of refinement */
  STEP_MAX_TRIALS = 12,
  STEP_MAX_ROUNDS = 12
};

#endif
