#include "planner/search/ledger.h"

#include "planner/cost/links.h"
#include <math.h>
#include <string.h>

/* ---- The loads of one sequence ---- */

static dcp_load *tally(dcp_ledger *l, int32_t group) {
  struct dcp_tally *t = &l->tallies[group];
  if (!t->used) l->tallied.items[l->tallied.count++] = group;
  t->used = true;
  return &t->load;
}

static void lend(dcp_ledger *l, int side, int32_t owner, int32_t team, int32_t fan, double tokens) {
  for (int32_t member = team; member < team + fan; member++) {
    if (member == owner) continue;
    tally(l, member)->borrowed[side] += tokens;
    tally(l, owner)->lent[side] += tokens;
  }
}

static void assign(dcp_ledger *l, int32_t team, int32_t fan, double work) {
  if (fan > 1) work /= fan;
  for (int32_t member = team; member < team + fan; member++) tally(l, member)->work += work;
}

static int32_t team_of(const dcp_piece *p) {
  return p->fan == 1 ? p->worker : p->worker - p->worker % p->fan;
}

/* Counts the slices for which `side` travels. A team borrows each row once: `read_to` is how far it has got.
 */
static void weigh_side(dcp_ledger *l, const dcp_sketch *sketch, int side, const dcp_pieces *pieces) {
  const dcp_piece *end = pieces->items + pieces->count, *first_read = pieces->items;
  const int32_t fan = side == DCP_KEYS ? pieces->items->fan : 1;
  const double heads = fan == 1 ? 1 : 1.0 / (double)dcp_min(fan, l->problem->op.kv_heads);
  for (int64_t i = 0; i < sketch->count[side]; i++) {
    const dcp_slice *slice = &sketch->slices[side][i];
    while (first_read->end <= slice->k0) first_read++;
    dcp_slice part;
    for (const dcp_piece *p = pieces->items; p < end && p->start < slice->q1; p++) {
      if (p->end <= slice->q0 || !dcp_slice_rows(slice, p->start, p->end, &part)) continue;
      const int32_t team = side == DCP_KEYS ? team_of(p) : p->owner;
      if (team == l->board->count) continue;
      const int64_t from = dcp_max(part.k0, l->tallies[team].read_to);
      int64_t tiles = 0;
      for (const dcp_piece *read = first_read; read < end && read->start < part.k1; read++) {
        const int64_t tokens = dcp_min(read->end, part.k1) - dcp_max(read->start, from);
        tiles += read->end > part.k0;
        if (tokens > 0) lend(l, side, read->owner, team, fan, heads * (double)tokens);
      }
      assign(l, team, fan,
             (sketch->work_before ? 0 : dcp_slice_work(l->problem, &part)) +
                 l->tile_work * (double)(tiles * fan));
      l->tallies[team].read_to = dcp_max(from, part.k1);
      l->steps += 2 + tiles * fan / 2;
    }
  }
  DCP_EACH (group, l->tallied) l->tallies[*group].read_to = 0;
}

static dcp_status weigh_line(dcp_ledger *l, dcp_line *line) {
  const dcp_sketches *sketches = l->board->sketches;
  line->shares.count = 0;
  for (int32_t mask = 0; mask < sketches->masks; mask++) {
    const dcp_sketch *sketch = &sketches->of[mask][line->pieces.items->sequence];
    for (int side = 0; side < 2; side++)
      if (sketch->count[side]) weigh_side(l, sketch, side, &line->pieces);
    DCP_EACH (p, line->pieces) {
      if (p->worker == l->board->count) continue;
      if (p->fan > 1 || p->worker != p->owner)
        lend(l, DCP_QUERIES, p->owner, team_of(p), p->fan, (double)(p->end - p->start) / p->fan);
      if (sketch->work_before)
        assign(l, team_of(p), p->fan, dcp_sketch_work(l->problem, sketch, DCP_KEYS, p->start, p->end));
    }
    DCP_TRY(DCP_RESERVE(&l->arena, line->shares, line->shares.count + l->tallied.count));
    DCP_EACH (group, l->tallied) {
      line->shares.items[line->shares.count] =
          (dcp_share){l->tallies[*group].load, mask * l->board->count + *group};
      line->shares.count += *group < l->board->count;
      l->tallies[*group] = (struct dcp_tally){0};
    }
    l->steps += 2 + 2 * l->tallied.count;
    l->tallied.count = 0;
  }
  return DCP_OK;
}

static void add_load(dcp_load *sum, const dcp_load *load, double sign) {
  sum->work += sign * load->work;
  for (int side = 0; side < 2; side++) {
    sum->borrowed[side] += sign * load->borrowed[side];
    sum->lent[side] += sign * load->lent[side];
  }
}

/* ---- From loads to time ---- */

static dcp_strain strain_of(const dcp_ledger *l, const dcp_load *load, int32_t group) {
  dcp_strain strain = {{load->work * l->work_seconds / l->board->groups[group].devices}};
  for (int pass = 0; pass < 2; pass++) {
    double in = 0, out = 0;
    for (int side = 0; side < 2; side++) {
      in += load->borrowed[side] * l->fetch_seconds[pass][side] +
            load->lent[side] * l->return_seconds[pass][side];
      out += load->lent[side] * l->fetch_seconds[pass][side] +
             load->borrowed[side] * l->return_seconds[pass][side];
    }
    strain.of[1 + pass] = dcp_fmax(in, out);
  }
  return strain;
}

/* Bytes cost a little even on links that are not the busiest: they load the switches, and other traffic. */
static double volume_seconds(const dcp_ledger *l, const dcp_load *load, int32_t mask) {
  return l->board->sketches->layers[mask] *
         (load->borrowed[0] * l->volume_price[0] + load->borrowed[1] * l->volume_price[1]);
}

/* The bounds keep the powers normal numbers, which are fast and the same everywhere. */
static dcp_strain power_of(const dcp_ledger *l, const dcp_load *load, int32_t mask, int32_t group) {
  const double most = l->squarings > 6 ? 8 : 100, least = l->squarings > 6 ? 0.125 : 0.01;
  dcp_strain x = strain_of(l, load, group);
  for (int i = 0; i < 3; i++) x.of[i] = dcp_fmin(dcp_fmax(x.of[i] * l->scale[mask].of[i], least), most);
  for (int n = 0; n < l->squarings; n++)
    for (int i = 0; i < 3; i++) x.of[i] *= x.of[i];
  return x;
}

static double seconds_of(const dcp_ledger *l, int32_t mask, dcp_strain s) {
  for (int i = 0; i < 3; i++) s.of[i] = dcp_overlapped(s.of[i], l->board->floor[mask].of[i], 0.1);
  return dcp_overlapped(s.of[0] * l->forward_share, s.of[1], l->overlap_share) +
         dcp_overlapped(s.of[0] * (1 - l->forward_share), s.of[2], l->overlap_share);
}

static double smoothed_seconds(const dcp_ledger *l, const dcp_strain *sums) {
  double seconds = 0;
  for (int32_t mask = 0; mask < l->board->sketches->masks; mask++) {
    dcp_strain x = sums[mask];
    for (int i = 0; i < 3; i++) x.of[i] = dcp_fmax(x.of[i], 0) / l->board->count;
    for (int n = 0; n < l->squarings; n++)
      for (int i = 0; i < 3; i++) x.of[i] = sqrt(x.of[i]);
    for (int i = 0; i < 3; i++) x.of[i] /= l->scale[mask].of[i];
    seconds += l->board->sketches->layers[mask] * seconds_of(l, mask, x);
  }
  return seconds;
}

/* Sums afresh: taking a large power out of a running sum would leave only its rounding error. */
static void sum_powers(dcp_ledger *l) {
  const dcp_slot *slot = l->slots;
  for (int32_t mask = 0; mask < l->board->sketches->masks; mask++) {
    dcp_strain sum = {{0}};
    for (int32_t g = 0; g < l->board->count; g++, slot++)
      for (int i = 0; i < 3; i++) sum.of[i] += slot->power.of[i];
    l->sums[mask] = sum;
  }
  l->cost = smoothed_seconds(l, l->sums);
  l->steps += 6 + l->board->count / 4;
}

dcp_outcome dcp_ledger_retune(dcp_ledger *l, int squarings, double token_price) {
  dcp_outcome outcome = {l->piece_price * (double)l->cuts};
  l->squarings = squarings;
  l->token_price = token_price;
  for (int32_t mask = 0; mask < l->board->sketches->masks; mask++) {
    dcp_slot *slots = l->slots + (int64_t)mask * l->board->count;
    dcp_strain most = {{0}};
    for (int32_t g = 0; g < l->board->count; g++) {
      const dcp_strain strain = strain_of(l, &slots[g].load, g);
      for (int i = 0; i < 3; i++) most.of[i] = dcp_fmax(most.of[i], strain.of[i]);
      outcome.seconds += volume_seconds(l, &slots[g].load, mask);
    }
    const double own = seconds_of(l, mask, most);
    outcome.most[mask] = most;
    for (int i = 0; i < 3; i++) l->scale[mask].of[i] = 1 / dcp_fmax(most.of[i], 0.01 * own + 1e-15);
    for (int32_t g = 0; g < l->board->count; g++) slots[g].power = power_of(l, &slots[g].load, mask, g);
    outcome.seconds += l->board->sketches->layers[mask] * own;
  }
  sum_powers(l);
  return outcome;
}

/* ---- Moves ---- */

static dcp_status copy_pieces(dcp_ledger *l, dcp_pieces *to, const dcp_piece *from, int64_t count) {
  DCP_TRY(DCP_RESERVE(&l->arena, *to, count + 2));
  memcpy(to->items, from, (size_t)count * sizeof *from);
  to->count = count;
  return DCP_OK;
}

static dcp_status draft_of(dcp_ledger *l, int32_t line, dcp_pieces **pieces) {
  int i = 0;
  while (i < l->drafts && l->drafted[i] != line) i++;
  *pieces = &l->draft[i].pieces;
  if (i < l->drafts) return DCP_RESERVE(&l->arena, **pieces, (*pieces)->count + 2);
  l->drafted[l->drafts++] = line;
  l->steps += 1 + l->lines.items[line].pieces.count / 8;
  return copy_pieces(l, *pieces, l->lines.items[line].pieces.items, l->lines.items[line].pieces.count);
}

/* Drops empty pieces, and joins neighbours that are alike. */
static void tidy(dcp_pieces *pieces) {
  dcp_piece *kept = pieces->items;
  DCP_EACH (p, *pieces) {
    if (p->start == p->end) continue;
    if (kept > pieces->items && kept[-1].owner == p->owner && kept[-1].worker == p->worker)
      kept[-1].end = p->end;
    else
      *kept++ = *p;
  }
  pieces->count = kept - pieces->items;
}

dcp_status dcp_ledger_paint(dcp_ledger *l, int32_t line, dcp_piece paint) {
  dcp_pieces *pieces;
  DCP_TRY(draft_of(l, line, &pieces));
  dcp_piece *p = pieces->items;
  while (p->end <= paint.start) p++;
  memmove(p + 2, p, (size_t)(pieces->items + pieces->count - p) * sizeof *p);
  pieces->count += 2;
  p[0].end = paint.start;
  p[1] = paint;
  p[2].start = paint.end;
  if (p->owner != paint.owner)
    l->moved[l->moves++] = (struct dcp_token_move){p->owner, paint.owner, paint.end - paint.start};
  tidy(pieces);
  return DCP_OK;
}

dcp_status dcp_ledger_set_fan(dcp_ledger *l, int32_t line, int32_t fan) {
  dcp_pieces *pieces;
  DCP_TRY(draft_of(l, line, &pieces));
  DCP_EACH (p, *pieces) p->fan = (int16_t)fan;
  return DCP_OK;
}

/* Moves the tokens of the move, forth or back, and returns the change in excess. */
static int64_t shift_tokens(const dcp_ledger *l, int64_t sign) {
  int64_t change = 0;
  for (int i = 0; i < 2 * l->moves; i++) {
    const struct dcp_token_move *m = &l->moved[i / 2];
    const int32_t group = i % 2 ? m->to : m->from;
    change -= dcp_max(dcp_ledger_over(l, group), 0);
    l->tokens[group] += (i % 2 ? sign : -sign) * m->tokens;
    change += dcp_max(dcp_ledger_over(l, group), 0);
  }
  return change;
}

static int64_t added_pieces(const dcp_ledger *l) {
  int64_t added = 0;
  for (int i = 0; i < l->drafts; i++)
    added += l->draft[i].pieces.count - l->lines.items[l->drafted[i]].pieces.count;
  return added;
}

double dcp_ledger_surcharge(const dcp_ledger *l) {
  const int64_t excess = shift_tokens(l, 1);
  shift_tokens(l, -1);
  return l->token_price * (double)excess + l->piece_price * (double)added_pieces(l);
}

static void try_shares(dcp_ledger *l, const dcp_line *line, double sign) {
  DCP_EACH (share, line->shares) {
    dcp_slot *slot = &l->slots[share->slot];
    if (!slot->touched) {
      slot->touched = true;
      slot->trial = slot->load;
      l->touched.items[l->touched.count++] = share->slot;
    }
    add_load(&slot->trial, &share->load, sign);
  }
}

dcp_status dcp_ledger_weigh(dcp_ledger *l, double *change) {
  for (int i = 0; i < l->drafts; i++) {
    DCP_TRY(weigh_line(l, &l->draft[i]));
    try_shares(l, &l->lines.items[l->drafted[i]], -1);
    try_shares(l, &l->draft[i], 1);
  }
  dcp_strain sums[DCP_MAX_MASKS];
  double volume = 0;
  memcpy(sums, l->sums, (size_t)l->board->sketches->masks * sizeof *sums);
  DCP_EACH (index, l->touched) {
    dcp_slot *slot = &l->slots[*index];
    const int32_t mask = *index < l->board->count ? 0 : *index / l->board->count;
    slot->trial_power = power_of(l, &slot->trial, mask, *index - mask * l->board->count);
    for (int i = 0; i < 3; i++) sums[mask].of[i] += slot->trial_power.of[i] - slot->power.of[i];
    volume += volume_seconds(l, &slot->trial, mask) - volume_seconds(l, &slot->load, mask);
  }
  l->steps += 6 + 2 * l->touched.count;
  *change = smoothed_seconds(l, sums) - l->cost + volume;
  return DCP_OK;
}

/* Brings `lines_of` up to date for a line whose pieces were `old`. The tallies' flags serve as a set. */
static dcp_status relist(dcp_ledger *l, int32_t line, const dcp_pieces *old) {
  const dcp_pieces *now = &l->lines.items[line].pieces;
  struct dcp_tally *t = l->tallies;
  DCP_EACH (p, *old) t[p->worker].read_to = 1;
  DCP_EACH (p, *now) {
    if (!t[p->worker].read_to && !t[p->worker].used)
      DCP_TRY(DCP_PUSH(&l->arena, l->lines_of[p->worker], line));
    t[p->worker].used = true;
  }
  DCP_EACH (p, *old) {
    dcp_indices *list = &l->lines_of[p->worker];
    for (int64_t i = 0; !t[p->worker].used && i < list->count; i++)
      if (list->items[i] == line) list->items[i] = list->items[--list->count];
    t[p->worker].read_to = 0;
  }
  DCP_EACH (p, *now) t[p->worker].used = false;
  return DCP_OK;
}

dcp_status dcp_ledger_commit(dcp_ledger *l) {
  shift_tokens(l, 1);
  l->cuts += added_pieces(l);
  for (int i = 0; i < l->drafts; i++) {
    const dcp_line old = l->lines.items[l->drafted[i]];
    l->lines.items[l->drafted[i]] = l->draft[i];
    l->draft[i] = old;
    DCP_TRY(relist(l, l->drafted[i], &old.pieces));
  }
  DCP_EACH (index, l->touched) {
    l->slots[*index].load = l->slots[*index].trial;
    l->slots[*index].power = l->slots[*index].trial_power;
  }
  sum_powers(l);
  dcp_ledger_drop(l);
  return DCP_OK;
}

void dcp_ledger_drop(dcp_ledger *l) {
  DCP_EACH (index, l->touched) l->slots[*index].touched = false;
  l->touched.count = l->drafts = l->moves = 0;
}

/* ---- Opening ---- */

static void set_prices(dcp_ledger *l) {
  const dcp_problem *p = l->problem;
  const double pair_seconds = p->pair_seconds[0] + p->pair_seconds[1];
  double layers = 0;
  for (int32_t mask = 0; mask < l->board->sketches->masks; mask++) layers += l->board->sketches->layers[mask];
  l->work_seconds = p->op.heads * pair_seconds;
  l->forward_share = p->pair_seconds[DCP_FORWARD] / pair_seconds;
  l->tile_work = 2 * p->cluster.tile_seconds / l->work_seconds;
  /* A piece brings messages and their packing, which slow one group a little. */
  l->piece_price = layers * p->cluster.launch_seconds / (8 * l->board->count);
  l->piece_price += layers * (double)p->options.cut_bytes / l->board->count *
                    dcp_byte_seconds(p, l->board->between_nodes, l->board->groups->devices);
  /* No pipeline hides a transfer fully. */
  l->overlap_share = dcp_fmax(p->cluster.overlap_share, 0.2);
  for (int pass = 0; pass < 2; pass++)
    for (int side = 0; side < 2; side++) {
      const double heads = dcp_side_heads(&p->op, side) *
                           dcp_byte_seconds(p, l->board->between_nodes, l->board->groups->devices);
      l->fetch_seconds[pass][side] = heads * p->fetch_bytes[pass][side];
      l->return_seconds[pass][side] = heads * p->return_bytes[pass][side];
      l->volume_price[side] +=
          0.08 * (l->fetch_seconds[pass][side] + l->return_seconds[pass][side]) / l->board->count;
    }
}

static dcp_status enter(dcp_ledger *l, const dcp_piece *pieces, int64_t count, bool may_change) {
  dcp_line *line = &l->draft[0];
  DCP_TRY(copy_pieces(l, &line->pieces, pieces, count));
  tidy(&line->pieces);
  DCP_TRY(weigh_line(l, line));
  DCP_EACH (share, line->shares) add_load(&l->slots[share->slot].load, &share->load, 1);
  DCP_EACH (p, line->pieces) l->tokens[p->owner] += p->end - p->start;
  l->cuts += line->pieces.count - 1;
  if (!may_change) return DCP_OK;
  DCP_TRY(DCP_PUSH(&l->arena, l->lines, *line));
  *line = (dcp_line){0};
  return relist(l, (int32_t)l->lines.count - 1, &line->pieces);
}

dcp_status dcp_ledger_open(dcp_ledger *l, const dcp_board *board, const dcp_pieces *pieces,
                           int64_t least_length) {
  *l = (dcp_ledger){.board = board, .problem = board->sketches->problem};
  const int64_t slots = (int64_t)board->count * board->sketches->masks;
  DCP_TRY(DCP_NEW(&l->arena, l->lines_of, board->count + 1));
  DCP_TRY(DCP_NEW(&l->arena, l->tokens, board->count + 1));
  DCP_TRY(DCP_NEW(&l->arena, l->tallies, board->count + 1));
  DCP_TRY(DCP_NEW(&l->arena, l->tallied.items, board->count + 1));
  DCP_TRY(DCP_NEW(&l->arena, l->slots, slots));
  DCP_TRY(DCP_NEW(&l->arena, l->touched.items, slots));
  set_prices(l);
  for (int32_t g = 0; g < board->count; g++) l->slots[g].load.work = board->groups[g].work;
  const dcp_piece *p = pieces->items;
  for (int64_t first = 0, end = 0; first < pieces->count; first = end) {
    while (end < pieces->count && p[end].sequence == p[first].sequence) end++;
    DCP_TRY(enter(l, p + first, end - first, p[end - 1].end >= least_length));
  }
  l->steps = 0;
  return DCP_OK;
}
