/* Even compute, and traffic that no placement avoids. A group is a device or a node. docs/planner.md has the
 * two arguments. */
#include "planner/cost/bound.h"

#include "planner/cost/links.h"
#include <math.h>

typedef struct level {
  double groups, tokens; /* the most that one holds */
  double byte_seconds;   /* on a group's link */
  double row_bytes[2];   /* by side, for one KV head: over a group's link, both ways together */
} level;

/* What a group must borrow to compute this many pairs of one KV head's queries. For one KV head it computes
 * at most the product of the queries and the keys that it has, so borrowing pays most if all goes to one
 * head. */
static double bytes_for_work(const dcp_problem *p, const level *l, double pairs) {
  const double own = l->tokens, area = pairs - (p->op.kv_heads - 1) * own * own;
  if (area <= own * own) return 0;
  const double queries =
      dcp_fmin(dcp_fmax(sqrt(area * l->row_bytes[DCP_KEYS] / l->row_bytes[DCP_QUERIES]), own), area / own);
  return (queries - own) * l->row_bytes[DCP_QUERIES] + (area / queries - own) * l->row_bytes[DCP_KEYS];
}

/* Among `length` tokens of which any two form a pair, take the group that holds most. Either each of its
 * tokens sends a row out, or one does not, and then a row of each other token comes in. */
static double bytes_for_clique(const dcp_problem *p, const level *l, double length) {
  const double tokens = dcp_fmax(dcp_fmin(length / l->groups, length - l->tokens), 0);
  return tokens * p->op.kv_heads * dcp_fmin(l->row_bytes[DCP_QUERIES], l->row_bytes[DCP_KEYS]);
}

static double longest_clique(const dcp_batch *batch) {
  int64_t longest = 0;
  DCP_EACH (s, batch->slices) {
    if (s->hi >= 0 && s->lo <= 0)
      longest = dcp_max(longest, dcp_min(dcp_min(s->q1, s->k1) - dcp_max(s->q0, s->k0), 1 - s->lo));
  }
  return (double)longest;
}

/* Tries each range for the busiest group's work. Within one, bytes_for_work is concave once it is above 0, so
 * the groups borrow least in all if each is either as busy as that, or borrows nothing. All that is borrowed
 * is also lent, so the mean link carries the mean of it each way. */
static double pass_bound(const dcp_problem *p, const level *l, double compute, double clique) {
  enum { RANGES = 400 };
  const double step = 1.005; /* 400 such steps make a factor of 7 */
  const double mean = (double)p->batch->pairs * p->op.kv_heads / l->groups;
  const double free_pairs = p->op.kv_heads * l->tokens * l->tokens,
               for_clique = bytes_for_clique(p, l, clique) / 2;
  double best = INFINITY, imbalance = 1;
  for (int i = 0; i < RANGES && imbalance * compute < best; i++) {
    const double busiest = imbalance * step * mean;
    const double for_work =
        mean > free_pairs ? bytes_for_work(p, l, busiest) * (mean - free_pairs) / (busiest - free_pairs) : 0;
    const double link = dcp_fmax(for_work, for_clique) * l->byte_seconds;
    best = dcp_fmin(best, dcp_overlapped(imbalance * compute, link, p->cluster.overlap_share));
    imbalance *= step;
  }
  return dcp_fmin(best, imbalance * compute);
}

double dcp_lower_bound(const dcp_problem *p) {
  const double clique = longest_clique(p->batch), group = (double)p->op.heads / p->op.kv_heads;
  int64_t fullest = 0, largest_node = 0;
  for (int32_t d = 0; d < p->devices; d++) {
    fullest =
        dcp_max(fullest, p->options.layout ? p->options.layout->tokens[d] : p->quota[d] + p->spare_tokens);
    largest_node = dcp_max(largest_node, dcp_node_size(&p->topology, p->topology.node_of[d]));
  }
  /* A device can use its link inside the node and its NIC at once. */
  const double device_rate = 1 / p->intra_byte_seconds + (p->nodes > 1) / dcp_byte_seconds(p, true, 1);
  double seconds = 0;
  for (int pass = 0; pass < 2 && fullest > 0; pass++) {
    const double compute = (double)p->batch->pairs * p->op.heads * p->pair_seconds[pass] / p->devices;
    const double queries = group * (p->fetch_bytes[pass][DCP_QUERIES] + p->return_bytes[pass][DCP_QUERIES]);
    const double keys = p->fetch_bytes[pass][DCP_KEYS] + p->return_bytes[pass][DCP_KEYS];
    const level devices = {p->devices, (double)fullest, 1 / device_rate, {queries, keys}};
    const level nodes = {p->nodes,
                         (double)(fullest * largest_node),
                         dcp_byte_seconds(p, true, (int32_t)largest_node),
                         {queries, keys}};
    const double on_largest_nodes = compute * p->devices / (double)(p->nodes * largest_node);
    seconds +=
        dcp_fmax(pass_bound(p, &devices, compute, clique), pass_bound(p, &nodes, on_largest_nodes, clique));
  }
  return seconds;
}
