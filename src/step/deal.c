/* Deals the groups of each bin to its pool's ranks: largest first, each to the rank that has least so far. */
#include "step/passes.h"

typedef struct dealer {
  const dcp_groups *groups;
  const int64_t *owners;
  dcp_step_place *places;
  int64_t pool_ranks, batch_size;
  int64_t *sizes; /* by group: its rows' tokens, before any sharing */
  int64_t *dealt; /* by rank: its groups so far */
  int32_t *rows;  /* of the bin */
  /* The bin: */
  dcp_keyed *order;
  int64_t count, first_rank;
  int64_t *quota, *room, *tokens; /* by rank in the pool: the groups that it takes, may yet take, and has */
} dealer;

static dcp_step_place *place_of(const dealer *d, int64_t i) {
  return &d->places[d->groups->id[d->order[i].index]];
}

/* In the pool, or -1. */
static int64_t owner_of(const dealer *d, int64_t i) {
  const int64_t owner = d->owners ? d->owners[d->groups->id[d->order[i].index]] - d->first_rank : -1;
  return owner >= 0 && owner < d->pool_ranks ? owner : -1;
}

static void give(dealer *d, int64_t i, int64_t rank) {
  place_of(d, i)->rank = d->first_rank + rank;
  d->room[rank]--;
  d->tokens[rank] += d->sizes[d->order[i].index];
}

/* Groups stay with their owner while that has at most `kept_tokens`. Returns the tokens of the fullest rank,
 * and sets those of the emptiest. */
static int64_t deal(dealer *d, int64_t kept_tokens, int64_t *emptiest) {
  for (int64_t rank = 0; rank < d->pool_ranks; rank++) {
    d->room[rank] = d->quota[rank];
    d->tokens[rank] = 0;
  }
  for (int64_t i = 0; i < d->count; i++) {
    const int64_t owner = owner_of(d, i);
    place_of(d, i)->rank = -1;
    if (owner >= 0 && d->room[owner] > 0 && d->tokens[owner] + d->sizes[d->order[i].index] <= kept_tokens)
      give(d, i, owner);
  }
  for (int64_t i = 0; i < d->count; i++) {
    if (place_of(d, i)->rank >= 0) continue;
    int64_t best = owner_of(d, i) >= 0 && d->room[owner_of(d, i)] > 0 ? owner_of(d, i) : -1;
    for (int64_t rank = 0; rank < d->pool_ranks; rank++)
      if (d->room[rank] > 0 && (best < 0 || d->tokens[rank] < d->tokens[best])) best = rank;
    give(d, i, best);
  }
  int64_t fullest = *emptiest = d->tokens[0];
  for (int64_t rank = 1; rank < d->pool_ranks; rank++) {
    fullest = dcp_max(fullest, d->tokens[rank]);
    *emptiest = dcp_min(*emptiest, d->tokens[rank]);
  }
  return fullest;
}

/* A turn goes to ranks that have not made this call, and first to those that own its groups. */
static void choose_turn(dealer *d, int64_t call) {
  int64_t wanted = d->count / d->batch_size;
  for (int64_t rank = 0; rank < d->pool_ranks; rank++) d->quota[rank] = 0;
  for (int64_t i = 0; wanted > 0; i++) {
    const int64_t rank = i < d->count ? owner_of(d, i) : i - d->count;
    if (rank < 0 || d->quota[rank] || d->dealt[d->first_rank + rank] != call * d->batch_size) continue;
    d->quota[rank] = d->batch_size;
    wanted--;
  }
}

/* `call` is the first of the pass. */
static void deal_bin(dealer *d, int64_t call) {
  int64_t emptiest, emptiest_if_kept;
  for (int64_t rank = 0; rank < d->pool_ranks; rank++)
    d->quota[rank] = d->batch_size ? d->count / d->pool_ranks : d->count;
  if (d->batch_size && d->count < d->pool_ranks * d->batch_size) choose_turn(d, call);
  const int64_t fullest = deal(d, d->batch_size ? INT64_MAX : -1, &emptiest);
  if (d->batch_size || !d->owners) return;
  if (deal(d, fullest, &emptiest_if_kept) > fullest || emptiest_if_kept < emptiest) deal(d, -1, &emptiest);
}

static dcp_status describe_bin(dealer *d, const int32_t *members, int64_t pass) {
  const dcp_groups *g = d->groups;
  int64_t rows = 0, tokens;
  for (int64_t i = 0; i < d->count; i++) {
    for (int32_t at = g->first_row[members[i]]; at < g->first_row[members[i] + 1]; at++) {
      d->rows[rows++] = g->rows[at];
      d->sizes[members[i]] += g->tree->nodes[g->rows[at]].depth;
    }
    d->order[i] = (dcp_keyed){dcp_falling_key((double)d->sizes[members[i]]), members[i]};
  }
  DCP_TRY(dcp_tree_count(g->tree, d->rows, rows, &tokens));
  for (int64_t i = 0; i < d->count; i++) *place_of(d, i) = (dcp_step_place){pass, 0, pass, tokens};
  return dcp_sort(d->order, d->count);
}

/* In a pass of several calls, a rank's groups keep their given order. */
static dcp_status number_calls(dealer *d) {
  for (int64_t i = 0; i < d->count; i++) d->order[i].key = (uint64_t)d->groups->id[d->order[i].index];
  DCP_TRY(dcp_sort(d->order, d->count));
  for (int64_t i = 0; i < d->count; i++)
    place_of(d, i)->call = d->dealt[place_of(d, i)->rank]++ / d->batch_size;
  return DCP_OK;
}

dcp_status dcp_passes_deal(const dcp_passes *passes, dcp_arena *arena, const dcp_groups *groups,
                           const dcp_step_options *o, const int64_t *owners, dcp_step_place *places) {
  dealer d = {groups, owners, places, passes->pool_ranks, o->batch_size};
  const int64_t pools = o->ranks / d.pool_ranks, bins = passes->count * pools;
  int32_t *first, *members;
  DCP_TRY(DCP_NEW(arena, first, bins + 1));
  DCP_TRY(DCP_NEW(arena, members, groups->count));
  DCP_TRY(DCP_NEW(arena, d.sizes, groups->count));
  DCP_TRY(DCP_NEW(arena, d.order, groups->count));
  DCP_TRY(DCP_NEW(arena, d.rows, groups->tree->rows));
  DCP_TRY(DCP_NEW(arena, d.dealt, o->ranks));
  DCP_TRY(DCP_NEW(arena, d.quota, 3 * d.pool_ranks));
  d.room = d.quota + d.pool_ranks;
  d.tokens = d.room + d.pool_ranks;
  dcp_list_bins(passes->bin_of, groups->count, bins, first, members);
  for (int64_t bin = 0; bin < bins; bin++) {
    d.count = first[bin + 1] - first[bin];
    d.first_rank = bin % pools * d.pool_ranks;
    if (d.count == 0) continue;
    DCP_TRY(describe_bin(&d, members + first[bin], bin / pools));
    deal_bin(&d, o->batch_size ? first[bin - bin % pools] / (o->ranks * o->batch_size) : 0);
    if (o->batch_size) DCP_TRY(number_calls(&d));
  }
  return DCP_OK;
}
