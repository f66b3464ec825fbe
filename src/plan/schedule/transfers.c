#include "plan/schedule/transfers.h"

#include <assert.h>

typedef struct walker {
  const dcp_schedule *schedule;
  int32_t only;
  dcp_transfer_visitor visit;
  void *context;
} walker;

static bool is_wanted(const walker *w, const dcp_transfer *t) {
  return w->only == DCP_ALL_DEVICES || w->only == t->device || w->only == t->source ||
         w->only == t->destination;
}

/* ---- Routes ---- */

/* The gateway has the rows a round before the others. */
static int32_t arrival(const dcp_route *route, int32_t device) {
  return route->round + (device == route->gateway ? 1 : 2);
}

static void set_last_rounds(const dcp_schedule *s, int32_t sequence, const int32_t *arrived,
                            int32_t (*latest)[2]) {
  /* Over the sequence's readers: gather the latest arrivals by device and side, use them, and clear them. */
  for (int step = 0; step < 3; step++)
    for (int32_t o = s->first_operand[sequence]; o < s->first_operand[sequence + 1]; o++) {
      const dcp_operand *operand = &s->operands.items[o];
      for (int32_t i = operand->first_reader; i < operand->first_reader + operand->readers; i++) {
        dcp_reader *reader = &s->readers.items[i];
        int32_t *round = latest[reader->device];
        if (step == 0 && reader->meets_borrowed)
          round[operand->side] = (int32_t)dcp_max(round[operand->side], arrived[i]);
        if (step == 1) reader->last_round = reader->meets_borrowed ? round[!operand->side] : 0;
        if (step == 2) round[operand->side] = 0;
      }
    }
}

static bool reads_any(const dcp_schedule *s, const dcp_reader *reader, const dcp_route *route) {
  const dcp_read *read = dcp_reader_find(s, reader, route->start);
  return read < dcp_reader_end(s, reader) && read->start < route->end;
}

static dcp_status time_readers(dcp_schedule *s, dcp_arena *arena) {
  int32_t *arrived, (*latest)[2];
  DCP_TRY(DCP_NEW(arena, arrived, s->readers.count));
  DCP_TRY(DCP_NEW(arena, latest, s->topology.devices));
  DCP_EACH (route, s->routes)
    for (int32_t i = route->first_reader; i < route->first_reader + route->readers; i++) {
      const dcp_reader *reader = &s->readers.items[i];
      if (reader->meets_borrowed && arrival(route, reader->device) > arrived[i] &&
          reads_any(s, reader, route))
        arrived[i] = arrival(route, reader->device);
    }
  for (int32_t sequence = 0; sequence < s->layout->sequences; sequence++)
    set_last_rounds(s, sequence, arrived, latest);
  return DCP_OK;
}

dcp_status dcp_schedule_time_readers(dcp_schedule *s) {
  dcp_arena arena = {0};
  const dcp_status status = time_readers(s, &arena);
  dcp_arena_clear(&arena);
  return status;
}

static dcp_transfer route_transfer(const dcp_schedule *s, const dcp_route *route, int32_t device,
                                   const dcp_reader *reader) {
  const int32_t source = device == route->gateway ? route->owner : route->gateway,
                first = arrival(route, device);
  const int32_t last = (int32_t)dcp_max(first, reader ? reader->last_round : 0);
  return (dcp_transfer){route->operand,
                        route->start,
                        route->end,
                        route->owner,
                        source,
                        device,
                        source,
                        first - 1,
                        first,
                        last,
                        (int32_t)dcp_max(last + 1, s->first_return),
                        false,
                        reader};
}

static dcp_status visit_route(const walker *w, const dcp_route *route) {
  const dcp_schedule *s = w->schedule;
  const dcp_reader *at_gateway = NULL;
  int32_t merged = 0; /* the round by which the gateway has the others' results */
  for (int32_t i = route->first_reader; i < route->first_reader + route->readers; i++) {
    const dcp_reader *reader = &s->readers.items[i];
    if (reader->device == route->gateway) {
      at_gateway = reader;
      continue;
    }
    dcp_transfer t = route_transfer(s, route, reader->device, reader);
    const dcp_read *end = dcp_reader_end(s, reader);
    for (const dcp_read *r = dcp_reader_find(s, reader, route->start); r < end && r->start < route->end;
         r++) {
      t.start = (int32_t)dcp_max(r->start, route->start);
      while (r->end < route->end && r + 1 < end && r[1].start == r->end) r++;
      t.end = (int32_t)dcp_min(r->end, route->end);
      merged = (int32_t)dcp_max(merged, t.return_round + 1);
      if (is_wanted(w, &t)) DCP_TRY(w->visit(w->context, &t));
    }
  }
  dcp_transfer t = route_transfer(s, route, route->gateway, at_gateway);
  t.return_round = (int32_t)dcp_max(t.return_round, merged);
  return is_wanted(w, &t) ? w->visit(w->context, &t) : DCP_OK;
}

/* ---- Meshes ---- */

static const dcp_reader *find_reader(const dcp_schedule *s, int32_t operand, int32_t device) {
  const dcp_operand *o = &s->operands.items[operand];
  if (o->readers == 0) return NULL;
  const dcp_reader *r = s->readers.items + o->first_reader;
  const int32_t *position = s->topology.position;
  const int32_t guess = position[device] - position[r->device]; /* right if the readers have no gaps */
  if (guess >= 0 && guess < o->readers && r[guess].device == device) return r + guess;
  for (int32_t count = o->readers; count > 1; count -= count / 2)
    r += position[r[count / 2].device] <= position[device] ? count / 2 : 0;
  return r->device == device ? r : NULL;
}

static dcp_status visit_on_mesh(const walker *w, dcp_transfer t) {
  if (!is_wanted(w, &t)) return DCP_OK;
  t.reader = find_reader(w->schedule, t.operand, t.device);
  return w->visit(w->context, &t);
}

/* The rows of `t` go from `source` to `device` in `round`, are used in the next, and their results go back.
 */
static dcp_transfer hop(dcp_transfer t, int32_t source, int32_t device, int32_t round) {
  t.source = t.destination = source;
  t.device = device;
  t.fetch_round = round;
  t.first_use = t.last_use = round + 1;
  t.return_round = round + 2;
  return t;
}

/* Keys visit each inner ring in turn, and go round it. Their gradients follow them, and at last come back to
 * where they started. The members of an inner ring take turns on the link to the next one. */
static dcp_status visit_ring(const walker *w, const dcp_mesh *m, dcp_transfer rows, int32_t head_group,
                             int32_t place) {
  const dcp_topology *topology = &w->schedule->topology;
  const int32_t laps = m->ring / m->inner, seat = place % m->inner, delay = m->head_groups > 1;
  const int32_t round_trip = m->inner > 1 ? m->inner + 1 : 1; /* until a lap's results are at its entry */
  const int32_t origin = dcp_mesh_device(topology, m, head_group, place);
  for (int32_t lap = 0, entry = origin, previous = rows.owner; lap < laps; lap++) {
    const int32_t base = (place / m->inner + lap) % laps * m->inner, start = delay + lap * m->inner;
    const int32_t next_entry = dcp_mesh_device(topology, m, head_group, (base + m->inner) % m->ring + seat);
    dcp_transfer t = hop(rows, previous, entry, lap == 0 ? 0 : start - m->inner + seat);
    t.first_use = start;
    t.last_use = start + (lap + 1 < laps ? seat : 0);
    t.along_ring = lap > 0 && previous != rows.owner;
    if (lap > 0) t.destination = next_entry;
    t.return_round = lap > 0 ? start + round_trip + (lap + 1 < laps ? seat : 0)
                             : start + (laps - 1) * m->inner + round_trip + (laps > 1);
    if (entry != rows.owner) DCP_TRY(visit_on_mesh(w, t));
    for (int32_t step = 1, source = entry; step < m->inner; step++) {
      const int32_t at = seat + step - (seat + step >= m->inner ? m->inner : 0);
      t = hop(rows, source, dcp_mesh_device(topology, m, head_group, base + at), start + step - 1);
      t.destination = dcp_mesh_device(topology, m, head_group, base + (at + 1 < m->inner ? at + 1 : 0));
      t.along_ring = source != rows.owner;
      DCP_TRY(visit_on_mesh(w, t));
      source = t.device;
    }
    previous = entry;
    entry = next_entry;
  }
  return DCP_OK;
}

/* Keys cross to one device of each node and are passed on there, as in a hierarchical all-gather. */
static dcp_status visit_gather(const walker *w, dcp_transfer rows) {
  const dcp_topology *t = &w->schedule->topology;
  const int32_t seat = t->position[rows.owner] - t->node_start[t->node_of[rows.owner]];
  for (int32_t node = 0; node < t->nodes; node++) {
    const int32_t gateway = t->by_node[t->node_start[node] + seat % dcp_node_size(t, node)];
    dcp_transfer crossing = hop(rows, rows.owner, gateway, 0);
    crossing.return_round += dcp_node_size(t, node) > 1 ? 2 : 0;
    if (gateway != rows.owner) DCP_TRY(visit_on_mesh(w, crossing));
    for (int32_t i = t->node_start[node]; i < t->node_start[node + 1]; i++)
      if (t->by_node[i] != gateway)
        DCP_TRY(visit_on_mesh(w, hop(rows, gateway, t->by_node[i], gateway != rows.owner)));
  }
  return DCP_OK;
}

static dcp_status visit_span(const walker *w, const dcp_mesh *m, const dcp_span *span, int32_t operand) {
  const dcp_schedule *s = w->schedule;
  const dcp_operand *o = &s->operands.items[operand];
  const dcp_transfer rows = {operand, (int32_t)span->start, (int32_t)span->end, span->device};
  if (m->gather) return o->side == DCP_KEYS ? visit_gather(w, rows) : DCP_OK;
  const int32_t member = s->topology.position[span->device] - m->first;
  const int32_t place = m->heads_first ? member / m->head_groups : member % m->ring;
  const int32_t scale = s->op.heads / dcp_side_heads(&s->op, o->side), heads = s->op.heads / m->head_groups;
  for (int32_t group = o->head * scale / heads; group * heads < (o->head + o->heads) * scale; group++) {
    dcp_transfer queries = hop(rows, span->device, dcp_mesh_device(&s->topology, m, group, place), 0);
    queries.last_use = m->ring;
    queries.return_round = m->ring + 1;
    if (o->side == DCP_KEYS)
      DCP_TRY(visit_ring(w, m, rows, group, place));
    else if (queries.device != span->device)
      DCP_TRY(visit_on_mesh(w, queries));
  }
  return DCP_OK;
}

static dcp_status visit_meshes(const walker *w) {
  const dcp_schedule *s = w->schedule;
  DCP_EACH (span, s->layout->spans) {
    const dcp_mesh *m = &s->meshes.items[s->meshes.count > 1 ? span->sequence : 0];
    const int32_t member = w->only == DCP_ALL_DEVICES ? 0 : s->topology.position[w->only] - m->first;
    if (member < 0 || member >= m->head_groups * m->ring) continue;
    for (int32_t o = s->first_operand[span->sequence]; o < s->first_operand[span->sequence + 1]; o++)
      DCP_TRY(visit_span(w, m, span, o));
  }
  return DCP_OK;
}

double dcp_mesh_transfers(const dcp_mesh *m, int64_t length) {
  const int64_t devices = (int64_t)m->head_groups * m->ring;
  const int64_t spans = devices + (m->zigzag && m->ring > 1 ? m->ring : 0);
  return (double)dcp_min(spans, length) * (double)(devices - 1 + m->head_groups - 1);
}

/* ---- Both ---- */

dcp_status dcp_schedule_visit(const dcp_schedule *s, int32_t device, dcp_transfer_visitor visit,
                              void *context) {
  const walker w = {s, device, visit, context};
  assert(s->meshes.count == 0 || s->routes.count == 0);
  if (s->meshes.count > 0) return visit_meshes(&w);
  DCP_EACH (route, s->routes) {
    if (device == DCP_ALL_DEVICES || device == route->owner ||
        !dcp_between_nodes(&s->topology, device, route->gateway))
      DCP_TRY(visit_route(&w, route));
  }
  return DCP_OK;
}

int32_t dcp_schedule_rounds(const dcp_schedule *s) {
  /* After the last fetch come a relay, the computation, two returns and the final merge. */
  enum { TAIL = 6 };
  int64_t last = s->first_return;
  DCP_EACH (m, s->meshes) last = dcp_max(last, m->gather ? 0 : m->ring);
  DCP_EACH (route, s->routes) last = dcp_max(last, route->round);
  return (int32_t)last + TAIL;
}
