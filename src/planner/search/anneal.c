/* Simulated annealing of the pieces. Over its epochs the temperature falls, the norm that stands in for the
 * slowest group sharpens, and tokens past a group's limit grow dearer, until none are left. */
#include "core/sort.h"
#include "planner/search/moves.h"
#include <math.h>

enum {
  EPOCH_HALVINGS = 5,
  EPOCHS = 1 << EPOCH_HALVINGS,
  EXACT_EPOCHS = 4,
  LINES_PER_GROUP = 64,
  REPAIR_TRIES = 12
};

/* The factor per epoch that makes `ratio` over all of them. */
static double per_epoch(double ratio) {
  for (int i = 0; i < EPOCH_HALVINGS; i++) ratio = sqrt(ratio);
  return ratio;
}

/* About exponentially distributed, with no call on libm. */
static double allowance(dcp_random *random) {
  const uint64_t bits = dcp_random_bits(random);
  return 0.69 * (__builtin_clzll(bits | 0x10000) + (double)(bits & 0xffff) / 65536);
}

static dcp_status run_epoch(dcp_ledger *l, dcp_random *random, int64_t steps, double temperature,
                            double exact) {
  for (const int64_t end = l->steps + steps; l->steps < end;) {
    DCP_TRY(dcp_move_at_random(l, random, exact));
    const double room = temperature * allowance(random) - dcp_ledger_surcharge(l);
    double change = INFINITY;
    /* Hardly a move gains a twentieth, so one that must is not worth weighing. */
    if (l->drafts > 0 && room > -0.05 * l->cost) DCP_TRY(dcp_ledger_weigh(l, &change));
    if (change < room)
      DCP_TRY(dcp_ledger_commit(l));
    else
      dcp_ledger_drop(l);
  }
  return DCP_OK;
}

/* Takes the best of a few ways to shed the tokens that a group still has too many. */
static dcp_status shed(dcp_ledger *l, dcp_random *random, int32_t group) {
  dcp_random best = *random;
  double least = INFINITY, change;
  for (int i = 0; i < REPAIR_TRIES; i++) {
    const dcp_random before = *random;
    DCP_TRY(dcp_move_excess(l, random, group));
    DCP_TRY(dcp_ledger_weigh(l, &change));
    change += dcp_ledger_surcharge(l);
    if (change < least) {
      least = change;
      best = before;
    }
    dcp_ledger_drop(l);
  }
  DCP_TRY(dcp_move_excess(l, &best, group));
  DCP_TRY(dcp_ledger_weigh(l, &change));
  return dcp_ledger_commit(l);
}

static dcp_status repair(dcp_ledger *l, dcp_random *random) {
  for (int32_t g = 0; g < l->board->count && !l->board->fixed_owners; g++)
    while (dcp_ledger_over(l, g) > 0) DCP_TRY(shed(l, random, g));
  return DCP_OK;
}

/* The constants were tuned on batches drawn from public length distributions. */
static dcp_status cool(dcp_ledger *l, dcp_annealing a, double seconds) {
  const double hot = 0.003 * a.heat, cold = 0.00003; /* as shares of the time, summed over the groups */
  const double cheap = 0.5, dear = 6;                /* an excess token, against the time per token */
  dcp_random random = {a.seed};
  int64_t tokens = 1;
  for (int32_t g = 0; g < l->board->count; g++) tokens += l->tokens[g];
  double temperature = hot * seconds / l->board->count, price = cheap * seconds / (double)tokens;
  for (int epoch = 0; epoch < EPOCHS; epoch++) {
    const bool exact = epoch >= EPOCHS - EXACT_EPOCHS;
    dcp_ledger_retune(l, exact ? 7 : 3 + 4 * epoch / EPOCHS, exact ? seconds : price);
    if (exact) DCP_TRY(repair(l, &random));
    DCP_TRY(run_epoch(l, &random, a.steps / EPOCHS, temperature, exact ? 0.95 : 0.3 * epoch / EPOCHS));
    temperature *= per_epoch(cold / hot);
    price *= per_epoch(dear / cheap);
  }
  return repair(l, &random);
}

/* Only the longest sequences move. The short ones are many and alike, and the deal has spread them well. */
static dcp_status find_least_length(const dcp_board *board, const dcp_pieces *pieces, int64_t *least) {
  const int64_t lines = (int64_t)LINES_PER_GROUP * board->count;
  dcp_arena arena = {0};
  dcp_keyed *lengths;
  int64_t count = 0;
  DCP_TRY(DCP_NEW(&arena, lengths, pieces->count));
  DCP_EACH (p, *pieces) {
    count += p->start == 0;
    lengths[count - 1].key = (uint64_t)p->end;
  }
  const dcp_status status = count > lines ? dcp_sort(lengths, count) : DCP_OK;
  *least = count > lines ? (int64_t)lengths[count - lines].key : 1;
  dcp_arena_clear(&arena);
  return status;
}

static dcp_status write_back(const dcp_ledger *l, dcp_arena *arena, dcp_pieces *pieces) {
  dcp_pieces fresh = {0};
  int64_t next = 0;
  DCP_EACH (old, *pieces) {
    const bool moved = next > 0 && l->lines.items[next - 1].pieces.items->sequence == old->sequence;
    if (next < l->lines.count && l->lines.items[next].pieces.items->sequence == old->sequence) {
      DCP_EACH (p, l->lines.items[next].pieces) DCP_TRY(DCP_PUSH(arena, fresh, *p));
      next++;
    } else if (!moved) {
      DCP_TRY(DCP_PUSH(arena, fresh, *old));
    }
  }
  *pieces = fresh;
  return DCP_OK;
}

static dcp_status improve(dcp_ledger *l, const dcp_board *board, dcp_annealing a, dcp_arena *arena,
                          dcp_pieces *pieces, dcp_outcome *outcome) {
  int64_t least_length = INT64_MAX;
  if (a.steps > 0 && board->count > 1) DCP_TRY(find_least_length(board, pieces, &least_length));
  DCP_TRY(dcp_ledger_open(l, board, pieces, least_length));
  *outcome = dcp_ledger_retune(l, 0, 0);
  if (l->lines.count == 0) return DCP_OK;
  DCP_TRY(cool(l, a, outcome->seconds));
  const dcp_outcome reached = dcp_ledger_retune(l, 0, 0);
  if (reached.seconds >= outcome->seconds) return DCP_OK;
  *outcome = reached;
  return write_back(l, arena, pieces);
}

dcp_status dcp_anneal(const dcp_board *board, dcp_annealing annealing, dcp_arena *arena, dcp_pieces *pieces,
                      dcp_outcome *outcome) {
  dcp_ledger ledger = {0};
  const dcp_status status = improve(&ledger, board, annealing, arena, pieces, outcome);
  dcp_arena_clear(&ledger.arena);
  return status;
}
