#include "planner/search/moves.h"

#include "planner/tuning.h"
#include <assert.h>

enum { NO_GROUP = -1 };

typedef struct mover {
  const dcp_search_state *state;
  dcp_random *random;
  int32_t groups;
} mover;

static int32_t below(const mover *m, int64_t bound) { return (int32_t)dcp_random_below(m->random, bound); }
static bool chance(const mover *m, double odds) { return dcp_random_unit(m->random) < odds; }
static bool coin(const mover *m) { return below(m, 2); }
static int32_t length_of(const dcp_piece *p) { return p->end - p->start; }

/* ---- One handover ---- */

/* The piece before or after the one that is handed over, or NULL. */
static const dcp_piece *beside(const dcp_handover *h, bool front) {
  const dcp_pieces *pieces = &h->sequence->pieces;
  const int64_t index = h->piece - pieces->items + (front ? -1 : 1);
  return index >= 0 && index < pieces->count ? &pieces->items[index] : NULL;
}

static int32_t neighbour(const mover *m, const dcp_handover *h, bool front) {
  const dcp_piece *p = beside(h, front);
  return p && p->worker < m->groups ? p->worker : NO_GROUP;
}

/* Leans to the groups that are furthest above a threshold. */
static int32_t choose_group(const mover *m) {
  const dcp_account *accounts =
      m->state->objective.accounts + (int64_t)below(m, m->state->level->summaries->masks) * m->groups;
  const int kind = chance(m, DCP_ODDS_BY_WORK) ? DCP_WORK : below(m, DCP_LOAD_KINDS);
  int32_t best = below(m, m->groups);
  for (int64_t tries = dcp_min(1 + m->groups / DCP_GROUPS_PER_TRY, DCP_MAX_GROUP_TRIES); tries > 0; tries--) {
    const int32_t other = below(m, m->groups);
    const dcp_account *a = &accounts[other], *b = &accounts[best];
    best = a->load.of[kind] - a->threshold.of[kind] > b->load.of[kind] - b->threshold.of[kind] ? other : best;
  }
  return best;
}

/* All of a piece on which `group` works. Leans to sequences that are already cut. */
static bool choose_piece(const mover *m, int32_t group, dcp_handover *h) {
  const dcp_indices *list = &m->state->sequences_of[group];
  dcp_movable *all = m->state->sequences.items;
  if (list->count == 0) return false;
  h->sequence = &all[list->items[below(m, list->count)]];
  for (int32_t tries = below(m, 2 + list->count / 2); tries > 0 && h->sequence->pieces.count == 1; tries--)
    h->sequence = &all[list->items[below(m, list->count)]];
  /* Of its pieces there, the one that a random permutation of the tokens puts last. */
  const uint32_t shuffle = (uint32_t)dcp_random_bits(m->random) | 1;
  uint64_t best = 0;
  for (uint32_t i = 0; i < h->sequence->pieces.count; i++) {
    const uint64_t key = (uint64_t)((i + 1) * shuffle) << 32 | i;
    best = h->sequence->pieces.items[i].worker == group && key > best ? key : best;
  }
  h->piece = &h->sequence->pieces.items[(uint32_t)best];
  h->tokens = length_of(h->piece);
  assert(h->piece->worker == group);
  return true;
}

/* Takes from the end that already borders on `to`, and says whether there is one. */
static bool send_to(const mover *m, dcp_handover *h, int32_t to) {
  const bool before = neighbour(m, h, true) == to, after = neighbour(m, h, false) == to, either = coin(m);
  h->to = to;
  h->front = before == after ? either : before;
  return before || after;
}

/* A neighbour in the sequence, another group that works on it, or any other group. */
static void choose_target(const mover *m, dcp_handover *h) {
  const dcp_pieces *pieces = &h->sequence->pieces;
  const double kind = dcp_random_unit(m->random);
  int32_t to = NO_GROUP;
  if (kind < DCP_ODDS_TO_NEIGHBOUR) {
    const bool front = coin(m);
    to = neighbour(m, h, front) != NO_GROUP ? neighbour(m, h, front) : neighbour(m, h, !front);
  } else if (kind < DCP_ODDS_TO_NEIGHBOUR + DCP_ODDS_TO_READER) {
    to = pieces->items[below(m, pieces->count)].worker;
  }
  if (to == NO_GROUP || to == h->piece->worker || to == m->groups) {
    to = below(m, m->groups - 1);
    to += to >= h->piece->worker;
  }
  send_to(m, h, to);
}

/* The distance to a corner of the mask, where a cut may cost nothing. */
static int64_t tokens_to_corner(const mover *m, const dcp_handover *h) {
  const dcp_summaries *all = m->state->level->summaries;
  const dcp_summary *summary = &all->of[below(m, all->masks)][h->piece->sequence];
  const int side = summary->count[DCP_QUERIES] > 0 && coin(m) ? DCP_QUERIES : DCP_KEYS;
  if (summary->count[side] == 0) return 0;
  const dcp_slice *s = &summary->slices[side][below(m, summary->count[side])];
  const int64_t corner = coin(m) ? s->k0 : s->k1;
  return h->front ? corner - h->piece->start : h->piece->end - corner;
}

/* The whole piece, up to a corner, or a part whose logarithm is about uniform. */
static void choose_amount(const mover *m, dcp_handover *h) {
  const int64_t length = length_of(h->piece);
  if (chance(m, h->sequence->pieces.count == 1 ? DCP_ODDS_WHOLE_SEQUENCE : DCP_ODDS_WHOLE_PIECE)) return;
  int64_t tokens = chance(m, DCP_ODDS_TO_CORNER) ? tokens_to_corner(m, h) : 0;
  if (tokens <= 0 || tokens > length) {
    /* Two statements, since C leaves the order of two draws in one open. */
    tokens = length * (1024 + below(m, 1024));
    tokens >>= 11 + below(m, DCP_AMOUNT_OCTAVES);
  }
  h->tokens = (int32_t)dcp_max(tokens, 1);
}

/* ---- Several handovers ---- */

static bool is_new_piece(const dcp_move *move, const dcp_piece *piece) {
  for (int i = 0; i < move->count; i++)
    if (move->handovers[i].piece == piece) return false;
  return true;
}

/* Chooses, as the move's next handover, a piece of `from` for `to`: best one that borders on it, or one of
 * the move's first sequence. NULL if there is none. The caller counts it. */
static dcp_handover *choose_next(const mover *m, dcp_move *move, int32_t from, int32_t to) {
  dcp_handover *h = &move->handovers[move->count];
  for (int32_t tries = below(m, DCP_RETURN_TRIES); tries >= 0; tries--) {
    if (!choose_piece(m, from, h)) return NULL;
    if (send_to(m, h, to) || h->sequence == move->handovers->sequence) break;
  }
  return is_new_piece(move, h->piece) ? h : NULL;
}

/* Pays for the first handover with about as many tokens that go the other way. */
static void exchange(const mover *m, dcp_move *move) {
  dcp_handover *first = move->handovers, *back = NULL;
  int32_t owed = first->tokens;
  while (owed > 0 && move->count < DCP_MAX_HANDOVERS && (!back || chance(m, DCP_ODDS_ANOTHER_RETURN))) {
    if (!(back = choose_next(m, move, first->to, first->piece->worker))) break;
    if (back->tokens > owed && (back->tokens > 2 * owed || !chance(m, DCP_ODDS_WHOLE_RETURN)))
      back->tokens = owed;
    owed -= back->tokens;
    move->count++;
  }
  if (move->count > 1 && (first->tokens < length_of(first->piece) || chance(m, DCP_ODDS_EVEN_EXCHANGE)))
    first->tokens = (int32_t)dcp_min(first->tokens - owed, length_of(first->piece));
}

/* The group that gets the first handover passes as many tokens on. A third may then close the cycle. */
static void pass_on(const mover *m, dcp_move *move, bool closes) {
  dcp_handover *h = move->handovers;
  if (!choose_piece(m, h->to, &h[1]) || h[1].piece == h->piece) return;
  choose_target(m, &h[1]);
  move->count++;
  if (closes && h[1].to != h->piece->worker)
    move->count += choose_next(m, move, h[1].to, h->piece->worker) != NULL;
  for (int i = 1; i < move->count; i++) h->tokens = (int32_t)dcp_min(h->tokens, h[i].tokens);
  for (int i = 1; i < move->count; i++) h[i].tokens = h->tokens;
}

static void split_heads_afresh(const mover *m, dcp_move *move) {
  dcp_handover *h = move->handovers;
  const int32_t old = h->piece->head_groups;
  h->tokens = 0;
  move->head_groups = old > 1 && coin(m) ? 1 : 2 + below(m, 2 * (int64_t)old);
  move->count = move->head_groups != old && dcp_can_split_heads(m->state->level, move->head_groups);
}

/* All workers of a sequence borrow its wide rows, and under many masks its first keys. If they share those
 * tokens, no one link has to send them to all. */
static void spread_an_end(const mover *m, dcp_move *move) {
  dcp_handover *h = move->handovers;
  const dcp_summaries *all = m->state->level->summaries;
  const dcp_summary *summary = &all->of[below(m, all->masks)][h->piece->sequence];
  const dcp_pieces *pieces = &h->sequence->pieces;
  h->front = summary->wide_end == 0 || coin(m);
  h->piece = &pieces->items[h->front ? 0 : pieces->count - 1];
  h->to = DCP_ALL_WORKERS;
  move->count = pieces->count > 1 && h->piece->worker < m->groups && summary->count[DCP_KEYS] > 1;
  if (move->count == 0) return;
  const int64_t tokens = h->front ? summary->slices[DCP_KEYS]->k1 : h->piece->end - summary->wide_start;
  h->tokens = (int32_t)dcp_clamp(tokens, 0, length_of(h->piece));
}

void dcp_draw_move(const dcp_search_state *state, dcp_random *random, dcp_move *move) {
  const mover m = {state, random, state->level->count};
  dcp_handover *h = move->handovers;
  move->head_groups = 0;
  move->count = choose_piece(&m, choose_group(&m), h);
  if (move->count == 0) return;
  choose_target(&m, h);
  const double rare = dcp_random_unit(random), kind = dcp_random_unit(random);
  move->keeps_owners =
      state->level->fixed_owners || (rare < DCP_ODDS_WORK_ONLY && state->level->summaries->masks == 1);
  if (rare > 1 - DCP_ODDS_HEAD_SPLIT) {
    split_heads_afresh(&m, move);
    return;
  }
  if (!move->keeps_owners && rare < DCP_ODDS_WORK_ONLY + DCP_ODDS_SPREAD) {
    spread_an_end(&m, move);
    return;
  }
  choose_amount(&m, h);
  if (move->keeps_owners && h->piece->owner != h->piece->worker && chance(&m, DCP_ODDS_BACK_TO_OWNER))
    send_to(&m, h, h->piece->owner);
  if (kind < DCP_ODDS_EXCHANGE)
    exchange(&m, move);
  else if (kind < DCP_ODDS_EXCHANGE + DCP_ODDS_PASS_ON)
    pass_on(&m, move, chance(&m, DCP_ODDS_CYCLE));
}

/* ---- Repair ---- */

/* A group may own tokens on which it does not work. */
static void choose_owned_piece(const mover *m, int32_t group, dcp_handover *h) {
  if (choose_piece(m, group, h) && h->piece->owner == group) return;
  DCP_EACH (sequence, m->state->sequences)
    DCP_EACH (p, sequence->pieces) {
      *h = (dcp_handover){sequence, p, length_of(p)};
      if (p->owner == group) return;
    }
  assert(!"the sequences that cannot move fit within the limits");
}

static int32_t group_with_room(const mover *m, int32_t from) {
  while (dcp_surplus(m->state, from) >= 0) from = (from + 1) % m->groups;
  return from;
}

void dcp_draw_repair(const dcp_search_state *state, dcp_random *random, int32_t group, dcp_move *move) {
  const mover m = {state, random, state->level->count};
  dcp_handover *h = move->handovers;
  *move = (dcp_move){.count = 1};
  choose_owned_piece(&m, group, h);
  choose_target(&m, h);
  /* A neighbour with no room may pass the tokens on, which can spare a cut. */
  if (dcp_surplus(state, h->to) >= 0 && coin(&m)) pass_on(&m, move, false);
  if (move->count == 2 && h[1].piece->owner != h->to) move->count = 1;
  dcp_handover *last = &h[move->count - 1];
  send_to(&m, last, group_with_room(&m, last->to));
  const int64_t wanted = dcp_min(dcp_surplus(state, group), -dcp_surplus(state, last->to));
  h->tokens = last->tokens = (int32_t)dcp_min(h->tokens, wanted);
  assert(h->tokens > 0);
}

/* ---- Scaling ---- */

static bool turn_round(dcp_handover *h) {
  const dcp_piece *other = beside(h, h->front);
  if (!other || other->worker != h->to) return false;
  *h = (dcp_handover){h->sequence, other, h->tokens, h->piece->worker, !h->front};
  return true;
}

bool dcp_scale_move(dcp_move *move, double factor) {
  const dcp_move old = *move;
  double size = factor < 0 ? -factor : factor;
  for (move->count = 0; move->count < old.count; move->count++) {
    dcp_handover h = old.handovers[move->count];
    if (h.tokens == 0 || (factor < 0 && !(turn_round(&h) && is_new_piece(move, h.piece)))) return false;
    move->handovers[move->count] = h;
    size = dcp_fmin(size, (double)length_of(h.piece) / h.tokens);
  }
  for (dcp_handover *h = move->handovers; h < move->handovers + move->count; h++)
    h->tokens = (int32_t)(size * h->tokens + 0.5);
  return move->handovers->tokens > 0 && (factor < 0 || size != 1);
}
