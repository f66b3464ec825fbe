/* Keys are chained, so two rows' common prefix is found by bisection. As in quicksort, a random row of a set
 * is compared with the others, which gives the nodes on its path and a smaller set for each branch off it. */
#include "step/tree.h"

#include "core/random.h"

/* The rows order[first, end) pass through `node`, which is `blocks` deep. */
typedef struct row_set {
  int64_t first, end, blocks;
  int32_t node;
} row_set;

typedef struct builder {
  dcp_arena arena;
  dcp_tree *tree;
  const dcp_step_rows *rows;
  const int64_t **keys; /* of each row */
  int32_t *blocks;      /* of each row */
  dcp_keyed *order;
  DCP_LIST(row_set) stack;
} builder;

/* A sort key has the blocks in common with the pivot, above a few bits of the next key. Those are 0 if the
 * row ends there. Branches whose bits are equal by chance are told apart in the next round. */
enum { BRANCH_BITS = 24 };

/* The first index in [low, high) at which the keys differ, or `high`. Often it is `hint`, or `high`. */
static int64_t first_difference(const int64_t *a, const int64_t *b, int64_t low, int64_t high, int64_t hint) {
  const int64_t guesses[] = {hint, hint - 1, high - 1};
  for (int64_t i = 0; low < high; i++) {
    const int64_t at = i < DCP_COUNT(guesses) ? guesses[i] : (low + high) / 2;
    if (at < low || at >= high) continue;
    if (a[at] == b[at])
      low = at + 1;
    else
      high = at;
  }
  return low;
}

/* dcp_prefixes_create shares no run of fewer than `min_tokens`, and rows may part anywhere in the block after
 * the parent's last. So a node that close to its parent may lose its last few tokens. */
static int32_t add_node(builder *b, int32_t parent, int64_t depth) {
  dcp_tree *t = b->tree;
  const dcp_tree_node *above = &t->nodes[parent];
  const bool is_close = depth - (above->depth + b->rows->block_tokens - 1) < t->min_tokens;
  const int64_t shared = dcp_max(above->shared, is_close ? depth - (t->min_tokens - 1) : depth);
  t->nodes[t->count] = (dcp_tree_node){parent, (int32_t)depth, (int32_t)shared};
  return t->count++;
}

static dcp_status branch(builder *b, row_set set) {
  dcp_keyed *rows = b->order + set.first;
  const int64_t others = set.end - set.first - 1;
  const int64_t chosen = (int64_t)(dcp_mix((uint64_t)(set.first + set.end)) % (uint64_t)(others + 1));
  const int64_t pivot = rows[chosen].index;
  rows[chosen] = rows[others];
  for (int64_t i = 0, common = set.blocks; i < others; i++) {
    const int64_t row = rows[i].index, blocks = b->blocks[row];
    common =
        first_difference(b->keys[pivot], b->keys[row], set.blocks, dcp_min(blocks, b->blocks[pivot]), common);
    const uint64_t next = common < blocks ? (uint64_t)b->keys[row][common] >> (64 - BRANCH_BITS) | 1 : 0;
    rows[i].key = (uint64_t)common << BRANCH_BITS | next;
  }
  DCP_TRY(dcp_sort(rows, others));
  for (int64_t first = 0, end = 1; first < others; first = end++) {
    const int64_t common = (int64_t)(rows[first].key >> BRANCH_BITS);
    if (common > set.blocks) {
      set.node = add_node(b, set.node, dcp_min(common * b->rows->block_tokens, b->rows->lengths[pivot]));
      set.blocks = common;
    }
    while (rows[first].key & 1 && end < others && rows[end].key == rows[first].key) end++;
    if (end - first == 1)
      b->tree->nodes[rows[first].index].parent = set.node;
    else
      DCP_TRY(DCP_PUSH(&b->arena, b->stack, (row_set){set.first + first, set.first + end, common, set.node}));
  }
  b->tree->nodes[pivot].parent = set.node;
  return DCP_OK;
}

static dcp_status add_branches(builder *b) {
  const dcp_step_rows *r = b->rows;
  DCP_TRY(DCP_NEW(&b->arena, b->order, r->count));
  DCP_TRY(DCP_NEW(&b->arena, b->blocks, r->count));
  DCP_TRY(DCP_NEW(&b->arena, b->keys, r->count));
  for (int64_t row = 0, first = 0; row < r->count; first += b->blocks[row++]) {
    b->order[row].index = row;
    b->keys[row] = r->keys + first;
    b->blocks[row] = (int32_t)dcp_ceil_div(r->lengths[row], r->block_tokens);
  }
  DCP_TRY(DCP_PUSH(&b->arena, b->stack, (row_set){.end = r->count, .node = b->tree->rows}));
  while (b->stack.count > 0) DCP_TRY(branch(b, b->stack.items[--b->stack.count]));
  return DCP_OK;
}

/* Under each node come its leaves and then its subtrees, both by their first rows. So an agent's turns run
 * from short to long, and the order does not depend on the keys' values. */
static dcp_status order_rows(dcp_tree *t, dcp_arena *scratch) {
  struct {
    int32_t leaves, rows, first_row, start, next_leaf, next_subtree;
  } * under;
  dcp_keyed *inner;
  DCP_TRY(DCP_NEW(scratch, under, t->count));
  DCP_TRY(DCP_NEW(scratch, inner, t->count - t->rows));
  for (int32_t row = 0; row < t->rows; row++) {
    under[t->nodes[row].parent].leaves++;
    under[t->nodes[row].parent].rows++;
    for (int32_t at = t->nodes[row].parent; !under[at].first_row; at = t->nodes[at].parent)
      under[at].first_row = row + 1;
  }
  for (int32_t node = t->count - 1; node > t->rows; node--) {
    under[t->nodes[node].parent].rows += under[node].rows;
    inner[node - t->rows - 1] = (dcp_keyed){(uint64_t)under[node].first_row, node};
  }
  DCP_TRY(dcp_sort(inner, t->count - t->rows - 1));
  under[t->rows].next_subtree = under[t->rows].leaves;
  for (int32_t i = 0; i < t->count - t->rows - 1; i++) {
    const int64_t node = inner[i].index, parent = t->nodes[node].parent;
    const int32_t start = under[node].start = under[node].next_leaf = under[parent].next_subtree;
    under[node].next_subtree = start + under[node].leaves;
    under[parent].next_subtree += under[node].rows;
    if (start > under[parent].start) t->link[start] = t->nodes[parent].shared;
  }
  for (int32_t row = 0; row < t->rows; row++) {
    const int32_t parent = t->nodes[row].parent, at = under[parent].next_leaf++;
    t->row_at[at] = row;
    if (at > under[parent].start) t->link[at] = t->nodes[parent].shared;
  }
  return DCP_OK;
}

dcp_status dcp_tree_build(dcp_tree *tree, dcp_arena *arena, const dcp_step_rows *rows) {
  const int32_t n = (int32_t)rows->count;
  *tree = (dcp_tree){n, n + 1, .min_tokens = rows->min_tokens, .is_exact = rows->block_tokens == 1};
  DCP_TRY(DCP_NEW(arena, tree->nodes, 2 * n + 1));
  DCP_TRY(DCP_NEW(arena, tree->row_at, n));
  DCP_TRY(DCP_NEW(arena, tree->link, n));
  for (int32_t row = 0; row < n; row++)
    tree->nodes[row] = (dcp_tree_node){n, (int32_t)rows->lengths[row], (int32_t)rows->lengths[row]};
  tree->nodes[n].parent = n;
  builder b = {.tree = tree, .rows = rows};
  dcp_status status = rows->keys && n > 0 ? add_branches(&b) : DCP_OK;
  if (status == DCP_OK) status = order_rows(tree, &b.arena);
  dcp_arena_clear(&b.arena);
  return status;
}

/* `forks` has the node at which each row left the others. Follows the rule of dcp_prefixes_create from the
 * root down: a fork too close to the last shared token shares no more. Marks hold 1 + the shared tokens,
 * negated. */
static dcp_status count_shared(dcp_tree *t, dcp_keyed *forks, int64_t count, int64_t *shared) {
  DCP_TRY(dcp_sort(forks, count));
  t->nodes[t->rows].mark = -1;
  for (int64_t i = 0; i < count; i++) {
    dcp_tree_node *fork = &t->nodes[forks[i].key];
    const dcp_tree_node *above = fork;
    while (above->mark >= 0) above = &t->nodes[above->parent];
    const int32_t before = -1 - above->mark;
    fork->mark = -1 - (fork->depth - before >= t->min_tokens ? fork->depth : before);
    *shared += -1 - fork->mark;
  }
  return DCP_OK;
}

dcp_status dcp_tree_count(dcp_tree *tree, const int32_t *rows, int64_t count, int64_t *tokens) {
  dcp_arena arena = {0};
  dcp_keyed *forks;
  DCP_TRY(DCP_NEW(&arena, forks, count));
  int64_t all = 0, shared = 0;
  dcp_tree_start_set(tree);
  for (int64_t i = 0; i < count; i++) {
    forks[i].key = (uint64_t)dcp_tree_add(tree, rows[i]);
    all += tree->nodes[rows[i]].depth;
    if (!tree->is_exact) shared += tree->nodes[forks[i].key].shared;
  }
  const dcp_status status = tree->is_exact ? count_shared(tree, forks, count, &shared) : DCP_OK;
  dcp_arena_clear(&arena);
  *tokens = all - shared;
  return status;
}
