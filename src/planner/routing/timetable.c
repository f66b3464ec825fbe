#include "planner/routing/timetable.h"

#include "core/sort.h"
#include "planner/tuning.h"
#include <assert.h>
#include <math.h>

typedef struct timetable {
  dcp_arena arena;
  const dcp_channels *channels;
  const dcp_problem *problem;
  int64_t rounds;
  double min_bytes[2]; /* of a part, inside a node and between nodes */
  float *booked[2];    /* by way: [links][rounds] seconds */
  double *relayed;     /* [devices] the bytes that each has taken in or passed on as a gateway */
  int64_t *wanted;     /* [devices] for choose_gateway */
  dcp_arena *routes_arena;
  dcp_routes *routes;
} timetable;

static float *booked(const timetable *t, int way, int32_t link) { return t->booked[way] + link * t->rounds; }

/* ---- Rounds ---- */

/* Urgent rows need `needed` rounds of the receiving link. They are spread over the first `shared`, which is
 * more, because the other rows give the devices work meanwhile. */
typedef struct opening {
  int64_t needed, shared;
} opening;

static opening opening_of(const timetable *t, const dcp_channel *channel) {
  const dcp_link_total *link = &t->channels->links[channel->requests->to];
  const int64_t needed =
      dcp_min((int64_t)(link->urgent / link->received * (double)t->rounds + 0.5), t->rounds - 1);
  return (opening){needed, dcp_min((int64_t)(DCP_URGENT_SPREAD * (double)needed), t->rounds)};
}

/* The most parts that a channel can have, each in a slot of its own. */
static int64_t count_slots(const timetable *t, const dcp_channel *channel, opening o) {
  return channel->requests->urgent ? dcp_max(o.shared, 1) : t->rounds - o.needed;
}

/* In the opening, a slot for rows that are not urgent spans several rounds. */
static int64_t first_round(const dcp_channel *channel, opening o, int64_t slot) {
  const int64_t spare = o.shared - o.needed;
  return channel->requests->urgent ? slot : slot < spare ? slot * o.shared / spare : slot + o.needed;
}

/* Of rounds [first, end), the one in which the channel's links have least to do. */
static int32_t quietest_round(const timetable *t, const dcp_request *r, int64_t first, int64_t end) {
  const dcp_path path = dcp_path_of(t->problem, r->route.owner, r->to >= t->problem->devices);
  const float *in = booked(t, DCP_IN, r->to), *out = booked(t, DCP_OUT, path.links[0]);
  const float *nic = path.count > 1 ? booked(t, DCP_OUT, path.links[1]) : NULL;
  /* In a tie, steps of the golden ratio part the channels into one link, and those out of it. */
  int64_t round = first + ((uint16_t)((uint32_t)(r->to - r->route.owner) * 40503U) * (end - first) >> 16),
          best = round;
  float min_load = INFINITY;
  for (int64_t i = dcp_min(end - first, DCP_ROUNDS_TRIED); i > 0;
       i--, round = round + 1 < end ? round + 1 : first) {
    const float load = in[round] + out[round] + (nic ? nic[round] : 0);
    if (load >= min_load) continue;
    min_load = load;
    best = round;
  }
  return (int32_t)best;
}

/* ---- Gateways ---- */

static int64_t rows_read(const dcp_schedule *s, const dcp_reader *reader, const dcp_route *route) {
  int64_t rows = 0;
  for (const dcp_read *r = dcp_reader_find(s, reader, route->start);
       r < dcp_reader_end(s, reader) && r->start < route->end; r++)
    rows += dcp_min(r->end, route->end) - dcp_max(r->start, route->start);
  return rows;
}

/* Rows enter a node at the least used of the devices that read nearly the most of them. */
static void choose_gateway(timetable *t, dcp_route *route) {
  const dcp_schedule *s = t->channels->schedule;
  const dcp_reader *readers = s->readers.items + route->first_reader;
  int64_t max_rows = 0, total = 0;
  for (int32_t i = 0; i < route->readers; i++) {
    total += t->wanted[i] = rows_read(s, &readers[i], route);
    max_rows = dcp_max(max_rows, t->wanted[i]);
  }
  assert(max_rows > 0);
  double min_load = INFINITY;
  for (int32_t i = 0; i < route->readers; i++) {
    const int32_t device = readers[i].device;
    const double load = t->relayed[device] / (double)t->rounds +
                        booked(t, DCP_IN, dcp_nic_link(t->problem, device))[route->round];
    if ((double)t->wanted[i] < DCP_GATEWAY_SHARE * (double)max_rows || load >= min_load) continue;
    min_load = load;
    route->gateway = device;
  }
  const double bytes = (double)total * dcp_row_bytes(t->channels, route->operand);
  t->relayed[route->gateway] += bytes;
  booked(t, DCP_IN, dcp_nic_link(t->problem, route->gateway))[route->round] += (float)bytes;
}

/* Several gateways share rows that one would take too much of a round to receive and pass on. */
static dcp_status cross(timetable *t, dcp_route route, double bytes) {
  const dcp_problem *p = t->problem;
  const double seconds = bytes * p->intra_byte_seconds * (route.readers - 1);
  const double wanted = 1 + DCP_RELAY_PARTS * seconds * (double)t->rounds / t->channels->link_seconds;
  const int64_t start = route.start, rows = route.end - route.start;
  const int64_t parts =
      dcp_clamp((int64_t)dcp_fmin(dcp_fmin(wanted, route.readers), bytes / t->min_bytes[1]), 1, rows);
  for (int64_t i = 0; i < parts; i++) {
    route.start = (int32_t)(start + rows * i / parts);
    route.end = (int32_t)(start + rows * (i + 1) / parts);
    choose_gateway(t, &route);
    DCP_TRY(DCP_PUSH(t->routes_arena, *t->routes, route));
  }
  return DCP_OK;
}

/* ---- Channels ---- */

static dcp_status send_rows(timetable *t, const dcp_request *r, dcp_route route) {
  const bool far = r->to >= t->problem->devices;
  const double bytes = (route.end - route.start) * dcp_row_bytes(t->channels, route.operand);
  const dcp_path path = dcp_path_of(t->problem, route.owner, far);
  booked(t, DCP_IN, r->to)[route.round] += (float)(bytes * path.byte_seconds[0]);
  for (int i = 0; i < path.count; i++)
    booked(t, DCP_OUT, path.links[i])[route.round] += (float)(bytes * path.byte_seconds[i]);
  return far ? cross(t, route, bytes) : DCP_PUSH(t->routes_arena, *t->routes, route);
}

/* As few parts as keep each a small share of a round's traffic, and of what its receiver borrows in one. Many
 * channels even one another out, and their parts take long to plan, so those may be coarser. */
static int64_t count_parts(const timetable *t, const dcp_channel *channel, int64_t slots) {
  const dcp_channels *c = t->channels;
  const int32_t to = channel->requests->to;
  const bool far = to >= t->problem->devices;
  const double share = dcp_fmax(channel->bytes * dcp_byte_seconds(t->problem, far, 1) / c->link_seconds,
                                channel->bytes / c->links[to].received);
  const int64_t per_round = dcp_clamp(DCP_PART_BUDGET / c->by_size.count, DCP_MIN_PARTS, DCP_MAX_PARTS);
  const double wanted = 1 + (double)per_round * share * (double)t->rounds;
  const double parts = 2 * wanted > (double)slots ? (double)slots : wanted;
  return dcp_clamp((int64_t)dcp_fmin(parts, channel->bytes / t->min_bytes[far]), 1, slots);
}

static dcp_status route_channel(timetable *t, const dcp_channel *channel) {
  const opening o = opening_of(t, channel);
  const int64_t slots = count_slots(t, channel, o), parts = count_parts(t, channel, slots);
  assert(parts >= 1);
  const double part_bytes = channel->bytes / (double)parts;
  double done = 0;
  int64_t placed = -1;
  int32_t round = 0;
  for (const dcp_request *r = channel->requests; r < channel->requests + channel->count; r++) {
    const double row_bytes = dcp_row_bytes(t->channels, r->route.operand);
    const int64_t slack = (int64_t)(DCP_PART_SLACK * part_bytes / row_bytes);
    for (dcp_route route = r->route; route.start < r->route.end; route.start = route.end) {
      const int64_t part = dcp_min((int64_t)(done / part_bytes + DCP_PART_SLACK), parts - 1);
      if (part != placed)
        round = quietest_round(t, r, first_round(channel, o, part * slots / parts),
                               first_round(channel, o, (part + 1) * slots / parts));
      placed = part;
      const int64_t end = route.start + 1 + (int64_t)(((double)(part + 1) * part_bytes - done) / row_bytes);
      route.end = end + slack >= r->route.end ? r->route.end : (int32_t)end;
      route.round = round;
      DCP_TRY(send_rows(t, r, route));
      done += (route.end - route.start) * row_bytes;
    }
  }
  return DCP_OK;
}

static uint64_t route_round(const void *item) { return (uint64_t)((const dcp_route *)item)->round; }

static dcp_status fill(timetable *t, int64_t room) {
  const dcp_problem *p = t->problem;
  /* No part is so small that its tiles' edges or its message's latency would cost much. */
  const double rows = dcp_fmax(DCP_MIN_PART_EDGES * p->cluster.edge_pairs, 1);
  for (int far = 0; far < 2; far++) {
    const double in_flight = dcp_latency(p, far) / dcp_byte_seconds(p, far, 1);
    const double bytes = dcp_fmax(rows * p->fetch_bytes[DCP_BACKWARD][DCP_KEYS] * p->op.kv_heads,
                                  DCP_MIN_PART_LATENCY * in_flight);
    t->min_bytes[far] = dcp_fmin(bytes, DCP_MIN_PART_SCRATCH * (double)room);
  }
  for (int way = 0; way < 2; way++)
    DCP_TRY(DCP_NEW(&t->arena, t->booked[way], dcp_link_count(p) * t->rounds));
  DCP_TRY(DCP_NEW(&t->arena, t->relayed, p->devices));
  DCP_TRY(DCP_NEW(&t->arena, t->wanted, p->devices));
  t->routes->count = 0;
  DCP_EACH (channel, t->channels->by_size) DCP_TRY(route_channel(t, channel));
  /* Whatever walks the routes then stays within a few rounds' tables, which fit the cache. */
  return dcp_sort_by(t->routes->items, t->routes->count, sizeof(dcp_route), route_round);
}

dcp_status dcp_make_routes(const dcp_channels *channels, int32_t rounds, int64_t room, dcp_arena *arena,
                           dcp_routes *routes) {
  timetable t = {.channels = channels,
                 .problem = channels->problem,
                 .rounds = rounds,
                 .routes_arena = arena,
                 .routes = routes};
  const dcp_status status = fill(&t, room);
  dcp_arena_clear(&t.arena);
  return status;
}
