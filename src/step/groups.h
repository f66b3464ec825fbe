/* A step's groups, numbered so that those which begin alike are neighbours, and sets of them. */
#ifndef DCP_STEP_GROUPS_H
#define DCP_STEP_GROUPS_H

#include "step/tree.h"

/* Work is tokens plus the price of their query-key pairs. */
typedef struct dcp_step_load {
  double tokens, work;
} dcp_step_load;

static inline dcp_step_load dcp_step_load_add(dcp_step_load a, dcp_step_load b) {
  return (dcp_step_load){a.tokens + b.tokens, a.work + b.work};
}
static inline dcp_step_load dcp_step_load_sub(dcp_step_load a, dcp_step_load b) {
  return (dcp_step_load){a.tokens - b.tokens, a.work - b.work};
}

typedef struct dcp_groups {
  dcp_tree *tree;
  double pair_cost;
  int32_t count;
  int32_t *id;        /* [count] the caller's number of each */
  int32_t *first_row; /* [count + 1] into `rows` */
  int32_t *rows;
  dcp_step_load *loads; /* [count] of each by itself */
  int32_t *links; /* [level][count]: the least that neighbours share, over 2^level of them from each on */
  dcp_step_load total; /* of all together */
  double largest_tokens, largest_work;
} dcp_groups;

/* `group_of` may be NULL, for a group for each row. */
dcp_status dcp_groups_build(dcp_groups *groups, dcp_arena *arena, dcp_tree *tree, const int64_t *group_of,
                            int64_t count, double pair_cost);

/* Of the first `tokens` of a row. */
static inline dcp_step_load dcp_prefix_load(const dcp_groups *g, double tokens) {
  return (dcp_step_load){tokens, tokens + g->pair_cost * tokens * (tokens + 1) / 2};
}

/* The tokens that groups a < b share at least. It looks at one row of each. */
static inline int32_t dcp_groups_link(const dcp_groups *g, int32_t a, int32_t b) {
  const int level = 31 - __builtin_clz((unsigned)(b - a));
  const int32_t *links = g->links + (int64_t)level * g->count;
  return (int32_t)dcp_min(links[a + 1], links[b + 1 - (1 << level)]);
}

/* Of the groups together, with each prefix once. */
dcp_step_load dcp_groups_load(const dcp_groups *groups, const int32_t *members, int64_t count);

/* Lists the members of each bin: bin i has members[first[i], first[i + 1]), rising. */
void dcp_list_bins(const int32_t *bin_of, int32_t count, int64_t bins, int32_t *first, int32_t *members);

#endif
