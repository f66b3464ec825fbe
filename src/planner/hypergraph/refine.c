/* Each pass moves every vertex at most once, always the best that the limits allow, and then goes back to the
 * best state that it saw. Vertices queue by side and by their larger weight, so that one full limit does not
 * block the moves that concern the other. */
#include "core/heap.h"
#include "planner/hypergraph/graph.h"
#include "planner/tuning.h"

typedef struct refiner {
  dcp_arena arena;
  const dcp_graph *graph;
  const dcp_halves *halves;
  int32_t *side;
  int32_t (*pins_on)[2]; /* by net and side */
  double *gain;
  bool *locked;
  int32_t *moves;
  dcp_heap queues[4];
  dcp_weights load[2], unit; /* the unit is 1 / total */
  dcp_quality now;
} refiner;

/* With vertex `v` on the other side, unless it is negative. */
static double overload(const refiner *r, int32_t v) {
  double sum = 0;
  for (int s = 0; s < 2; s++)
    for (int c = 0; c < 2; c++) {
      const double change = v < 0 ? 0 : r->graph->weights[v].of[c] * (r->side[v] == s ? -1 : 1);
      sum += dcp_fmax(r->load[s].of[c] + change - r->halves->limit[s].of[c], 0) * r->unit.of[c];
    }
  return sum;
}

static void enqueue(refiner *r, int32_t v) {
  const dcp_weights *w = &r->graph->weights[v];
  const int larger = w->of[1] * r->unit.of[1] > w->of[0] * r->unit.of[0];
  if (!r->locked[v]) dcp_heap_set(&r->queues[2 * r->side[v] + larger], v, r->gain[v]);
}

static void flip(refiner *r, int32_t v, bool with_gains) {
  const dcp_graph *g = r->graph;
  const int32_t from = r->side[v], to = !from;
  for (int32_t i = g->first_net[v]; i < g->first_net[v + 1]; i++) {
    const int32_t e = g->incident[i], left = --r->pins_on[e][from], met = r->pins_on[e][to]++;
    const double w = g->net_weights[e],
                 change[2] = {w * ((met == 0) + (left == 1)), -w * ((met == 1) + (left == 0))};
    r->now.cut += w * ((met == 0) - (left == 0));
    for (int32_t j = g->first_pin[e]; with_gains && (left <= 1 || met <= 1) && j < g->first_pin[e + 1]; j++) {
      const int32_t u = g->pins[j];
      if (r->locked[u] || change[r->side[u] != from] == 0) continue;
      r->gain[u] += change[r->side[u] != from];
      enqueue(r, u);
    }
  }
  r->side[v] = to;
  for (int c = 0; c < 2; c++) {
    r->load[from].of[c] -= g->weights[v].of[c];
    r->load[to].of[c] += g->weights[v].of[c];
  }
  r->now.overload = overload(r, -1);
}

static void fill_queues(refiner *r) {
  const dcp_graph *g = r->graph;
  for (int q = 0; q < 4; q++) dcp_heap_clear(&r->queues[q]);
  for (int32_t v = 0; v < g->vertices; v++) {
    bool on_border = r->now.overload > 0 || g->first_net[v] == g->first_net[v + 1];
    r->gain[v] = 0;
    r->locked[v] = g->fixed[v] != DCP_FREE;
    for (int32_t i = g->first_net[v]; i < g->first_net[v + 1]; i++) {
      const int32_t *on = r->pins_on[g->incident[i]];
      r->gain[v] += g->net_weights[g->incident[i]] * ((on[r->side[v]] == 1) - (on[!r->side[v]] == 0));
      on_border |= on[!r->side[v]] > 0;
    }
    if (on_border) enqueue(r, v);
  }
}

/* From the best overload so far, any move may be tried. From a worse one, only a move that lessens it. */
static int32_t choose(refiner *r, double best_overload) {
  for (;;) {
    int chosen = -1, stuck = -1;
    double max_merit = 0;
    for (int q = 0; q < 4; q++) {
      if (r->queues[q].count == 0) continue;
      const dcp_heap_entry top = r->queues[q].entries[1];
      const double after = overload(r, top.id);
      const bool allowed = after < r->now.overload || r->now.overload == 0 ||
                           (after <= best_overload && after == r->now.overload);
      const double merit = top.priority - after * 1e-3;
      if (allowed && (chosen < 0 || merit > max_merit)) chosen = q, max_merit = merit;
      if (!allowed && (stuck < 0 || r->load[q / 2].of[q % 2] > r->halves->limit[q / 2].of[q % 2])) stuck = q;
    }
    if (chosen < 0 && stuck < 0) return -1;
    const int32_t v = dcp_heap_pop(&r->queues[chosen < 0 ? stuck : chosen]);
    r->locked[v] = true;
    if (chosen >= 0) return v;
  }
}

static bool improve_once(refiner *r) {
  fill_queues(r);
  dcp_quality best = r->now;
  int32_t count = 0, kept = 0;
  while (count - kept < DCP_PATIENCE + r->graph->vertices / 32) {
    const int32_t v = choose(r, best.overload);
    if (v < 0) break;
    flip(r, r->moves[count++] = v, true);
    if (dcp_quality_better(r->now, best)) best = r->now, kept = count;
  }
  while (count > kept) flip(r, r->moves[--count], false);
  return kept > 0;
}

static dcp_status refine(refiner *r) {
  const dcp_graph *g = r->graph;
  DCP_TRY(DCP_NEW(&r->arena, r->pins_on, g->nets));
  DCP_TRY(DCP_NEW(&r->arena, r->gain, g->vertices));
  DCP_TRY(DCP_NEW(&r->arena, r->locked, g->vertices));
  DCP_TRY(DCP_NEW(&r->arena, r->moves, g->vertices));
  for (int q = 0; q < 4; q++) DCP_TRY(dcp_heap_init(&r->queues[q], &r->arena, g->vertices));
  for (int c = 0; c < 2; c++) r->unit.of[c] = g->total.of[c] > 0 ? 1 / g->total.of[c] : 0;
  for (int32_t v = 0; v < g->vertices; v++) {
    for (int c = 0; c < 2; c++) r->load[r->side[v]].of[c] += g->weights[v].of[c];
    for (int32_t i = g->first_net[v]; i < g->first_net[v + 1]; i++) r->pins_on[g->incident[i]][r->side[v]]++;
  }
  for (int32_t e = 0; e < g->nets; e++)
    r->now.cut += r->pins_on[e][0] && r->pins_on[e][1] ? g->net_weights[e] : 0;
  r->now.overload = overload(r, -1);
  for (int pass = 0;
       pass < DCP_REFINING_PASSES && (r->now.cut > 0 || r->now.overload > 0) && improve_once(r);)
    pass++;
  return DCP_OK;
}

dcp_status dcp_refine_halves(const dcp_graph *graph, const dcp_halves *halves, int32_t *side,
                             dcp_quality *quality) {
  refiner r = {.graph = graph, .halves = halves};
  r.side = side;
  const dcp_status status = refine(&r);
  *quality = r.now;
  dcp_arena_clear(&r.arena);
  return status;
}
