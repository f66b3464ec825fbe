/* The paper's placement (its sections 4.1 and 4.2). Sequences are cut into blocks of a fixed size. A data
 * vertex has a block's tokens, and a computation vertex has a block of queries against a block of keys, for
 * one KV head. A net joins a block's Q and O, or its KV, to all computation that uses it, and weighs its
 * bytes. */
#include "core/sort.h"
#include "planner/hypergraph/graph.h"
#include "planner/strategies.h"

enum { WORK = 0, TOKENS = 1, MAX_VERTICES = 1 << 21 };

typedef struct block_pair {
  int32_t queries, keys; /* data vertices */
  double pairs;
} block_pair;

/* The graph's vertices are the blocks, and then each pair's, for each KV head. */
typedef struct blocker {
  dcp_arena arena;
  const dcp_problem *problem;
  dcp_error *error;
  dcp_spans blocks;
  DCP_LIST(block_pair) pairs;
  dcp_graph graph;
  int32_t *rank; /* by vertex: its device's place in the problem's by_node */
} blocker;

static dcp_status check_size(const blocker *b) {
  if (b->blocks.count + (b->blocks.count + b->pairs.count) * b->problem->op.kv_heads <= MAX_VERTICES)
    return DCP_OK;
  return DCP_FAIL(b->error, DCP_ERR_LIMIT,
                  "blocks of %" PRId64 " tokens are past the limit of %d vertices; use larger ones",
                  b->problem->options.block_tokens, MAX_VERTICES);
}

static uint64_t pair_keys(const void *item) { return (uint64_t)((const block_pair *)item)->keys; }

/* `first` is the first block of the sequence. */
static dcp_status add_row(blocker *b, int64_t first, int64_t queries) {
  const dcp_span *row = &b->blocks.items[queries];
  const int64_t size = b->problem->options.block_tokens, begin = b->pairs.count;
  dcp_mask_walk walk =
      dcp_mask_begin(b->problem->batch, row->sequence, dcp_box(row->start, row->end, 0, DCP_FAR));
  for (dcp_slice slice, part; dcp_mask_next(&walk, &slice);)
    for (int64_t k = slice.k0 / size; dcp_slice_columns(&slice, k * size, (k + 1) * size, &part); k++)
      DCP_TRY(DCP_PUSH(&b->arena, b->pairs,
                       (block_pair){(int32_t)queries, (int32_t)(first + k), (double)dcp_slice_pairs(&part)}));
  if (b->pairs.count == begin) return DCP_OK;
  block_pair *pairs = b->pairs.items;
  DCP_TRY(dcp_sort_by(pairs + begin, b->pairs.count - begin, sizeof *pairs, pair_keys));
  int64_t last = begin;
  for (int64_t i = begin + 1; i < b->pairs.count; i++) {
    if (pairs[i].keys == pairs[last].keys)
      pairs[last].pairs += pairs[i].pairs;
    else
      pairs[++last] = pairs[i];
  }
  b->pairs.count = last + 1;
  return check_size(b);
}

static dcp_status cut_blocks(blocker *b) {
  const dcp_batch *batch = b->problem->batch;
  const int64_t size = b->problem->options.block_tokens;
  for (int32_t s = 0; s < batch->sequences.count; s++) {
    const int64_t first = b->blocks.count, length = batch->sequences.items[s].length;
    for (int64_t start = 0; start < length; start += size) {
      DCP_TRY(DCP_PUSH(&b->arena, b->blocks, (dcp_span){start, dcp_min(start + size, length), 0, s, 0}));
      DCP_TRY(check_size(b));
    }
    for (int64_t i = first; i < b->blocks.count; i++) DCP_TRY(add_row(b, first, i));
  }
  return DCP_OK;
}

static dcp_status build_graph(blocker *b) {
  const dcp_problem *p = b->problem;
  const int64_t heads = p->op.kv_heads, blocks = b->blocks.count, nets = 2 * blocks * heads;
  dcp_graph *g = &b->graph;
  int32_t *next;
  DCP_TRY(dcp_graph_allocate(&b->arena, blocks + b->pairs.count * heads, nets,
                             nets + 2 * b->pairs.count * heads, g));
  DCP_TRY(DCP_NEW(&b->arena, next, nets));
  /* Net 2 * (head * blocks + block) + side. */
  for (int64_t head = 0; head < heads; head++)
    DCP_EACH (pair, b->pairs)
      next[2 * (head * blocks + pair->queries)]++, next[2 * (head * blocks + pair->keys) + 1]++;
  for (g->nets = 0; g->nets < nets; g->nets++) {
    const int32_t e = g->nets, block = (int32_t)(e / 2 % blocks), side = e % 2;
    g->weights[block].of[TOKENS] = (double)(b->blocks.items[block].end - b->blocks.items[block].start);
    g->net_weights[e] = g->weights[block].of[TOKENS] * dcp_side_heads(&p->op, side) / (double)heads *
                        (p->fetch_bytes[DCP_FORWARD][side] + p->return_bytes[DCP_FORWARD][side]);
    g->first_pin[e + 1] = g->first_pin[e] + next[e] + 1;
    g->pins[g->first_pin[e + 1] - 1] = block;
    next[e] = g->first_pin[e];
  }
  for (int64_t head = 0, v = blocks; head < heads; head++)
    DCP_EACH (pair, b->pairs) {
      g->weights[v].of[WORK] = pair->pairs;
      g->pins[next[2 * (head * blocks + pair->queries)]++] = (int32_t)v;
      g->pins[next[2 * (head * blocks + pair->keys) + 1]++] = (int32_t)v++;
    }
  return dcp_graph_index(&b->arena, g);
}

/* Splits a graph among groups of devices: group i has ranks [starts[i], starts[i + 1]). Tokens have a little
 * slack, because blocks are coarse; they are levelled afterwards. */
static dcp_status split_among(blocker *b, const dcp_graph *g, const int32_t *starts, int32_t count,
                              double imbalance, int32_t *part) {
  const dcp_problem *p = b->problem;
  dcp_weights *targets, *limits;
  DCP_TRY(DCP_NEW(&b->arena, targets, count));
  DCP_TRY(DCP_NEW(&b->arena, limits, count));
  for (int32_t i = 0; i < count; i++) {
    const double share = (double)(starts[i + 1] - starts[i]) / (starts[count] - starts[0]);
    const double tokens = share * g->total.of[TOKENS];
    const double slack = dcp_fmax(p->options.token_imbalance * tokens,
                                  dcp_fmin((double)p->options.block_tokens / 4, tokens / 2));
    targets[i] = (dcp_weights){{share, share}};
    limits[i] = (dcp_weights){{(1 + imbalance) * share * g->total.of[WORK],
                               p->options.layout ? g->total.of[TOKENS] : tokens + slack}};
  }
  return dcp_partition(g, count, targets, limits, part);
}

static int32_t given_owner(const blocker *b, int64_t block) {
  const dcp_layout *layout = b->problem->options.layout;
  const dcp_span *s = &b->blocks.items[block];
  return layout->spans.items[dcp_layout_find(layout, s->sequence, (s->start + s->end) / 2)].device;
}

/* `image` and `ranks` are room for the vertices and for the node's devices. */
static dcp_status split_node(blocker *b, dcp_arena *arena, const int32_t *node_of, int32_t node,
                             int32_t *image, int32_t *ranks) {
  const dcp_problem *p = b->problem;
  const int32_t size = dcp_node_size(&p->topology, node);
  int32_t count = 0, *part;
  dcp_graph g;
  for (int32_t v = 0; v < b->graph.vertices; v++) image[v] = node_of[v] == node ? count++ : -1;
  for (int32_t i = 0; i <= size; i++) ranks[i] = p->topology.node_start[node] + i;
  DCP_TRY(dcp_graph_map(arena, &b->graph, image, count, &g));
  DCP_TRY(DCP_NEW(arena, part, count));
  for (int64_t v = 0; p->options.layout && v < b->blocks.count; v++)
    for (int32_t i = 0, owner = image[v] < 0 ? -1 : given_owner(b, v); owner >= 0 && i < size; i++)
      if (p->topology.by_node[ranks[i]] == owner) g.fixed[image[v]] = i;
  DCP_TRY(split_among(b, &g, ranks, size, p->options.intra_node_imbalance, part));
  for (int32_t v = 0; v < b->graph.vertices; v++)
    if (image[v] >= 0) b->rank[v] = ranks[part[image[v]]];
  return DCP_OK;
}

static dcp_status assign_vertices(blocker *b) {
  const dcp_problem *p = b->problem;
  int32_t *node_of, *image, *ranks;
  DCP_TRY(DCP_NEW(&b->arena, node_of, b->graph.vertices));
  DCP_TRY(DCP_NEW(&b->arena, image, b->graph.vertices));
  DCP_TRY(DCP_NEW(&b->arena, b->rank, b->graph.vertices));
  DCP_TRY(DCP_NEW(&b->arena, ranks, p->devices + 1));
  for (int64_t v = 0; p->options.layout && v < b->blocks.count; v++)
    b->graph.fixed[v] = p->topology.node_of[given_owner(b, v)];
  DCP_TRY(
      split_among(b, &b->graph, p->topology.node_start, p->nodes, p->options.inter_node_imbalance, node_of));
  dcp_status status = DCP_OK;
  for (int32_t node = 0; node < p->nodes && status == DCP_OK; node++) {
    dcp_arena arena = {0};
    status = split_node(b, &arena, node_of, node, image, ranks);
    dcp_arena_clear(&arena);
  }
  return status;
}

/* Hands the last tokens of blocks on devices that have too many to those that have room: in the same node if
 * `nearby`, and else anywhere. `over` is by rank. */
static dcp_status level_tokens(blocker *b, int64_t *over, bool nearby, dcp_placement *out) {
  const dcp_problem *p = b->problem;
  for (int64_t v = b->blocks.count - 1; v >= 0; v--) {
    dcp_span *s = &b->blocks.items[v];
    const int32_t from = b->rank[v], node = p->topology.node_of[p->topology.by_node[from]];
    const int32_t end = nearby ? p->topology.node_start[node + 1] : p->devices;
    for (int32_t to = nearby ? p->topology.node_start[node] : 0;
         to < end && over[from] > 0 && s->start < s->end; to++) {
      const int64_t tokens = dcp_clamp(-over[to], 0, dcp_min(over[from], s->end - s->start));
      DCP_TRY(dcp_place_tokens(out, s->sequence, s->end - tokens, s->end, p->topology.by_node[to]));
      s->end -= tokens;
      over[from] -= tokens;
      over[to] += tokens;
    }
  }
  return DCP_OK;
}

static dcp_status place_tokens(blocker *b, dcp_placement *out) {
  const dcp_problem *p = b->problem;
  if (p->options.layout) {
    DCP_EACH (s, p->options.layout->spans)
      DCP_TRY(dcp_place_tokens(out, s->sequence, s->start, s->end, s->device));
    return DCP_OK;
  }
  int64_t *over;
  DCP_TRY(DCP_NEW(&b->arena, over, p->devices));
  for (int32_t i = 0; i < p->devices; i++) over[i] = -p->quota[p->topology.by_node[i]] - p->spare_tokens;
  for (int64_t v = 0; v < b->blocks.count; v++)
    over[b->rank[v]] += b->blocks.items[v].end - b->blocks.items[v].start;
  DCP_TRY(level_tokens(b, over, true, out));
  DCP_TRY(level_tokens(b, over, false, out));
  for (int64_t v = 0; v < b->blocks.count; v++) {
    const dcp_span *s = &b->blocks.items[v];
    DCP_TRY(dcp_place_tokens(out, s->sequence, s->start, s->end, p->topology.by_node[b->rank[v]]));
  }
  return DCP_OK;
}

static dcp_status place(blocker *b, dcp_placement *out) {
  const dcp_problem *p = b->problem;
  const int32_t group = p->op.heads / p->op.kv_heads;
  DCP_TRY(cut_blocks(b));
  DCP_TRY(build_graph(b));
  DCP_TRY(assign_vertices(b));
  const int32_t *rank = b->rank + b->blocks.count;
  for (int32_t head = 0; head < p->op.heads; head += group)
    DCP_EACH (pair, b->pairs) {
      const dcp_span *q = &b->blocks.items[pair->queries], *k = &b->blocks.items[pair->keys];
      DCP_TRY(dcp_place_tile(out, (dcp_placed_tile){q->start, q->end, k->start, k->end, q->sequence,
                                                    p->topology.by_node[*rank++], head, head + group}));
    }
  return place_tokens(b, out);
}

dcp_status dcp_enter_hypergraph(dcp_contest *c) {
  blocker b = {.problem = c->problem, .error = c->error};
  dcp_placement placement = {0};
  dcp_status status = place(&b, &placement);
  dcp_arena_clear(&b.arena);
  if (status == DCP_OK) status = dcp_enter(c, &placement, DCP_DIVISIONS);
  if (status == DCP_OK && c->is_auto) status = dcp_enter(c, &placement, DCP_PIPELINED);
  dcp_arena_clear(&placement.arena);
  return dcp_note_refusal(c, status);
}
