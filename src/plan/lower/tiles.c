#include "core/sort.h"
#include "plan/lower/lower.h"

enum {
  ROW_GRAIN = 128, /* a local tile is cut at multiples of this, the height of a GPU kernel's block */
  SLACK = 4        /* and only if, left whole, it would miss its round's share by more than 1 / SLACK */
};

/* A tile runs in the first round that has both its queries and its keys. */
static dcp_status cut_slice(dcp_lowering *l, int32_t operand, const dcp_slice *slice) {
  const int32_t key_operand = l->schedule->operands.items[operand].keys;
  dcp_slice rows, part;
  int32_t q, k;
  for (int64_t row = slice->q0; row < slice->q1; row = rows.q1) {
    DCP_TRY(dcp_find_buffer(l, operand, row, row + 1, &q));
    const dcp_row_buffer *queries = &l->buffers.items[q];
    dcp_slice_rows(slice, row, queries->end, &rows);
    if (l->local.count + l->remote.count > DCP_MAX_TILES)
      return DCP_FAIL(l->error, DCP_ERR_LIMIT, "device %d would be past the limit of %" PRId64 " tiles",
                      l->device, DCP_MAX_TILES);
    for (int64_t column = rows.k0; column < rows.k1; column = part.k1) {
      DCP_TRY(dcp_find_buffer(l, key_operand, column, column + 1, &k));
      const dcp_row_buffer *keys = &l->buffers.items[k];
      dcp_slice_columns(&rows, column, keys->end, &part);
      const dcp_timed_tile tile = {dcp_tile_of(q, k, &part),
                                   (int32_t)dcp_max(queries->first_use, keys->first_use)};
      dcp_timed_tiles *list = tile.round == 0 ? &l->local : &l->remote;
      DCP_TRY(DCP_PUSH(&l->arena, *list, tile));
    }
  }
  return DCP_OK;
}

dcp_status dcp_cut_tiles(dcp_lowering *l) {
  const dcp_schedule *s = l->schedule;
  DCP_EACH (t, s->tiles) {
    if (t->device != l->device) continue;
    const int32_t first = dcp_schedule_operand(s, t->sequence, DCP_QUERIES, t->h0);
    const int32_t last = dcp_schedule_operand(s, t->sequence, DCP_QUERIES, t->h1 - 1);
    dcp_mask_walk walk = dcp_mask_begin(s->batch, t->sequence, dcp_box(t->q0, t->q1, t->k0, t->k1));
    for (dcp_slice slice; dcp_mask_next(&walk, &slice);)
      for (int32_t operand = first; operand <= last; operand++) DCP_TRY(cut_slice(l, operand, &slice));
  }
  return DCP_OK;
}

/* Rows [q0, q1) of a tile. */
static dcp_tile tile_rows(const dcp_tile *tile, int64_t q0, int64_t q1) {
  const dcp_slice whole = dcp_tile_slice(tile);
  dcp_slice part;
  dcp_slice_rows(&whole, q0, q1, &part);
  return dcp_tile_of(tile->queries, tile->keys, &part);
}

static double tile_pairs(const dcp_lowering *l, const dcp_tile *tile) {
  const dcp_slice slice = dcp_tile_slice(tile);
  return (double)dcp_slice_pairs(&slice) * l->buffers.items[tile->queries].heads;
}

/* How many of a tile's first rows have at most `pairs`. It leaves the tile a grain at least. */
static int64_t rows_within(const dcp_lowering *l, const dcp_tile *tile, double pairs) {
  int64_t low = 0, high = (tile->q1 - tile->q0) / ROW_GRAIN - 1;
  while (low < high) {
    const int64_t middle = (low + high + 1) / 2;
    const dcp_tile head = tile_rows(tile, tile->q0, tile->q0 + middle * ROW_GRAIN);
    if (tile_pairs(l, &head) <= pairs)
      low = middle;
    else
      high = middle - 1;
  }
  return low * ROW_GRAIN;
}

/* Deals the local tiles to their rounds in batch order, so that each round gets consecutive sequences. */
static dcp_status deal_local_tiles(dcp_lowering *l, int pass, dcp_timed_tiles *out) {
  const double total = l->schedule->work[l->device].local.pairs;
  double done = 0;
  int64_t next = 0;
  int32_t round = 0;
  dcp_tile rest = l->local.count ? l->local.items->tile : (dcp_tile){0}; /* of tile `next` */
  DCP_EACH (step, l->schedule->local_steps) {
    if (step->device != l->device || step->pass != pass) continue;
    const double goal = total * step->done / DCP_WHOLE_SHARE, slack = (goal - done) / SLACK;
    round = step->round;
    while (next < l->local.count && done < goal) {
      const bool fits = done + tile_pairs(l, &rest) <= goal + slack;
      if (!fits && goal - done <= slack) break;
      const int64_t rows = fits ? 0 : rows_within(l, &rest, goal - done);
      const dcp_tile now = rows ? tile_rows(&rest, rest.q0, rest.q0 + rows) : rest;
      DCP_TRY(DCP_PUSH(&l->arena, *out, (dcp_timed_tile){now, round}));
      done += tile_pairs(l, &now);
      if (rows) {
        rest = tile_rows(&rest, now.q1, rest.q1);
        break;
      }
      if (++next < l->local.count) rest = l->local.items[next].tile;
    }
  }
  while (next < l->local.count) {
    DCP_TRY(DCP_PUSH(&l->arena, *out, (dcp_timed_tile){rest, round}));
    if (++next < l->local.count) rest = l->local.items[next].tile;
  }
  return DCP_OK;
}

static uint64_t tile_order(const void *item) {
  const dcp_timed_tile *t = item;
  return (uint64_t)t->tile.queries << 32 | (uint64_t)t->tile.keys;
}

static uint64_t tile_round(const void *item) { return (uint64_t)((const dcp_timed_tile *)item)->round; }

dcp_status dcp_order_tiles(dcp_lowering *l, int pass, dcp_timed_tiles *tiles) {
  DCP_TRY(DCP_RESERVE(&l->arena, *tiles, l->local.count + l->remote.count + l->rounds));
  DCP_EACH (tile, l->remote) tiles->items[tiles->count++] = *tile;
  DCP_TRY(deal_local_tiles(l, pass, tiles));
  DCP_TRY(dcp_sort_by(tiles->items, tiles->count, sizeof(dcp_timed_tile), tile_order));
  return dcp_sort_by(tiles->items, tiles->count, sizeof(dcp_timed_tile), tile_round);
}
