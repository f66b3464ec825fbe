/* The prefix tree of a step's rows, and the distinct tokens of any set of them. */
#ifndef DCP_STEP_TREE_H
#define DCP_STEP_TREE_H

#include "core/sort.h"

typedef struct dcp_tree_node {
  int32_t parent;
  int32_t depth;  /* tokens from the root to its end */
  int32_t shared; /* of those, how many dcp_prefixes_create shares among any rows that pass through it */
  int32_t mark;   /* the last set that had a row through it */
} dcp_tree_node;

/* Node r is the leaf of row r, and node `rows` is the root. Other nodes come after their parents. */
typedef struct dcp_tree {
  int32_t rows, count, mark;
  int64_t min_tokens;
  bool is_exact; /* depths are known to the token */
  dcp_tree_node *nodes;
  int32_t *row_at; /* [rows] in depth-first order */
  int32_t *link;   /* [rows] the tokens that row_at[i] shares with row_at[i - 1] */
} dcp_tree;

dcp_status dcp_tree_build(dcp_tree *tree, dcp_arena *arena, const dcp_step_rows *rows);

/* Starts an empty set of rows. */
static inline void dcp_tree_start_set(dcp_tree *tree) { tree->nodes[tree->rows].mark = ++tree->mark; }

/* Adds a row to the set, and returns the node at which it leaves the rows before it. */
static inline int32_t dcp_tree_add(dcp_tree *tree, int32_t row) {
  int32_t at = row;
  for (; tree->nodes[at].mark != tree->mark; at = tree->nodes[at].parent) tree->nodes[at].mark = tree->mark;
  return at;
}

/* What dcp_prefixes_create leaves of the rows, or if depths are not exact an upper bound. */
dcp_status dcp_tree_count(dcp_tree *tree, const int32_t *rows, int64_t count, int64_t *tokens);

#endif
