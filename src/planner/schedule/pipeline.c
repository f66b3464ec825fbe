/* Cuts each stream into parts and deals them over the fetching rounds, so that every link is about equally
 * busy in each. Results return as soon as they are complete, and so are spread in the same way. */
#include "planner/schedule/routers.h"
#include "planner/schedule/timetable.h"
#include <math.h>

enum { MOST_ROUNDS = 1024 };

typedef struct router {
  dcp_schedule schedule;
  dcp_streams streams;
  dcp_timetable timetable;
  double *relayed; /* [devices] the bytes that each has taken in or passed on as a gateway */
  int64_t *wanted; /* [devices] zero between uses */
} router;

static int64_t overlap(const dcp_need *n, int64_t start, int64_t end) {
  return dcp_max(dcp_min(n->end, end) - dcp_max(n->start, start), 0);
}

/* Rows enter a node at the least used of the devices that want most of them. */
static int32_t choose_gateway(router *r, const dcp_demand *d, int64_t start, int64_t end) {
  const dcp_need *needs = r->streams.needs.items + d->first_need;
  int64_t most = 0, total = 0;
  for (int32_t i = 0; i < d->needs; i++) {
    const int64_t rows = overlap(&needs[i], start, end);
    most = dcp_max(most, r->wanted[needs[i].device] += rows);
    total += rows;
  }
  int32_t best = -1;
  for (int32_t i = 0; i < d->needs; i++) {
    const int32_t device = needs[i].device;
    if (4 * r->wanted[device] >= 3 * most && (best < 0 || r->relayed[device] < r->relayed[best]))
      best = device;
    r->wanted[device] = 0;
  }
  r->relayed[best] += (double)total * dcp_row_bytes(&r->schedule, d->rows.home);
  return best;
}

static dcp_status cross(router *r, const dcp_demand *d, int64_t start, int64_t end, int64_t round) {
  const dcp_need *needs = r->streams.needs.items + d->first_need;
  const int32_t gateway = choose_gateway(r, d, start, end);
  const int64_t entry = r->schedule.holdings.count;
  DCP_TRY(dcp_schedule_hold(&r->schedule, d->rows.home, gateway, start, end, round));
  for (const dcp_need *n = needs; n < needs + d->needs; n++)
    if (n->device != gateway && overlap(n, start, end) > 0)
      DCP_TRY(dcp_schedule_hold(&r->schedule, entry, n->device, dcp_max(n->start, start),
                                dcp_min(n->end, end), round + 1));
  return DCP_OK;
}

/* No part is so small that its tiles' edges or its message's latency would cost much. */
static double least_bytes(const router *r, bool far) {
  const dcp_problem *p = r->schedule.problem;
  const double rows = dcp_fmax(8 * p->cluster.edge_pairs, 1);
  const double in_flight = dcp_link_latency(&p->cluster, far) / dcp_link_seconds(&p->cluster, far, 1);
  const double least =
      dcp_fmax(rows * p->fetch_bytes[DCP_BACKWARD][DCP_KEYS] * p->op.kv_heads, in_flight / 8);
  return dcp_fmin(least, (double)p->scratch_bytes / 64);
}

static dcp_status send_rows(router *r, const dcp_demand *d, int64_t start, int64_t end, int64_t round) {
  const dcp_problem *p = r->schedule.problem;
  if (d->to < p->devices) return dcp_schedule_hold(&r->schedule, d->rows.home, d->to, start, end, round);
  /* Several gateways share rows that one would need more than half a round to pass on. */
  const double bytes = (double)(end - start) * dcp_row_bytes(&r->schedule, d->rows.home);
  const double readers = (double)dcp_min(d->needs, dcp_node_size(p, d->to - p->devices));
  const double rounds = dcp_link_seconds(&p->cluster, false, bytes * (readers - 1)) *
                        (double)r->timetable.rounds / r->streams.link_seconds[DCP_BACKWARD];
  const int64_t shares = dcp_clamp(
      (int64_t)dcp_fmin(dcp_fmin(1 + 4 * rounds, readers), bytes / least_bytes(r, true)), 1, end - start);
  for (int64_t i = 0; i < shares; i++)
    DCP_TRY(cross(r, d, start + (end - start) * i / shares, start + (end - start) * (i + 1) / shares, round));
  return DCP_OK;
}

/* As few parts as keep each within a sixth of a round's transfer, compute and scratch. Many streams even one
 * another out, and their parts take long to plan, so those may fill up to half. */
static int64_t count_parts(const router *r, const dcp_stream *stream) {
  const dcp_problem *p = r->schedule.problem;
  const dcp_streams *st = &r->streams;
  const int32_t to = stream->demands->to;
  const bool far = to >= p->devices;
  const double devices = far ? dcp_node_size(p, to - p->devices) : 1;
  const double of_link = dcp_link_seconds(&p->cluster, far, stream->bytes) / st->link_seconds[DCP_FORWARD];
  const double of_compute = stream->seconds / devices / (st->compute_seconds[0] + st->compute_seconds[1]);
  const double share = dcp_fmax(dcp_fmax(of_link, of_compute), stream->bytes / st->most_fetched);
  const int64_t slots = dcp_timetable_slots(&r->timetable, stream);
  const double fineness = (double)dcp_clamp(2048 / st->by_size.count, 2, 6);
  const double wanted = 1 + fineness * share * (double)r->timetable.rounds;
  const double parts = 2 * wanted > (double)slots ? (double)slots : wanted;
  return dcp_clamp((int64_t)dcp_fmin(parts, stream->bytes / least_bytes(r, far)), 1, slots);
}

static dcp_status route_stream(router *r, const dcp_stream *stream) {
  const int64_t parts = count_parts(r, stream);
  const double part_bytes = stream->bytes / (double)parts;
  double done = 0;
  int64_t placed = -1, round = 0;
  for (const dcp_demand *d = stream->demands; d < stream->demands + stream->count; d++) {
    const double row_bytes = dcp_row_bytes(&r->schedule, d->rows.home);
    const int64_t sliver = (int64_t)(part_bytes / 8 / row_bytes);
    for (int64_t start = d->rows.start, end; start < d->rows.end; start = end) {
      const int64_t part = dcp_min((int64_t)(done / part_bytes + 0.125), parts - 1);
      if (part != placed) round = dcp_timetable_choose(&r->timetable, stream, part, parts);
      placed = part;
      end = start + 1 + (int64_t)(((double)(part + 1) * part_bytes - done) / row_bytes);
      if (end + sliver >= d->rows.end) end = d->rows.end;
      DCP_TRY(send_rows(r, d, start, end, round));
      const double bytes = (double)(end - start) * row_bytes;
      dcp_timetable_book(&r->timetable, stream, round, bytes);
      done += bytes;
    }
  }
  return DCP_OK;
}

static dcp_status build(router *r, int64_t rounds, dcp_plan **plan) {
  DCP_TRY(dcp_timetable_reset(&r->timetable, &r->schedule, &r->streams, rounds));
  r->schedule.holdings.count = r->schedule.homes; /* drops the copies of an earlier try */
  memset(r->relayed, 0, (size_t)r->schedule.problem->devices * sizeof *r->relayed);
  DCP_EACH (stream, r->streams.by_size) DCP_TRY(route_stream(r, stream));
  return dcp_schedule_build(&r->schedule, true, plan);
}

/* With w rounds, about 1 / w of the shorter of compute and transfer is exposed, and each round costs its
 * instructions and a latency. Borrowed rows stay for about three rounds, with sums twice their size. */
static int64_t guess_rounds(const router *r) {
  const dcp_problem *p = r->schedule.problem;
  const dcp_streams *st = &r->streams;
  double exposed = 0;
  for (int pass = 0; pass < 2; pass++) exposed += dcp_fmin(st->link_seconds[pass], st->compute_seconds[pass]);
  const double each =
      2 * (4 * p->cluster.launch_seconds + dcp_link_latency(&p->cluster, p->nodes > 1) / 2) + 1e-9;
  const double for_time = dcp_fmin(sqrt(exposed * (1.1 - p->cluster.overlap_share) / each), 24);
  const double for_scratch = 12 * st->most_fetched / (double)p->scratch_bytes;
  return dcp_clamp((int64_t)(dcp_fmax(for_time, for_scratch) + 0.5), 1, MOST_ROUNDS);
}

static int64_t plan_size(const dcp_plan *plan) {
  int64_t size = 0;
  for (int32_t d = 0; d < plan->info.devices; d++) {
    const dcp_program *program = dcp_program_of(plan, d, DCP_BACKWARD);
    size += program->tile_count + program->block_count + program->message_count;
  }
  return size;
}

typedef enum outcome { BETTER, WORSE, TOO_LARGE } outcome;

/* A plan past the limit on tiles is no error here, since there is another. */
static dcp_status try_rounds(router *r, int64_t rounds, dcp_plan **best, outcome *result) {
  dcp_plan *plan;
  const dcp_status status = build(r, rounds, &plan);
  *result = TOO_LARGE;
  if (status != DCP_OK) return status == DCP_ERR_LIMIT ? DCP_OK : status;
  *result = dcp_keep_better(best, plan, r->schedule.problem->scratch_bytes) ? BETTER : WORSE;
  return DCP_OK;
}

/* Doubles the rounds until scratch fits. Then tries fewer and more, for as long as the effort allows. */
static dcp_status choose_rounds(router *r, dcp_plan **best) {
  static const int64_t BUDGET[] = {0, 4000, 400000}; /* by effort, in table entries */
  const int64_t bound = r->schedule.problem->scratch_bytes;
  int64_t rounds = guess_rounds(r), budget = BUDGET[r->schedule.problem->options.effort];
  outcome result;
  DCP_TRY(build(r, rounds, best));
  if (r->streams.demands.count == 0) return DCP_OK;
  for (int64_t more = 2 * rounds, failures = 0; (*best)->info.scratch_bytes > bound;) {
    if (more > MOST_ROUNDS || failures == 2) return DCP_OK;
    DCP_TRY(try_rounds(r, more, best, &result));
    if (result == BETTER)
      rounds = more;
    else
      failures++;
    more = result == TOO_LARGE ? rounds + (more - rounds) / 4 : 2 * more;
  }
  const int64_t start = rounds;
  for (int up = 0; up < 2 && rounds == start; up++)
    for (int64_t next = start, failures = 0; failures < 2 - up;) {
      next = up ? (3 * next + 1) / 2 : 2 * next / 3;
      budget -= plan_size(*best);
      if (next < 1 || next > MOST_ROUNDS || budget < plan_size(*best)) break;
      DCP_TRY(try_rounds(r, next, best, &result));
      if (result == BETTER)
        rounds = next;
      else
        failures++;
    }
  return DCP_OK;
}

static dcp_status run(router *r, const dcp_problem *problem, const dcp_placement *placement, dcp_plan **plan,
                      dcp_error *error) {
  DCP_TRY(dcp_schedule_begin(&r->schedule, problem, placement, error));
  DCP_TRY(DCP_NEW(&r->schedule.arena, r->relayed, problem->devices));
  DCP_TRY(DCP_NEW(&r->schedule.arena, r->wanted, problem->devices));
  DCP_TRY(dcp_streams_find(&r->schedule, &r->streams));
  return choose_rounds(r, plan);
}

dcp_status dcp_schedule_pipelined(const dcp_problem *problem, const dcp_placement *placement, dcp_plan **out,
                                  dcp_error *error) {
  router r = {0};
  dcp_plan *plan = NULL;
  const dcp_status status = run(&r, problem, placement, &plan, error);
  dcp_arena_clear(&r.schedule.arena);
  if (status == DCP_OK)
    *out = plan;
  else
    dcp_plan_release(plan);
  return status;
}
