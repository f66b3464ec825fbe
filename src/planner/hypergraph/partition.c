/* Recursive bisection, and then rounds in which pairs of parts that share nets are split anew. A net that a
 * bisection cuts lives on in both halves, so the cuts add up to the connectivity metric. */
#include "core/sort.h"
#include "planner/hypergraph/graph.h"
#include "planner/tuning.h"
#include <string.h>

typedef struct partitioner {
  const dcp_graph *graph;
  const dcp_weights *targets, *limits;
  int32_t *part;
  int32_t parts;
  dcp_random random;
  bool greedy; /* each bisection may use up all slack */
} partitioner;

/* The vertices of two parts, as a graph of their own. */
typedef struct excerpt {
  dcp_arena arena;
  dcp_graph graph;
  int32_t *image, *side, *trial;
} excerpt;

static dcp_status extract(const partitioner *p, int32_t a, int32_t b, excerpt *x) {
  int32_t count = 0;
  DCP_TRY(DCP_NEW(&x->arena, x->image, p->graph->vertices));
  for (int32_t v = 0; v < p->graph->vertices; v++)
    x->image[v] = p->part[v] == a || p->part[v] == b ? count++ : -1;
  DCP_TRY(DCP_NEW(&x->arena, x->side, count));
  DCP_TRY(DCP_NEW(&x->arena, x->trial, count));
  for (int32_t v = 0; v < p->graph->vertices; v++)
    if (x->image[v] >= 0) x->side[x->image[v]] = p->part[v] == b;
  return dcp_graph_map(&x->arena, p->graph, x->image, count, &x->graph);
}

/* Side s is for parts [first[s], first[s] + count[s]). One that is to be split again keeps some of its slack.
 */
static dcp_halves plan_halves(const partitioner *p, const dcp_graph *g, const int32_t first[2],
                              const int32_t count[2]) {
  dcp_halves h = {.middle = first[1]};
  for (int c = 0; c < 2; c++) {
    for (int s = 0; s < 2; s++)
      for (int32_t i = first[s]; i < first[s] + count[s]; i++) {
        h.target[s].of[c] += p->targets[i].of[c];
        h.limit[s].of[c] += p->limits[i].of[c];
      }
    const double shares = h.target[0].of[c] + h.target[1].of[c];
    for (int s = 0; s < 2; s++) {
      int depth = 1;
      while (!p->greedy && 1 << (depth - 1) < count[s]) depth++;
      const double target = h.target[s].of[c] = shares > 0 ? g->total.of[c] * h.target[s].of[c] / shares : 0;
      h.limit[s].of[c] = target + dcp_fmax(h.limit[s].of[c] - target, 0) / depth;
    }
  }
  return h;
}

/* All vertices of a range of parts are in its first until it is split. */
static dcp_status split_excerpt(partitioner *p, const int32_t first[2], const int32_t count[2], bool anew,
                                excerpt *x) {
  DCP_TRY(extract(p, first[0], first[1], x));
  const dcp_halves halves = plan_halves(p, &x->graph, first, count);
  dcp_quality best, quality;
  DCP_TRY(dcp_bisect(&x->graph, &halves, anew, &p->random, x->side, &best));
  for (int i = 1; i < DCP_BISECTION_TRIES && (best.cut > 0 || best.overload > 0); i++) {
    DCP_TRY(dcp_bisect(&x->graph, &halves, false, &p->random, x->trial, &quality));
    if (!dcp_quality_better(quality, best)) continue;
    best = quality;
    memcpy(x->side, x->trial, (size_t)x->graph.vertices * sizeof *x->side);
  }
  for (int32_t v = 0; v < p->graph->vertices; v++)
    if (x->image[v] >= 0) p->part[v] = first[x->side[x->image[v]]];
  return DCP_OK;
}

static dcp_status split(partitioner *p, const int32_t first[2], const int32_t count[2], bool anew) {
  excerpt x = {0};
  const dcp_status status = split_excerpt(p, first, count, anew, &x);
  dcp_arena_clear(&x.arena);
  return status;
}

static dcp_status split_all(partitioner *p) {
  int32_t stack[64][2] = {{0, p->parts}};
  for (int depth = 1; depth > 0;) {
    depth--;
    const int32_t start = stack[depth][0], size = stack[depth][1];
    if (size < 2) continue;
    const int32_t first[2] = {start, start + size / 2}, count[2] = {size / 2, size - size / 2};
    DCP_TRY(split(p, first, count, false));
    for (int s = 0; s < 2; s++, depth++) stack[depth][0] = first[s], stack[depth][1] = count[s];
  }
  return DCP_OK;
}

typedef struct tie {
  int32_t parts[2];
  double weight;
} tie;

typedef DCP_LIST(tie) ties;

static uint64_t tie_parts(const void *item) {
  return (uint64_t)((const tie *)item)->parts[0] << 16 | (uint64_t)((const tie *)item)->parts[1];
}
static uint64_t strongest_first(const void *item) { return dcp_falling_key(((const tie *)item)->weight); }

static dcp_status list_ties(const partitioner *p, dcp_arena *arena, ties *out) {
  const dcp_graph *g = p->graph;
  int32_t *seen, spanned[DCP_MAX_SPANNED];
  DCP_TRY(DCP_NEW(arena, seen, p->parts));
  for (int32_t e = 0; e < g->nets; e++) {
    int32_t count = 0;
    for (int32_t i = g->first_pin[e]; i < g->first_pin[e + 1] && count < DCP_MAX_SPANNED; i++) {
      const int32_t part = p->part[g->pins[i]];
      if (seen[part] != e + 1) spanned[count++] = part;
      seen[part] = e + 1;
    }
    for (int32_t a = 0; a < count; a++)
      for (int32_t b = 0; b < count; b++)
        if (spanned[a] < spanned[b])
          DCP_TRY(DCP_PUSH(arena, *out, (tie){{spanned[a], spanned[b]}, g->net_weights[e] / (count - 1)}));
  }
  DCP_TRY(dcp_sort_by(out->items, out->count, sizeof(tie), tie_parts));
  int64_t kept = 0;
  DCP_EACH (t, *out) {
    if (kept > 0 && tie_parts(t) == tie_parts(&out->items[kept - 1]))
      out->items[kept - 1].weight += t->weight;
    else
      out->items[kept++] = *t;
  }
  out->count = kept;
  return dcp_sort_by(out->items, out->count, sizeof(tie), strongest_first);
}

static dcp_status resplit_pairs(partitioner *p, dcp_arena *arena) {
  static const int32_t SINGLE[2] = {1, 1};
  ties list = {0};
  DCP_TRY(list_ties(p, arena, &list));
  list.count = dcp_min(list.count, (int64_t)DCP_PAIRS_PER_PART * (p->parts - 1));
  DCP_EACH (t, list) DCP_TRY(split(p, t->parts, SINGLE, true));
  return DCP_OK;
}

static dcp_status judge(const partitioner *p, dcp_arena *arena, dcp_quality *quality) {
  const dcp_graph *g = p->graph;
  dcp_weights *loads;
  int32_t *seen;
  DCP_TRY(DCP_NEW(arena, loads, p->parts));
  DCP_TRY(DCP_NEW(arena, seen, p->parts));
  *quality = (dcp_quality){0};
  for (int c = 0; c < 2; c++) {
    for (int32_t v = 0; v < g->vertices; v++) loads[p->part[v]].of[c] += g->weights[v].of[c];
    for (int32_t i = 0; i < p->parts; i++)
      if (loads[i].of[c] > p->limits[i].of[c])
        quality->overload += (loads[i].of[c] - p->limits[i].of[c]) / g->total.of[c];
  }
  for (int32_t e = 0; e < g->nets; e++)
    for (int32_t i = g->first_pin[e]; i < g->first_pin[e + 1]; i++) {
      quality->cut += i > g->first_pin[e] && seen[p->part[g->pins[i]]] != e + 1 ? g->net_weights[e] : 0;
      seen[p->part[g->pins[i]]] = e + 1;
    }
  return DCP_OK;
}

/* With few parts the first cut decides most, and runs are cheap: so there are several, some of them greedy.
 */
static dcp_status run(partitioner *p, dcp_arena *arena, int32_t *best_part) {
  const size_t bytes = (size_t)p->graph->vertices * sizeof *best_part;
  dcp_quality best = {0}, quality;
  DCP_TRY(DCP_NEW(arena, p->part, p->graph->vertices));
  for (int attempt = 0; attempt < (p->parts > 2 && p->parts < DCP_FEW_PARTS ? 3 : 1); attempt++) {
    p->greedy = attempt % 2;
    memset(p->part, 0, bytes);
    DCP_TRY(split_all(p));
    for (int round = 0; round < DCP_PAIR_ROUNDS; round++) DCP_TRY(resplit_pairs(p, arena));
    DCP_TRY(judge(p, arena, &quality));
    if (attempt > 0 && !dcp_quality_better(quality, best)) continue;
    best = quality;
    memcpy(best_part, p->part, bytes);
  }
  return DCP_OK;
}

dcp_status dcp_partition(const dcp_graph *graph, int32_t parts, const dcp_weights *targets,
                         const dcp_weights *limits, int32_t *part) {
  partitioner p = {graph, targets, limits, NULL, parts, {1}, false};
  dcp_arena arena = {0};
  const dcp_status status = run(&p, &arena, part);
  dcp_arena_clear(&arena);
  return status;
}
