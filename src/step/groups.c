#include "step/groups.h"

#include <string.h>

void dcp_list_bins(const int32_t *bin_of, int32_t count, int64_t bins, int32_t *first, int32_t *members) {
  memset(first, 0, (size_t)(bins + 1) * sizeof *first);
  for (int32_t i = 0; i < count; i++) first[bin_of[i]]++;
  for (int64_t bin = 0; bin < bins; bin++) first[bin + 1] += first[bin];
  for (int32_t i = count - 1; i >= 0; i--) members[--first[bin_of[i]]] = i;
}

dcp_step_load dcp_groups_load(const dcp_groups *g, const int32_t *members, int64_t count) {
  const dcp_tree_node *nodes = g->tree->nodes;
  dcp_step_load load = {0};
  dcp_tree_start_set(g->tree);
  for (int64_t i = 0; i < count; i++)
    for (int32_t at = g->first_row[members[i]]; at < g->first_row[members[i] + 1]; at++) {
      const int32_t row = g->rows[at], shared = nodes[dcp_tree_add(g->tree, row)].shared;
      load = dcp_step_load_add(
          load, dcp_step_load_sub(dcp_prefix_load(g, nodes[row].depth), dcp_prefix_load(g, shared)));
    }
  return load;
}

/* For each group, the row that shares most with other groups, or -1 if it has no row. */
static dcp_status choose_rows(const dcp_tree *t, dcp_arena *arena, const int32_t *group_of, int32_t count,
                              int32_t *chosen) {
  enum { NONE = 0, SEVERAL = -1 };
  int32_t *only_group,
      *reach; /* by node: 1 + its only group; the depth to which several groups pass through it */
  DCP_TRY(DCP_NEW(arena, only_group, t->count));
  DCP_TRY(DCP_NEW(arena, reach, t->count));
  for (int32_t row = 0; row < t->rows; row++)
    for (int32_t at = row; only_group[at] != SEVERAL && only_group[at] != group_of[row] + 1;
         at = t->nodes[at].parent)
      only_group[at] = only_group[at] == NONE ? group_of[row] + 1 : SEVERAL;
  for (int32_t node = t->rows + 1; node < t->count; node++)
    reach[node] = only_group[node] == SEVERAL ? t->nodes[node].shared : reach[t->nodes[node].parent];
  for (int32_t group = 0; group < count; group++) chosen[group] = -1;
  for (int32_t row = 0; row < t->rows; row++) {
    int32_t *best = &chosen[group_of[row]];
    reach[row] = reach[t->nodes[row].parent];
    if (*best < 0 || reach[row] > reach[*best]) *best = row;
  }
  return DCP_OK;
}

/* Numbers the groups as their chosen rows lie in the tree, and rewrites `group_of` with those numbers. */
static dcp_status order_groups(dcp_groups *g, dcp_arena *arena, int32_t *group_of) {
  const dcp_tree *t = g->tree;
  int32_t *chosen, *number, count = 0;
  DCP_TRY(DCP_NEW(arena, chosen, g->count));
  DCP_TRY(DCP_NEW(arena, number, g->count));
  DCP_TRY(choose_rows(t, arena, group_of, g->count, chosen));
  for (int32_t at = 0, link = 0; at < t->rows; at++) {
    const int32_t row = t->row_at[at];
    link = (int32_t)dcp_min(link, t->link[at]);
    if (chosen[group_of[row]] != row) continue;
    g->id[count] = group_of[row];
    g->links[count++] = link;
    link = INT32_MAX;
  }
  for (int32_t id = 0; id < g->count; id++)
    if (chosen[id] < 0) g->id[count++] = id;
  for (int32_t group = 0; group < g->count; group++) number[g->id[group]] = group;
  for (int32_t row = 0; row < t->rows; row++) group_of[row] = number[group_of[row]];
  return DCP_OK;
}

dcp_status dcp_groups_build(dcp_groups *g, dcp_arena *arena, dcp_tree *tree, const int64_t *group_of,
                            int64_t count, double pair_cost) {
  *g = (dcp_groups){tree, pair_cost, (int32_t)count};
  const int levels = 32 - __builtin_clz((unsigned)count | 1);
  int32_t *groups, *all;
  DCP_TRY(DCP_NEW(arena, groups, tree->rows));
  DCP_TRY(DCP_NEW(arena, all, count));
  DCP_TRY(DCP_NEW(arena, g->id, count));
  DCP_TRY(DCP_NEW(arena, g->first_row, count + 1));
  DCP_TRY(DCP_NEW(arena, g->rows, tree->rows));
  DCP_TRY(DCP_NEW(arena, g->loads, count));
  DCP_TRY(DCP_NEW(arena, g->links, levels * count));
  for (int32_t row = 0; row < tree->rows; row++) groups[row] = group_of ? (int32_t)group_of[row] : row;
  DCP_TRY(order_groups(g, arena, groups));
  dcp_list_bins(groups, tree->rows, count, g->first_row, g->rows);
  for (int level = 1; level < levels; level++) {
    int32_t *links = g->links + level * count;
    for (int64_t i = 0, half = INT64_C(1) << (level - 1); i + 2 * half <= count; i++)
      links[i] = (int32_t)dcp_min(links[i - count], links[i - count + half]);
  }
  for (int32_t group = 0; group < count; group++) {
    all[group] = group;
    g->loads[group] = dcp_groups_load(g, &group, 1);
    g->largest_tokens = dcp_fmax(g->largest_tokens, g->loads[group].tokens);
    g->largest_work = dcp_fmax(g->largest_work, g->loads[group].work);
  }
  g->total = dcp_groups_load(g, all, count);
  return DCP_OK;
}
