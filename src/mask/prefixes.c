/* A compressed trie over rows of tokens. Rows that are equal so far form a group. It advances while their
 * keys agree, and then splits by the next key. Each token is compared once, and each split sorts its group.
 */
#include "core/sort.h"
#include "mask/batch.h"
#include <stdlib.h>

struct dcp_prefixes {
  dcp_arena arena;
  DCP_LIST(dcp_segment) segments;
  DCP_LIST(int64_t) offsets; /* of each segment in the merged batch */
  int64_t *indices;          /* [tokens] */
  int64_t tokens, merged_tokens;
};

/* Rows order[first, end) agree up to `depth`. Their tokens before `start` are in `parent` and its ancestors.
 */
typedef struct group {
  int64_t first, end, depth, start, parent, first_row;
} group;

typedef struct trie_builder {
  dcp_arena arena;
  dcp_prefixes *result;
  const int64_t *keys, *lengths;
  int64_t min_tokens;
  int64_t *row_offsets; /* into `keys` */
  dcp_keyed *order;     /* the index is a row; within a group, rows rise */
  DCP_LIST(group) stack;
} trie_builder;

static const int64_t *keys_of(const trie_builder *b, int64_t row) { return b->keys + b->row_offsets[row]; }

/* The first depth at which a row of the group ends or differs. */
static int64_t common_depth(const trie_builder *b, const group *g) {
  if (g->end - g->first == 1) return b->lengths[g->first_row];
  for (int64_t depth = g->depth;; depth++)
    for (int64_t i = g->first; i < g->end; i++) {
      const int64_t row = b->order[i].index;
      if (depth == b->lengths[row] || keys_of(b, row)[depth] != keys_of(b, g->first_row)[depth]) return depth;
    }
}

/* Gives the group's tokens from its start to `end` a segment, which becomes its parent. */
static dcp_status add_segment(trie_builder *b, group *g, int64_t end) {
  dcp_prefixes *p = b->result;
  for (int64_t i = g->first; i < g->end; i++)
    for (int64_t token = g->start; token < end; token++)
      p->indices[b->row_offsets[b->order[i].index] + token] = p->merged_tokens + token - g->start;
  DCP_TRY(DCP_PUSH(&p->arena, p->offsets, p->merged_tokens));
  DCP_TRY(DCP_PUSH(&p->arena, p->segments, (dcp_segment){g->first_row, g->start, end - g->start, g->parent}));
  p->merged_tokens += end - g->start;
  g->parent = p->segments.count - 1;
  g->start = end;
  return DCP_OK;
}

static uint64_t last_row_first(const void *item) { return ~(uint64_t)((const group *)item)->first_row; }

/* Pushes a group for each key at `depth`, and one for each row that ends there. */
static dcp_status split(trie_builder *b, const group *g, int64_t depth) {
  dcp_keyed *rows = b->order + g->first;
  const int64_t count = g->end - g->first, pushed = b->stack.count;
  int64_t ended = 0;
  for (dcp_keyed *r = rows; r < rows + count; r++) {
    r->key = b->lengths[r->index] > depth;
    ended += !r->key;
  }
  DCP_TRY(dcp_sort(rows, count));
  for (int64_t i = ended; i < count; i++) rows[i].key = (uint64_t)keys_of(b, rows[i].index)[depth];
  DCP_TRY(dcp_sort(rows + ended, count - ended));
  for (int64_t first = 0, end = 1; first < count; first = end++) {
    while (first >= ended && end < count && rows[end].key == rows[first].key) end++;
    const group branch = {g->first + first, g->first + end, depth, g->start, g->parent, rows[first].index};
    DCP_TRY(DCP_PUSH(&b->arena, b->stack, branch));
  }
  return dcp_sort_by(b->stack.items + pushed, b->stack.count - pushed, sizeof(group), last_row_first);
}

static dcp_status build(trie_builder *b, int64_t rows) {
  DCP_TRY(DCP_NEW(&b->arena, b->row_offsets, rows));
  DCP_TRY(DCP_NEW(&b->arena, b->order, rows));
  DCP_TRY(DCP_NEW(&b->result->arena, b->result->indices, b->result->tokens));
  for (int64_t row = 0, offset = 0; row < rows; offset += b->lengths[row++]) {
    b->row_offsets[row] = offset;
    b->order[row].index = row;
  }
  if (rows > 0) DCP_TRY(DCP_PUSH(&b->arena, b->stack, (group){.end = rows, .parent = -1}));
  while (b->stack.count > 0) {
    group g = b->stack.items[--b->stack.count];
    const bool alone = g.end - g.first == 1;
    const int64_t depth = common_depth(b, &g);
    if (depth - g.start >= (alone ? 1 : b->min_tokens)) DCP_TRY(add_segment(b, &g, depth));
    if (!alone) DCP_TRY(split(b, &g, depth));
  }
  return DCP_OK;
}

static dcp_status count_tokens(const int64_t *lengths, int64_t rows, int64_t *tokens, dcp_error *error) {
  if (rows < 0 || rows > DCP_MAX_SEQUENCES)
    return DCP_FAIL(error, rows < 0 ? DCP_ERR_ARGUMENT : DCP_ERR_LIMIT,
                    "rows (%" PRId64 ") must be from 0 to %" PRId64, rows, DCP_MAX_SEQUENCES);
  if (rows > 0 && !lengths) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the rows' lengths are NULL");
  for (int64_t row = 0; row < rows; *tokens += lengths[row++]) {
    if (lengths[row] < 0)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "row %" PRId64 " has the length %" PRId64, row, lengths[row]);
    if (lengths[row] > DCP_MAX_TOKENS - *tokens)
      return DCP_FAIL(error, DCP_ERR_LIMIT, "the rows are past the limit of %" PRId64 " tokens",
                      DCP_MAX_TOKENS);
  }
  return DCP_OK;
}

dcp_status dcp_prefixes_create(const int64_t *keys, const int64_t *lengths, int64_t rows, int64_t min_tokens,
                               dcp_prefixes **prefixes, dcp_error *error) {
  int64_t tokens = 0;
  DCP_TRY(count_tokens(lengths, rows, &tokens, error));
  if (!prefixes || (tokens > 0 && !keys))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the keys or the place for the prefixes are NULL");
  if (min_tokens < 1)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "min_tokens (%" PRId64 ") must be at least 1", min_tokens);
  trie_builder b = {
      .result = calloc(1, sizeof *b.result), .keys = keys, .lengths = lengths, .min_tokens = min_tokens};
  if (!b.result) return dcp_finish(DCP_ERR_MEMORY, error);
  b.result->tokens = tokens;
  const dcp_status status = build(&b, tokens > 0 ? rows : 0);
  dcp_arena_clear(&b.arena);
  if (status == DCP_OK)
    *prefixes = b.result;
  else
    dcp_prefixes_destroy(b.result);
  return dcp_finish(status, error);
}

void dcp_prefixes_destroy(dcp_prefixes *prefixes) {
  if (!prefixes) return;
  dcp_arena_clear(&prefixes->arena);
  free(prefixes);
}

const dcp_segment *dcp_prefixes_segments(const dcp_prefixes *prefixes, int64_t *count) {
  *count = prefixes->segments.count;
  return prefixes->segments.items;
}

const int64_t *dcp_prefixes_indices(const dcp_prefixes *prefixes, int64_t *count) {
  *count = prefixes->tokens;
  return prefixes->indices;
}

/* A slice for each segment and each of its ancestors that the window reaches. `length` gets the tree's
 * tokens. */
static dcp_status list_slices(const dcp_prefixes *p, int64_t root, int64_t window, dcp_arena *arena,
                              dcp_slices *slices, int64_t *length, dcp_error *error) {
  const dcp_segment *segments = p->segments.items;
  for (int64_t i = root; i < p->segments.count && (i == root || segments[i].parent >= 0); i++) {
    const int64_t q0 = p->offsets.items[i] - p->offsets.items[root];
    *length = q0 + segments[i].tokens;
    for (int64_t a = i; a >= 0 && segments[i].start - (segments[a].start + segments[a].tokens - 1) < window;
         a = segments[a].parent) {
      const int64_t k0 = p->offsets.items[a] - p->offsets.items[root];
      /* Tokens of other branches that lie between the two widen the window. */
      const int64_t between = (q0 - k0) - (segments[i].start - segments[a].start);
      if (slices->count == DCP_MAX_SLICES)
        return DCP_FAIL(error, DCP_ERR_LIMIT, "the tree is past the limit of %" PRId64 " slices",
                        DCP_MAX_SLICES);
      DCP_TRY(DCP_PUSH(arena, *slices,
                       (dcp_slice){q0, *length, k0, k0 + segments[a].tokens, 1 - window - between, 0}));
    }
  }
  return DCP_OK;
}

dcp_status dcp_batch_add_prefixes(dcp_batch *batch, const dcp_prefixes *prefixes, int64_t root,
                                  int64_t window, dcp_error *error) {
  if (!batch || !prefixes) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the batch or the prefixes are NULL");
  if (root < 0 || root >= prefixes->segments.count || prefixes->segments.items[root].parent >= 0)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "segment %" PRId64 " is not the root of a tree", root);
  if (window < 0) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the window (%" PRId64 ") is negative", window);
  dcp_arena arena = {0};
  dcp_slices slices = {0};
  int64_t length = 0;
  window = window == 0 ? DCP_MAX_TOKENS : dcp_min(window, DCP_MAX_TOKENS);
  dcp_status status = list_slices(prefixes, root, window, &arena, &slices, &length, error);
  if (status == DCP_OK) status = dcp_batch_admit(batch, length, error);
  if (status == DCP_OK) status = dcp_batch_append(batch, length, slices.items, slices.count, error);
  dcp_arena_clear(&arena);
  return dcp_finish(status, error);
}
