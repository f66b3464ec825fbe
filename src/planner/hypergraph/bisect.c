/* Multilevel bisection: cluster the vertices until few are left, split those, and refine on the way back. */
#include "planner/hypergraph/graph.h"
#include "planner/tuning.h"

#include <string.h>

typedef struct level {
  dcp_graph graph;
  int32_t *side;
  int32_t *image; /* each vertex's cluster in the next level */
} level;

typedef struct bisector {
  dcp_arena arena;
  const dcp_halves *halves;
  dcp_random *random;
  bool keep;
  double size_bias; /* how far a net's pull falls with its size; varies, so that runs differ in kind */
  level levels[DCP_MAX_LEVELS];
  /* For the largest level, and so for all. */
  int32_t *order, *rated, *members, *place;
  double *rating;
  dcp_weights *cluster_weights;
} bisector;

static void shuffle(bisector *b, int32_t count) {
  for (int32_t i = 0; i < count; i++) {
    const int64_t j = dcp_random_below(b->random, i + 1);
    b->order[i] = b->order[j];
    b->order[j] = i;
  }
}

static int fixed_side(const bisector *b, const dcp_graph *g, int32_t v) {
  return g->fixed[v] == DCP_FREE ? DCP_FREE : g->fixed[v] >= b->halves->middle;
}

/* Adds up how strongly `v` is tied to each cluster, which goes by its first vertex. Returns how many. */
static int32_t rate(bisector *b, const level *l, int32_t v) {
  const dcp_graph *g = &l->graph;
  int32_t count = 0;
  for (int32_t i = g->first_net[v]; i < g->first_net[v + 1]; i++) {
    const int32_t e = g->incident[i], size = g->first_pin[e + 1] - g->first_pin[e];
    const double pull = g->net_weights[e] / (1 + b->size_bias * (size - 2));
    const int64_t end = dcp_min(b->place[i] + DCP_RATED_NEIGHBOURS + 1, g->first_pin[e + 1]);
    for (int64_t j = dcp_max(b->place[i] - DCP_RATED_NEIGHBOURS, g->first_pin[e]); j < end; j++) {
      const int32_t cluster = l->image[g->pins[j]];
      if (cluster == v) continue;
      if (b->rating[cluster] == 0) b->rated[count++] = cluster;
      const double distance = (double)(j > b->place[i] ? j - b->place[i] : b->place[i] - j);
      b->rating[cluster] += pull * (1 - DCP_RATING_DECAY * distance);
    }
  }
  return count;
}

static bool may_join(const bisector *b, const level *l, int32_t v, int32_t cluster) {
  const dcp_graph *g = &l->graph;
  for (int c = 0; c < 2; c++) {
    const double mine = g->weights[v].of[c], theirs = b->cluster_weights[cluster].of[c];
    if (mine > 0 && theirs > 0 && mine + theirs > 3 * g->total.of[c] / DCP_COARSEST_VERTICES) return false;
  }
  return (!b->keep || l->side[v] == l->side[cluster]) &&
         (g->fixed[v] == DCP_FREE || fixed_side(b, g, v) == fixed_side(b, g, cluster));
}

/* Each vertex that is still alone joins the cluster to which it is tied best. Returns their number. */
static int32_t cluster(bisector *b, level *l) {
  const dcp_graph *g = &l->graph;
  memcpy(b->order, g->first_net, (size_t)g->vertices * sizeof *b->order);
  for (int32_t j = 0; j < g->first_pin[g->nets]; j++) b->place[b->order[g->pins[j]]++] = j;
  for (int32_t v = 0; v < g->vertices; v++)
    l->image[v] = v, b->members[v] = 1, b->cluster_weights[v] = g->weights[v];
  shuffle(b, g->vertices);
  for (int32_t i = 0; i < g->vertices; i++) {
    const int32_t v = b->order[i];
    int32_t best = v;
    double max_merit = 0;
    for (int32_t n = b->members[v] == 1 ? rate(b, l, v) : 0; n > 0; n--) {
      const int32_t c = b->rated[n - 1];
      const double merit = b->rating[c] / (b->members[c] * b->members[c]);
      if (merit > max_merit && may_join(b, l, v, c)) best = c, max_merit = merit;
      b->rating[c] = 0;
    }
    if (best == v) continue;
    l->image[v] = best;
    b->members[best]++;
    for (int c = 0; c < 2; c++) b->cluster_weights[best].of[c] += g->weights[v].of[c];
  }
  int32_t count = 0;
  for (int32_t v = 0; v < g->vertices; v++) b->order[v] = l->image[v] == v ? count++ : -1;
  for (int32_t v = 0; v < g->vertices; v++) l->image[v] = b->order[l->image[v]];
  return count;
}

static dcp_status coarsen(bisector *b, int *depth) {
  for (level *l = b->levels; l->graph.vertices > DCP_COARSEST_VERTICES && *depth + 1 < DCP_MAX_LEVELS;
       l++, ++*depth) {
    DCP_TRY(DCP_NEW(&b->arena, l->image, l->graph.vertices));
    const int32_t count = cluster(b, l);
    if (count > DCP_MIN_COARSENING * l->graph.vertices) break;
    DCP_TRY(dcp_graph_map(&b->arena, &l->graph, l->image, count, &l[1].graph));
    DCP_TRY(DCP_NEW(&b->arena, l[1].side, count));
    for (int32_t v = 0; b->keep && v < l->graph.vertices; v++) l[1].side[l->image[v]] = l->side[v];
  }
  return DCP_OK;
}

/* Even tries put one vertex on a side, from which the refinement grows it. Odd ones take vertices in order,
 * or at random, each to the side that is further from its target. */
static void seed_split(bisector *b, const dcp_graph *g, int attempt, int32_t *side) {
  dcp_weights load[2] = {{{0}}};
  shuffle(b, g->vertices);
  for (int32_t i = 0; i < g->vertices; i++) {
    const int32_t v = attempt == 1 ? i : b->order[i];
    const int c = g->weights[v].of[1] * g->total.of[0] > g->weights[v].of[0] * g->total.of[1];
    const double lack[2] = {b->halves->target[0].of[c] - load[0].of[c],
                            b->halves->target[1].of[c] - load[1].of[c]};
    side[v] = attempt % 2 == 0 ? (i == 0) ^ (attempt / 2 % 2)
              : attempt == 1   ? lack[0] <= 0
                               : lack[1] > lack[0];
    if (g->fixed[v] != DCP_FREE) side[v] = fixed_side(b, g, v);
    for (int k = 0; k < 2; k++) load[side[v]].of[k] += g->weights[v].of[k];
  }
}

static dcp_status split_coarsest(bisector *b, const level *l, dcp_quality *best) {
  for (int attempt = 0; attempt < DCP_FIRST_SPLITS && (attempt == 0 || best->cut > 0 || best->overload > 0);
       attempt++) {
    dcp_quality quality;
    seed_split(b, &l->graph, attempt, b->members);
    DCP_TRY(dcp_refine_halves(&l->graph, b->halves, b->members, &quality));
    if (attempt > 0 && !dcp_quality_better(quality, *best)) continue;
    *best = quality;
    memcpy(l->side, b->members, (size_t)l->graph.vertices * sizeof *l->side);
  }
  return DCP_OK;
}

static dcp_status run(bisector *b, dcp_quality *quality) {
  const dcp_graph *g = &b->levels[0].graph;
  DCP_TRY(DCP_NEW(&b->arena, b->order, g->vertices));
  DCP_TRY(DCP_NEW(&b->arena, b->rated, g->vertices));
  DCP_TRY(DCP_NEW(&b->arena, b->members, g->vertices));
  DCP_TRY(DCP_NEW(&b->arena, b->rating, g->vertices));
  DCP_TRY(DCP_NEW(&b->arena, b->cluster_weights, g->vertices));
  DCP_TRY(DCP_NEW(&b->arena, b->place, g->first_pin[g->nets]));
  int depth = 0;
  DCP_TRY(coarsen(b, &depth));
  level *l = &b->levels[depth];
  DCP_TRY(b->keep ? dcp_refine_halves(&l->graph, b->halves, l->side, quality)
                  : split_coarsest(b, l, quality));
  while (l > b->levels) {
    l--;
    for (int32_t v = 0; v < l->graph.vertices; v++) l->side[v] = l[1].side[l->image[v]];
    DCP_TRY(dcp_refine_halves(&l->graph, b->halves, l->side, quality));
  }
  return DCP_OK;
}

dcp_status dcp_bisect(const dcp_graph *graph, const dcp_halves *halves, bool keep, dcp_random *random,
                      int32_t *side, dcp_quality *quality) {
  bisector b = {
      .halves = halves, .random = random, .keep = keep, .size_bias = dcp_random_below(random, 3) ? 1 : 0.1};
  b.levels[0].graph = *graph;
  b.levels[0].side = side;
  const dcp_status status = run(&b, quality);
  dcp_arena_clear(&b.arena);
  return status;
}
