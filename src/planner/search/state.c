#include "planner/search/state.h"

#include <assert.h>

/* Appends a piece to a list with room for it, unless it is empty or only extends the last one. */
static void append(dcp_pieces *pieces, dcp_piece piece) {
  dcp_piece *next = pieces->items + pieces->count;
  if (piece.start == piece.end) return;
  if (pieces->count > 0 && next[-1].owner == piece.owner && next[-1].worker == piece.worker)
    next[-1].end = piece.end;
  else
    pieces->items[pieces->count++] = piece;
}

/* Shares a piece's tokens among the groups that work on `sequence`, in the order of their first pieces. */
static void append_spread(const dcp_search_state *s, dcp_pieces *pieces, dcp_piece whole,
                          const dcp_pieces *sequence) {
  int64_t workers = 0;
  s->marks[s->level->count] = 1;
  DCP_EACH (p, *sequence) {
    workers += !s->marks[p->worker];
    s->marks[p->worker] = 1;
  }
  s->marks[s->level->count] = 0;
  DCP_EACH (p, *sequence) {
    if (!s->marks[p->worker]) continue;
    assert(workers > 0);
    dcp_piece part = whole;
    part.owner = part.worker = p->worker;
    whole.start = part.end = (int32_t)(whole.start + (whole.end - whole.start) / workers--);
    append(pieces, part);
    s->marks[p->worker] = 0;
  }
}

static void append_handover(const dcp_search_state *s, dcp_pieces *pieces, const dcp_handover *h,
                            bool keeps_owner) {
  dcp_piece parts[2] = {*h->piece, *h->piece}, *moved = &parts[!h->front];
  assert(h->tokens >= 0 && h->tokens <= h->piece->end - h->piece->start);
  parts[0].end = parts[1].start = h->front ? h->piece->start + h->tokens : h->piece->end - h->tokens;
  moved->worker = (int16_t)h->to;
  if (!keeps_owner) moved->owner = moved->worker;
  for (const dcp_piece *part = parts; part < parts + 2; part++)
    if (part->worker == DCP_ALL_WORKERS)
      append_spread(s, pieces, *part, &h->sequence->pieces);
    else
      append(pieces, *part);
}

/* The pieces of a sequence after a move. */
static dcp_status apply(dcp_search_state *s, const dcp_move *move, const dcp_pieces *old, dcp_pieces *fresh) {
  DCP_TRY(DCP_RESERVE(&s->arena, *fresh, 2 * old->count + DCP_MAX_HANDOVERS));
  fresh->count = 0;
  DCP_EACH (p, *old) {
    const dcp_handover *h = NULL;
    for (int i = 0; i < DCP_MAX_HANDOVERS; i++)
      h = move->handovers[i].piece == p && i < move->count ? &move->handovers[i] : h;
    if (h)
      append_handover(s, fresh, h, move->keeps_owners);
    else
      append(fresh, *p);
  }
  for (int64_t i = 0; move->head_groups && i < fresh->count; i++)
    fresh->items[i].head_groups = (int16_t)move->head_groups;
  return DCP_OK;
}

static void note_changes(dcp_search_state *s, const dcp_charges *charges, float sign) {
  DCP_EACH (charge, *charges) {
    dcp_account *account = &s->objective.accounts[charge->account];
    s->changed.items[s->changed.count] = charge->account;
    s->changed.count += !account->changed;
    account->changed = true;
    dcp_load_add(&account->change, &charge->load, sign);
  }
}

static int64_t added_cuts(const dcp_search_state *s) {
  int64_t added = 0;
  for (int i = 0; i < s->drafts; i++) added += s->draft[i].pieces.count - s->drafted[i]->pieces.count;
  return added;
}

static void forget_trial(dcp_search_state *s) {
  DCP_EACH (index, s->changed) {
    s->objective.accounts[*index].change = (dcp_load){{0}};
    s->objective.accounts[*index].changed = false;
  }
  s->changed.count = s->drafts = 0;
}

dcp_status dcp_state_try(dcp_search_state *s, const dcp_move *move, dcp_trial *trial) {
  forget_trial(s);
  for (const dcp_handover *h = move->handovers; h < move->handovers + move->count; h++) {
    bool seen = false;
    for (int i = 0; i < s->drafts; i++) seen |= s->drafted[i] == h->sequence;
    if (seen) continue;
    dcp_movable *draft = &s->draft[s->drafts];
    s->drafted[s->drafts++] = h->sequence;
    DCP_TRY(apply(s, move, &h->sequence->pieces, &draft->pieces));
    DCP_TRY(dcp_count_loads(&s->counter, &draft->pieces, &draft->charges));
    note_changes(s, &h->sequence->charges, -1);
    note_changes(s, &draft->charges, 1);
  }
  dcp_lanes cost = {0}, slope = {0};
  DCP_EACH (index, s->changed) dcp_price_change(&s->objective, &s->objective.accounts[*index], &cost, &slope);
  s->counter.steps += 4 + s->changed.count;
  trial->slope = dcp_lanes_sum(slope);
  trial->curvature = dcp_lanes_sum(cost - slope);
  trial->cost = trial->slope + trial->curvature + s->objective.piece_price * (double)added_cuts(s);
  return DCP_OK;
}

/* Brings `sequences_of` up to date for a sequence whose pieces were `old`. */
static dcp_status reindex(dcp_search_state *s, int32_t sequence, const dcp_pieces *old) {
  enum { BEFORE = 1, NOW = 2 };
  const dcp_pieces *now = &s->sequences.items[sequence].pieces;
  DCP_EACH (p, *old) s->marks[p->worker] = BEFORE;
  DCP_EACH (p, *now) {
    if (!s->marks[p->worker]) DCP_TRY(DCP_PUSH(&s->arena, s->sequences_of[p->worker], sequence));
    s->marks[p->worker] = NOW;
  }
  DCP_EACH (p, *old) {
    dcp_indices *list = &s->sequences_of[p->worker];
    for (int64_t i = 0; s->marks[p->worker] == BEFORE; i++) {
      assert(i < list->count);
      if (list->items[i] != sequence) continue;
      list->items[i] = list->items[--list->count];
      s->marks[p->worker] = 0;
    }
  }
  DCP_EACH (p, *now) s->marks[p->worker] = 0;
  return DCP_OK;
}

static void count_pieces(dcp_search_state *s, const dcp_pieces *pieces, int64_t sign) {
  DCP_EACH (p, *pieces) s->tokens[p->owner] += sign * (p->end - p->start);
  s->cuts += sign * (pieces->count - 1);
}

dcp_status dcp_state_commit(dcp_search_state *s) {
  assert(s->drafts > 0);
  for (int i = 0; i < s->drafts; i++) {
    const dcp_movable old = *s->drafted[i];
    *s->drafted[i] = s->draft[i];
    s->draft[i] = old;
    count_pieces(s, &old.pieces, -1);
    count_pieces(s, &s->drafted[i]->pieces, 1);
    DCP_TRY(reindex(s, (int32_t)(s->drafted[i] - s->sequences.items), &old.pieces));
    s->counter.steps += 4 + old.pieces.count;
  }
  DCP_EACH (index, s->changed) {
    dcp_account *account = &s->objective.accounts[*index];
    dcp_load_add(&account->load, &account->change, 1);
  }
  forget_trial(s);
  return DCP_OK;
}

static dcp_status add_sequence(dcp_search_state *s, const dcp_piece *pieces, int64_t count, bool movable) {
  dcp_movable *fresh = s->draft;
  DCP_TRY(DCP_RESERVE(&s->arena, fresh->pieces, count));
  fresh->pieces.count = 0;
  for (int64_t i = 0; i < count; i++) {
    assert(pieces[i].start == (i ? pieces[i - 1].end : 0));
    append(&fresh->pieces, pieces[i]);
  }
  DCP_TRY(dcp_count_loads(&s->counter, &fresh->pieces, &fresh->charges));
  DCP_EACH (charge, fresh->charges)
    dcp_load_add(&s->objective.accounts[charge->account].load, &charge->load, 1);
  count_pieces(s, &fresh->pieces, 1);
  if (!movable) return DCP_OK;
  DCP_TRY(DCP_PUSH(&s->arena, s->sequences, *fresh));
  *fresh = (dcp_movable){0};
  return reindex(s, (int32_t)s->sequences.count - 1, &fresh->pieces);
}

dcp_status dcp_state_init(dcp_search_state *s, const dcp_level *level, const dcp_pieces *pieces,
                          int64_t min_length) {
  *s = (dcp_search_state){.level = level};
  DCP_TRY(dcp_load_counter_init(&s->counter, level, &s->arena));
  DCP_TRY(dcp_objective_init(&s->objective, level, &s->arena));
  DCP_TRY(DCP_NEW(&s->arena, s->sequences_of, level->count + 1));
  DCP_TRY(DCP_NEW(&s->arena, s->tokens, level->count + 1));
  DCP_TRY(DCP_NEW(&s->arena, s->marks, level->count + 1));
  DCP_TRY(DCP_NEW(&s->arena, s->changed.items, (int64_t)level->count * level->summaries->masks + 1));
  const dcp_piece *p = pieces->items;
  for (int64_t first = 0, end = 0; first < pieces->count; first = end) {
    while (end < pieces->count && p[end].sequence == p[first].sequence) end++;
    DCP_TRY(add_sequence(s, p + first, end - first, p[end - 1].end >= min_length));
  }
  s->counter.steps = 0;
  return DCP_OK;
}
