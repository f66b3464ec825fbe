/* The two baselines that know where documents end. */
#include "core/heap.h"
#include "core/sort.h"
#include "planner/strategies.h"
#include <math.h>

/* In pairs of one head. Sequences are sorted without their edges, which are small. */
static double sequence_work(const dcp_problem *p, const dcp_mask_set *masks, int64_t sequence,
                            bool has_edges) {
  const double token_pairs = p->token_seconds / (p->op.heads * dcp_pair_seconds(p)) +
                             (has_edges ? dcp_fmax(2 * p->cluster.edge_pairs, 1) : 0);
  double work = 0;
  for (int32_t m = 0; m < masks->count; m++) {
    const dcp_sequence *s = &masks->batches[m]->sequences.items[sequence];
    work += masks->layers[m] * ((double)s->pairs + token_pairs * (double)s->length);
  }
  return work;
}

/* Longest processing time first: each sequence, the heaviest first, goes whole to the idlest device, or if
 * that has no room under `max_tokens`, to the one with the fewest tokens. */
dcp_status dcp_pack_sequences(const dcp_problem *p, const dcp_mask_set *masks, dcp_placement *out,
                              double *seconds) {
  const int64_t count = p->batch->sequences.count;
  dcp_keyed *order;
  dcp_heap idlest, emptiest;
  double *work, busiest = 0;
  int64_t *tokens;
  DCP_TRY(DCP_NEW(&out->arena, order, count));
  DCP_TRY(DCP_NEW(&out->arena, work, p->devices));
  DCP_TRY(DCP_NEW(&out->arena, tokens, p->devices));
  DCP_TRY(dcp_heap_init(&idlest, &out->arena, p->devices));
  DCP_TRY(dcp_heap_init(&emptiest, &out->arena, p->devices));
  for (int64_t s = 0; s < count; s++)
    order[s] = (dcp_keyed){dcp_falling_key(sequence_work(p, masks, s, false)), s};
  DCP_TRY(dcp_sort(order, count));
  for (int32_t d = 0; d < p->devices; d++) {
    dcp_heap_set(&idlest, d, 0);
    dcp_heap_set(&emptiest, d, 0);
  }
  for (int64_t i = 0; i < count; i++) {
    const int64_t length = p->batch->sequences.items[order[i].index].length, bound = p->options.max_tokens;
    const bool is_full = bound && tokens[idlest.entries[1].id] + length > bound;
    const int32_t device = is_full ? emptiest.entries[1].id : dcp_heap_pop(&idlest);
    work[device] += sequence_work(p, masks, order[i].index, true);
    tokens[device] += length;
    busiest = dcp_fmax(busiest, work[device]);
    dcp_heap_set(&idlest, device, -work[device]);
    if (bound) dcp_heap_set(&emptiest, device, -(double)tokens[device]);
    DCP_TRY(dcp_place_rows(p, out, order[i].index, 0, length, device));
  }
  *seconds = dcp_problem_allows(p, tokens) ? busiest * p->op.heads * dcp_pair_seconds(p) : INFINITY;
  return DCP_OK;
}

dcp_status dcp_enter_packed(dcp_contest *c) {
  dcp_placement placement = {0};
  double seconds;
  const dcp_mask_set mask = {&c->problem->batch, &(double){1}, 1};
  dcp_status status = dcp_pack_sequences(c->problem, &mask, &placement, &seconds);
  if (status == DCP_OK) status = dcp_enter(c, &placement, DCP_PIPELINED);
  dcp_arena_clear(&placement.arena);
  return status;
}

/* The batch is one packed row. Each device takes a chunk of it, or with `zigzag` one from each end. */
static dcp_status cut_row(const dcp_problem *p, bool zigzag, dcp_placement *out) {
  int64_t sequence = 0, start = 0;
  for (int32_t chunk = 0; chunk < (zigzag ? 2 : 1) * p->devices; chunk++) {
    const bool late = chunk >= p->devices;
    const int32_t device = p->topology.by_node[late ? 2 * p->devices - 1 - chunk : chunk];
    const int64_t late_tokens = zigzag ? p->quota[device] / 2 : 0;
    for (int64_t left = late ? late_tokens : p->quota[device] - late_tokens; left > 0;) {
      const int64_t length = p->batch->sequences.items[sequence].length, end = dcp_min(start + left, length);
      DCP_TRY(dcp_place_rows(p, out, sequence, start, end, device));
      left -= end - start;
      sequence += end == length;
      start = end == length ? 0 : end;
    }
  }
  return DCP_OK;
}

dcp_status dcp_enter_document(dcp_contest *c) {
  dcp_status status = DCP_OK;
  for (int zigzag = 1; zigzag >= 0 && status == DCP_OK; zigzag--) {
    dcp_placement placement = {0};
    status = cut_row(c->problem, zigzag, &placement);
    if (status == DCP_OK) status = dcp_enter(c, &placement, DCP_PIPELINED);
    dcp_arena_clear(&placement.arena);
  }
  return status;
}
