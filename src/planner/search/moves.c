/* The probabilities here were tuned on batches drawn from public length distributions. */
#include "planner/search/moves.h"

enum { ANYONE = -1 };

/* Some tokens at one end of a piece, and where they go. */
typedef struct handover {
  int32_t line, to;
  const dcp_piece *piece;
  int64_t tokens;
  bool front;
} handover;

typedef struct mover {
  dcp_ledger *ledger;
  dcp_random *random;
} mover;

static int64_t below(const mover *m, int64_t bound) { return dcp_random_below(m->random, bound); }
static bool chance(const mover *m, int percent) { return below(m, 100) < percent; }
static int64_t length_of(const dcp_piece *p) { return p->end - p->start; }

static const dcp_pieces *pieces_of(const mover *m, int32_t line) {
  return &m->ledger->lines.items[line].pieces;
}

static int32_t neighbour(const mover *m, const handover *h, bool front) {
  const dcp_pieces *pieces = pieces_of(m, h->line);
  const int64_t index = h->piece - pieces->items + (front ? -1 : 1);
  const bool on_board =
      index >= 0 && index < pieces->count && pieces->items[index].worker < m->ledger->board->count;
  return on_board ? pieces->items[index].worker : ANYONE;
}

static int32_t other_group(const mover *m, int32_t group) {
  const int32_t other = (int32_t)below(m, m->ledger->board->count - 1);
  return other + (other >= group);
}

/* Leans to the groups that set the time. */
static int32_t choose_group(const mover *m) {
  const dcp_ledger *l = m->ledger;
  const dcp_slot *slots = l->slots + below(m, l->board->sketches->masks) * l->board->count;
  const int64_t kind = below(m, 3);
  int64_t best = below(m, l->board->count);
  for (int64_t tries = below(m, 2 + dcp_min(l->board->count / 8, 16)); tries > 0; tries--) {
    const int64_t other = below(m, l->board->count);
    if (slots[other].power.of[kind] > slots[best].power.of[kind]) best = other;
  }
  return (int32_t)best;
}

/* A piece on which `group` works, leaning to sequences that are already cut. */
static bool choose_piece(const mover *m, int32_t group, handover *h) {
  const dcp_indices *lines = &m->ledger->lines_of[group];
  if (lines->count == 0) return false;
  h->line = lines->items[below(m, lines->count)];
  for (int64_t tries = below(m, 2 + lines->count / 2); tries > 0 && pieces_of(m, h->line)->count == 1;
       tries--)
    h->line = lines->items[below(m, lines->count)];
  int64_t seen = 0;
  h->piece = NULL;
  DCP_EACH (p, *pieces_of(m, h->line)) {
    if (p->worker == group && (++seen == 1 || below(m, seen) == 0)) h->piece = p;
  }
  h->tokens = h->piece ? length_of(h->piece) : 0;
  return h->piece != NULL;
}

/* Takes from the end that already borders on `to`, if there is one. */
static bool aim(const mover *m, handover *h, int32_t to) {
  const bool before = neighbour(m, h, true) == to, after = neighbour(m, h, false) == to;
  h->to = to;
  h->front = before == after ? chance(m, 50) : before;
  return before || after;
}

static void choose_target(const mover *m, handover *h) {
  const dcp_pieces *pieces = pieces_of(m, h->line);
  const int64_t kind = below(m, 100);
  const bool front = chance(m, 50);
  int32_t to = ANYONE;
  if (kind < 55)
    to = neighbour(m, h, front) != ANYONE ? neighbour(m, h, front) : neighbour(m, h, !front);
  else if (kind < 75)
    to = pieces->items[below(m, pieces->count)].worker;
  aim(m, h,
      to == ANYONE || to == h->piece->worker || to == m->ledger->board->count
          ? other_group(m, h->piece->worker)
          : to);
}

/* The distance to a corner of the mask, where a cut may cost nothing. */
static int64_t tokens_to_corner(const mover *m, const handover *h) {
  const dcp_sketches *sketches = m->ledger->board->sketches;
  const dcp_sketch *sketch = &sketches->of[below(m, sketches->masks)][h->piece->sequence];
  if (sketch->count[DCP_KEYS] == 0) return 0;
  const dcp_slice *s = &sketch->slices[DCP_KEYS][below(m, sketch->count[DCP_KEYS])];
  const int64_t corner = chance(m, 50) ? s->k0 : s->k1;
  return h->front ? corner - h->piece->start : h->piece->end - corner;
}

static void choose_amount(const mover *m, handover *h) {
  const int64_t length = length_of(h->piece), kind = below(m, 100);
  int64_t tokens = 0;
  if (kind < (pieces_of(m, h->line)->count == 1 ? 70 : 20)) return;
  if (kind >= 90)
    tokens = tokens_to_corner(m, h);
  else if (kind >= 80)
    tokens = chance(m, 50) ? dcp_ledger_over(m->ledger, h->piece->owner) : -dcp_ledger_over(m->ledger, h->to);
  if (tokens <= 0 || tokens > length) tokens = (length * (1024 + below(m, 1024))) >> (11 + below(m, 7));
  h->tokens = dcp_max(tokens, 1);
}

/* A piece of `from` to hand to `to`: best one that borders on it, and else one of the same line as `first`.
 */
static bool choose_return(const mover *m, int32_t from, int32_t to, const handover *earlier, int count,
                          handover *h) {
  for (int64_t tries = below(m, 3); tries >= 0; tries--) {
    if (!choose_piece(m, from, h)) return false;
    if (aim(m, h, to) || h->line == earlier->line) break;
  }
  for (int i = 0; i < count; i++)
    if (earlier[i].piece == h->piece) return false;
  return true;
}

/* Pays for the first handover with up to three pieces that go the other way. */
static int exchange(const mover *m, handover *h, bool exact) {
  int64_t owed = h->tokens;
  int count = 1;
  do {
    handover *back = &h[count];
    if (!choose_return(m, h->to, h->piece->worker, h, count, back)) break;
    const bool whole = back->tokens <= owed || (back->tokens <= 2 * owed && chance(m, 50));
    if (!whole) back->tokens = owed;
    owed -= back->tokens;
    count++;
  } while (owed > 0 && count < 4 && chance(m, 50));
  if (count == 1 || (!exact && h->tokens == length_of(h->piece))) return count;
  /* Settle the difference on the first piece, or else on the last. */
  const int64_t tokens = dcp_min(h->tokens - owed, length_of(h->piece));
  h[count - 1].tokens += owed + tokens - h->tokens;
  h->tokens = tokens;
  return count;
}

/* Hands the same number of tokens round three groups. */
static int rotate(const mover *m, handover *h) {
  if (!choose_piece(m, h->to, &h[1])) return 1;
  choose_target(m, &h[1]);
  const int32_t home = h->piece->worker;
  const int count = h[1].to == home ? 2 : 3;
  if (count == 3 && !choose_return(m, h[1].to, home, h, 2, &h[2])) return 1;
  for (int i = 1; i < count; i++) h->tokens = dcp_min(h->tokens, h[i].tokens);
  for (int i = 1; i < count; i++) h[i].tokens = h->tokens;
  return count;
}

static dcp_status draft(const mover *m, const handover *h, int count, bool keep_owner) {
  for (; count > 0; count--, h++) {
    dcp_piece paint = *h->piece;
    if (h->front)
      paint.end = paint.start + (int32_t)h->tokens;
    else
      paint.start = paint.end - (int32_t)h->tokens;
    paint.worker = (int16_t)h->to;
    if (!keep_owner) paint.owner = paint.worker;
    DCP_TRY(dcp_ledger_paint(m->ledger, h->line, paint));
  }
  return DCP_OK;
}

static dcp_status refan(const mover *m, const handover *h) {
  const int32_t fan =
      h->piece->fan > 1 && chance(m, 50) ? 1 : 2 + (int32_t)below(m, 2 * (int64_t)h->piece->fan);
  return fan != h->piece->fan && dcp_fan_fits(m->ledger->board, fan)
             ? dcp_ledger_set_fan(m->ledger, h->line, fan)
             : DCP_OK;
}

dcp_status dcp_move_at_random(dcp_ledger *ledger, dcp_random *random, double exact) {
  const mover m = {ledger, random};
  handover h[4];
  ledger->steps += 10;
  if (!choose_piece(&m, choose_group(&m), h)) return DCP_OK;
  const int64_t kind = below(&m, 100);
  if (kind == 0 && ledger->board->sketches->masks == 1) return refan(&m, h);
  choose_target(&m, h);
  choose_amount(&m, h);
  if (ledger->board->fixed_owners || (kind < 3 && ledger->board->sketches->masks == 1)) {
    if (h->piece->owner != h->piece->worker && chance(&m, 30)) aim(&m, h, h->piece->owner);
    return draft(&m, h, kind % 4 == 0 ? exchange(&m, h, false) : 1, true);
  }
  const bool keep_counts = dcp_random_unit(random) < exact;
  if (!keep_counts && kind < 70) return draft(&m, h, 1, false);
  return draft(&m, h, keep_counts && kind < 25 ? rotate(&m, h) : exchange(&m, h, keep_counts), false);
}

dcp_status dcp_move_excess(dcp_ledger *ledger, dcp_random *random, int32_t group) {
  const mover m = {ledger, random};
  handover h = {0};
  if (!choose_piece(&m, group, &h) || h.piece->owner != group) {
    /* It may own tokens on which it does not work. */
    h.piece = NULL;
    for (int32_t line = 0; !h.piece; line++)
      DCP_EACH (p, *pieces_of(&m, line)) {
        if (p->owner == group) h = (handover){.line = line, .piece = p};
      }
  }
  choose_target(&m, &h);
  int32_t to = h.to;
  while (dcp_ledger_over(ledger, to) >= 0) to = (to + 1) % ledger->board->count;
  aim(&m, &h, to);
  h.tokens =
      dcp_min(length_of(h.piece), dcp_min(dcp_ledger_over(ledger, group), -dcp_ledger_over(ledger, to)));
  return draft(&m, &h, 1, false);
}
