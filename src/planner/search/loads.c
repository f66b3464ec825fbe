#include "planner/search/loads.h"

#include "planner/cost/links.h"
#include <assert.h>
#include <math.h>

/* With no more blocks of four pieces than this, looking at all is faster than finding the right ones. */
enum { FEW_BLOCKS = 3 };

dcp_status dcp_load_counter_init(dcp_load_counter *c, const dcp_level *level, dcp_arena *arena) {
  const dcp_problem *p = level->summaries->problem;
  *c = (dcp_load_counter){.arena = arena, .level = level};
  DCP_TRY(DCP_NEW(arena, c->work_seconds, level->count + 1));
  DCP_TRY(DCP_NEW(arena, c->charge_of, level->count + 1));
  DCP_TRY(DCP_NEW(arena, c->read_to, level->count + 1));
  for (int32_t g = 0; g <= level->count; g++) c->charge_of[g] = -1;
  for (int32_t g = 0; g < level->count; g++)
    c->work_seconds[g] = (float)(p->op.heads * dcp_pair_seconds(p) / level->groups[g].devices);
  /* On a node of several devices, long pieces are cut again anyway. */
  c->borrower_pairs = level->groups->devices == 1 ? (float)p->cluster.edge_pairs : 0;
  const double byte_seconds = dcp_byte_seconds(p, level->between_nodes, level->groups->devices);
  for (int side = 0; side < 2; side++)
    for (int pass = 0; pass < 2; pass++) {
      const double seconds = dcp_side_heads(&p->op, side) * byte_seconds;
      const int in = pass == DCP_FORWARD ? DCP_FORWARD_IN : DCP_BACKWARD_IN, out = in + 1;
      c->borrowing[side][in] = c->lending[side][out] = (float)(seconds * p->fetch_bytes[pass][side]);
      c->borrowing[side][out] = c->lending[side][in] = (float)(seconds * p->return_bytes[pass][side]);
    }
  return DCP_OK;
}

static dcp_lanes triangle(dcp_lanes n) {
  n = dcp_lanes_max(n, dcp_splat(0));
  return 0.5F * n * (n + 1);
}

/* Adds the work of four pieces' rows in a slice, as dcp_slice_work has it. Gives the columns that each reads,
 * which end at 0 if there are none. */
static void meet_slice(const dcp_slice *s, float edge_pairs, dcp_piece_lanes *p, dcp_lanes columns[2]) {
  const dcp_lanes q0 = dcp_lanes_max(p->start, dcp_splat((float)s->q0)),
                  q1 = dcp_lanes_min(p->end, dcp_splat((float)s->q1));
  const dcp_lanes diagonal_start = q0 + (float)s->lo, diagonal_end = q1 + (float)s->hi;
  const dcp_lanes k0 = dcp_lanes_max(diagonal_start, dcp_splat((float)s->k0)),
                  k1 = dcp_lanes_min(diagonal_end, dcp_splat((float)s->k1));
  const dcp_lanes rows = q1 - q0, width = k1 - k0;
  const dcp_lanes pairs =
      rows * width - triangle(rows - 1 - (diagonal_end - k1)) - triangle(rows - 1 - (k0 - diagonal_start));
  p->work += dcp_lanes_where(rows > 0, pairs + edge_pairs * (rows + width));
  const dcp_lanes early = dcp_lanes_where(k0 < p->start, dcp_lanes_min(q1, p->start - (float)s->lo) - q0),
                  late = dcp_lanes_where(k1 > p->end, q1 - dcp_lanes_max(q0, p->end - (float)s->hi));
  p->borrowers += dcp_lanes_where(rows > 0, dcp_lanes_max(early, late));
  columns[0] = k0;
  columns[1] = dcp_lanes_where(rows > 0, k1);
}

static int32_t team_for(const dcp_piece *p, int side) { return side == DCP_KEYS ? dcp_team_of(p) : p->owner; }

/* Works out each piece's work on one side, and lists what the teams read. A team fetches a token once. */
static void list_reads(dcp_load_counter *c, const dcp_summary *summary, int side, const dcp_pieces *pieces) {
  const float edge_pairs = (float)c->level->summaries->problem->cluster.edge_pairs;
  dcp_team_read *next = c->reads.items;
  c->read_to[c->level->count] = INFINITY;
  DCP_EACH (block, c->pieces) block->work = block->borrowers = block->lent = dcp_splat(0);
  for (const dcp_slice *s = summary->slices[side]; s < summary->slices[side] + summary->count[side]; s++)
    for (int64_t first = 0; first < pieces->count && pieces->items[first].start < s->q1; first += DCP_LANES) {
      const dcp_piece *p = pieces->items + first;
      const int64_t count = dcp_min(pieces->count - first, DCP_LANES);
      dcp_lanes columns[2];
      if (p[count - 1].end <= s->q0) continue;
      meet_slice(s, edge_pairs, &c->pieces.items[first / DCP_LANES], columns);
      for (int i = 0; i < count; i++) {
        const int32_t team = team_for(&p[i], side);
        const float done = c->read_to[team], end = columns[1][i];
        *next = (dcp_team_read){columns[0][i] > done ? columns[0][i] : done, end, team};
        next += end > done;
        c->read_to[team] = end > done ? end : done;
      }
      c->steps += 3;
    }
  c->reads.count = next - c->reads.items;
  DCP_EACH (read, c->reads) c->read_to[read->team] = 0;
}

/* The first block of pieces that ends after `token`, or the last. */
static dcp_piece_lanes *find_block(const dcp_load_counter *c, float token) {
  dcp_piece_lanes *block = c->pieces.items;
  for (int64_t count = c->pieces.count; count > 1; count -= count / 2)
    block += block[count / 2].start[0] <= token ? count / 2 : 0;
  return block;
}

/* Notes what each piece lends to `group` for a read, and returns the sum. */
static float borrow(dcp_load_counter *c, const dcp_team_read *read, int32_t group) {
  const bool all = c->pieces.count <= FEW_BLOCKS;
  dcp_piece_lanes *first = all ? c->pieces.items : find_block(c, read->start);
  const dcp_piece_lanes *last = all ? first + c->pieces.count - 1 : find_block(c, read->end);
  dcp_lanes sum = {0};
  for (dcp_piece_lanes *p = first; p <= last; p++) {
    const dcp_lanes overlap =
        dcp_lanes_min(p->end, dcp_splat(read->end)) - dcp_lanes_max(p->start, dcp_splat(read->start));
    const dcp_lanes tokens = dcp_lanes_where((overlap > 0) & (p->owner != (float)group), overlap);
    p->lent += tokens;
    sum += tokens;
  }
  c->steps += 1 + (last - first) / 4;
  return dcp_lanes_sum(sum);
}

static dcp_load *load_of(const dcp_load_counter *c, dcp_charge *charges, int32_t group) {
  assert(c->charge_of[group] >= 0);
  return &charges[c->charge_of[group]].load;
}

/* Counts the slices for which `side` travels. */
static void count_side(dcp_load_counter *c, const dcp_summary *summary, int side, const dcp_pieces *pieces,
                       dcp_charge *charges) {
  const dcp_problem *problem = c->level->summaries->problem;
  const int32_t members = side == DCP_KEYS ? pieces->items->head_groups : 1;
  const float work_share = members == 1 ? 1 : 1 / (float)members,
              head_share = members == 1 ? 1 : 1 / (float)dcp_min(members, problem->op.kv_heads);
  const dcp_lanes borrowing = head_share * c->borrowing[side], lending = head_share * c->lending[side];
  list_reads(c, summary, side, pieces);
  DCP_EACH (read, c->reads) {
    int32_t group = read->team;
    do load_of(c, charges, group)->lanes[0] += borrow(c, read, group) * borrowing;
    while (++group < read->team + members);
  }
  for (uint32_t i = 0; i < pieces->count; i++) {
    const dcp_piece *p = &pieces->items[i];
    const dcp_piece_lanes *block = &c->pieces.items[i / DCP_LANES];
    const float borrowers = (float)dcp_fmin(block->borrowers[i % DCP_LANES], p->end - p->start);
    float work = summary->work_before ? (float)dcp_summary_work(problem, summary, side, p->start, p->end)
                                      : block->work[i % DCP_LANES];
    work += c->borrower_pairs * borrowers;
    load_of(c, charges, p->owner)->lanes[0] += block->lent[i % DCP_LANES] * lending;
    const int32_t team = team_for(p, side);
    int32_t group = team;
    do load_of(c, charges, group)->lanes[1] += (dcp_lanes){work * work_share * c->work_seconds[group]};
    while (++group < team + members && group < c->level->count);
  }
}

/* Queries travel to the workers that do not own them. */
static void count_moved_queries(dcp_load_counter *c, const dcp_pieces *pieces, dcp_charge *charges) {
  DCP_EACH (p, *pieces) {
    const float tokens = (float)(p->end - p->start) / (float)p->head_groups;
    const int32_t team = dcp_team_of(p);
    for (int32_t group = team; group < team + p->head_groups && group < c->level->count; group++) {
      if (group == p->owner) continue;
      load_of(c, charges, group)->lanes[0] += tokens * c->borrowing[DCP_QUERIES];
      load_of(c, charges, p->owner)->lanes[0] += tokens * c->lending[DCP_QUERIES];
    }
    c->steps += p->head_groups / 2;
  }
}

/* Gives a group an empty charge, unless it has one. There is room for one more than are needed. */
static void open_charge(dcp_load_counter *c, dcp_charges *charges, int32_t group) {
  const int32_t index = c->charge_of[group];
  charges->items[charges->count] = (dcp_charge){.account = group};
  c->charge_of[group] = index < 0 ? (int32_t)charges->count : index;
  charges->count += index < 0;
}

static void count_mask(dcp_load_counter *c, int32_t mask, const dcp_pieces *pieces, dcp_charges *charges) {
  const dcp_summary *summary = &c->level->summaries->of[mask][pieces->items->sequence];
  const int64_t first = charges->count;
  bool queries_move = pieces->items->head_groups > 1;
  DCP_EACH (p, *pieces) {
    open_charge(c, charges, p->owner);
    load_of(c, charges->items, p->owner)->lanes[1] += (dcp_lanes){0, mask ? 0 : (float)(p->end - p->start)};
    queries_move |= p->worker != p->owner;
  }
  if (queries_move) {
    DCP_EACH (p, *pieces)
      for (int32_t i = 0, team = dcp_team_of(p); i < p->head_groups && team + i < c->level->count; i++)
        open_charge(c, charges, team + i);
    count_moved_queries(c, pieces, charges->items);
  }
  for (int side = 0; side < 2; side++)
    if (summary->count[side]) count_side(c, summary, side, pieces, charges->items);
  const int32_t outside = c->charge_of[c->level->count];
  for (dcp_charge *charge = charges->items + first; charge < charges->items + charges->count; charge++) {
    c->charge_of[charge->account] = -1;
    charge->account += mask * c->level->count;
  }
  if (outside >= 0) charges->items[outside] = charges->items[--charges->count];
  c->steps += 4 + pieces->count;
}

dcp_status dcp_count_loads(dcp_load_counter *c, const dcp_pieces *pieces, dcp_charges *charges) {
  const dcp_summaries *all = c->level->summaries;
  const int64_t blocks = (pieces->count + DCP_LANES - 1) / DCP_LANES;
  const int64_t groups = dcp_min(pieces->count * (1 + pieces->items->head_groups), c->level->count + 1);
  DCP_TRY(DCP_RESERVE(c->arena, c->pieces, blocks));
  DCP_TRY(DCP_RESERVE(c->arena, *charges, all->masks * groups + 1));
  c->pieces.count = blocks;
  for (int64_t b = 0; b < blocks; b++) {
    /* Lanes past the last piece repeat it, and are made empty. */
    const int64_t last = pieces->count - 1 - b * DCP_LANES;
    const dcp_piece *p = pieces->items + b * DCP_LANES, *q = p + dcp_min(1, last), *r = p + dcp_min(2, last),
                    *s = p + dcp_min(3, last);
    dcp_piece_lanes *block = &c->pieces.items[b];
    block->end = __builtin_convertvector((dcp_lane_mask){p->end, q->end, r->end, s->end}, dcp_lanes);
    block->start = (dcp_lanes){(float)p->start, block->end[0], block->end[1], block->end[2]};
    block->owner =
        __builtin_convertvector((dcp_lane_mask){p->owner, q->owner, r->owner, s->owner}, dcp_lanes);
  }
  charges->count = 0;
  for (int32_t mask = 0; mask < all->masks; mask++) {
    const dcp_summary *summary = &all->of[mask][pieces->items->sequence];
    DCP_TRY(
        DCP_RESERVE(c->arena, c->reads, pieces->count * dcp_max(summary->count[0], summary->count[1]) + 1));
    count_mask(c, mask, pieces, charges);
  }
  return DCP_OK;
}
