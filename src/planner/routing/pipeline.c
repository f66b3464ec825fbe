/* Chooses the number of fetching rounds. */
#include "planner/cost/price.h"
#include "planner/cost/traffic.h"
#include "planner/routing/routing.h"
#include "planner/routing/timetable.h"
#include "planner/tuning.h"
#include <math.h>

typedef struct router {
  const dcp_problem *problem;
  dcp_plan *plan;
  dcp_channels channels;
  dcp_routes best;       /* the plan's own list holds the latest try */
  int64_t rounds;        /* of the best; 0 before the first try */
  int64_t transfers;     /* of the latest */
  int64_t scratch_bytes; /* the bound */
  double to_beat;        /* seconds */
  int64_t reserved;      /* the part of a workspace that no number of rounds changes */
  dcp_error *error;
} router;

/* What each device's compute takes beside the bytes on its link, or on its node's. No routes do better. */
static double traffic_floor(const router *r) {
  const dcp_problem *p = r->problem;
  const double share = DCP_ESTIMATE_TRUST * p->cluster.overlap_share;
  double max_seconds[2] = {0};
  for (int32_t d = 0; d < p->devices; d++)
    for (int pass = 0; pass < 2; pass++) {
      const int32_t link = p->nodes > 1 ? dcp_node_link(p, d) : d;
      const double *moved = r->channels.links[link].moved[pass];
      const double compute = dcp_device_pairs(&r->plan->schedule.work[d]) * p->pair_seconds[pass];
      const double transfer = dcp_fmax(moved[DCP_IN], moved[DCP_OUT]) * dcp_link_byte_seconds(p, link);
      max_seconds[pass] = dcp_fmax(max_seconds[pass], dcp_overlapped(compute, transfer, share));
    }
  return max_seconds[DCP_FORWARD] + max_seconds[DCP_BACKWARD];
}

/* With w rounds, about 1 / w of the shorter of compute and transfer is exposed, and each round costs its
 * instructions and a latency. Local work hides the first fetch and the last return, if there is enough. */
static int64_t guess_rounds(const router *r) {
  const dcp_problem *p = r->problem;
  const dcp_cluster *c = &p->cluster;
  const double pair_seconds = dcp_pair_seconds(p);
  double local = INFINITY;
  for (int32_t d = 0; d < p->devices; d++)
    local = dcp_fmin(local, r->plan->schedule.work[d].local.pairs * pair_seconds);
  const double link = 3 * r->channels.link_seconds; /* fetched in both passes, and returned in one */
  const double exposed = dcp_fmin(link, dcp_compute_floor(p, &r->plan->schedule));
  const double each = 2 * (DCP_ROUND_LAUNCHES * c->launch_seconds + dcp_latency(p, p->nodes > 1) / 2) + 1e-9;
  const double for_time = dcp_fmin(
      dcp_fmin(sqrt(exposed * (1 - c->overlap_share + DCP_MIN_ROUND_GAIN) / each), DCP_MAX_ROUNDS_FOR_TIME),
      1 + 2 * link / (local + 1e-12));
  const double room = (double)dcp_max(r->scratch_bytes - r->reserved, 1);
  const double for_scratch = DCP_SCRATCH_PER_ROUND * r->channels.max_borrowed / room;
  return dcp_clamp((int64_t)(dcp_fmin(dcp_fmax(for_time, for_scratch), DCP_MAX_ROUNDS) + 0.5), 1,
                   DCP_MAX_ROUNDS / 4);
}

static dcp_status try_rounds(router *r, int64_t rounds, dcp_price *price, bool *better) {
  dcp_schedule *s = &r->plan->schedule;
  DCP_TRY(dcp_check_size(0, r->problem->devices, rounds, r->error));
  DCP_TRY(dcp_make_routes(&r->channels, (int32_t)rounds, dcp_max(r->scratch_bytes - r->reserved, 1),
                          &s->arena, &s->routes));
  DCP_TRY(dcp_schedule_time_readers(s));
  const bool small = s->routes.count <= DCP_ROUTES_FOR_TWO_ORDERS;
  DCP_TRY(dcp_price_schedule(r->problem, s, small ? DCP_LOCAL_BEST : DCP_LOCAL_IN_GAPS, price, r->error));
  r->transfers = price->transfers;
  *better = r->rounds == 0 || dcp_is_better(price->seconds[0] + price->seconds[1], price->scratch_bytes,
                                            r->plan, r->scratch_bytes);
  if (!*better) return DCP_OK;
  const dcp_routes routes = s->routes;
  s->routes = r->best;
  r->best = routes;
  r->rounds = rounds;
  return dcp_plan_adopt(r->plan, price);
}

/* A try past the limits is no error once there is a plan. */
static dcp_status consider(router *r, int64_t rounds, bool *better) {
  dcp_price price = {0};
  *better = false;
  const dcp_status status = try_rounds(r, rounds, &price, better);
  dcp_arena_clear(&price.arena);
  return status == DCP_ERR_LIMIT && r->rounds > 0 ? DCP_OK : status;
}

/* Adds rounds for as long as that shrinks a workspace that is too large. */
static dcp_status fit_scratch(router *r) {
  bool better = r->reserved < r->scratch_bytes;
  for (int64_t rounds = r->rounds;
       better && r->plan->info.scratch_bytes > r->scratch_bytes && rounds < DCP_MAX_ROUNDS - 1;) {
    const double excess =
        (double)(r->plan->info.scratch_bytes - r->reserved) / (double)(r->scratch_bytes - r->reserved);
    rounds = (int64_t)dcp_fmin(1 + (double)rounds * DCP_ROUNDS_STEP * excess, DCP_MAX_ROUNDS - 1);
    DCP_TRY(consider(r, rounds, &better));
  }
  return DCP_OK;
}

/* Tries fewer rounds and then more, for as long as that helps and the effort allows. */
static dcp_status improve(router *r) {
  int64_t budget = (int64_t)DCP_ROUTING_BUDGET[r->problem->options.effort];
  const int64_t start = r->rounds;
  for (int up = 0; up < 2 && r->rounds == start; up++)
    for (int64_t next = start, failures = 0; failures < 2 - up;) {
      bool better;
      next = up ? (int64_t)((double)next * DCP_ROUNDS_STEP) + 1 : (int64_t)((double)next / DCP_ROUNDS_STEP);
      if (next < 1 || next >= DCP_MAX_ROUNDS) break;
      budget -= r->transfers + r->problem->devices * next;
      if (budget < 0) return DCP_OK;
      DCP_TRY(consider(r, next, &better));
      failures += !better;
    }
  return DCP_OK;
}

static dcp_status route(router *r, bool relays, bool *priced) {
  dcp_schedule *s = &r->plan->schedule;
  bool better;
  for (int32_t d = 0; d < r->problem->devices; d++)
    r->reserved =
        dcp_max(r->reserved, dcp_delta_bytes(s, d, DCP_BACKWARD) + s->work[d].own_sums[DCP_BACKWARD]);
  DCP_TRY(dcp_channels_find(&r->channels, r->problem, s, relays, r->error));
  *priced = traffic_floor(r) < r->to_beat;
  if (!*priced) return DCP_OK;
  DCP_TRY(consider(r, guess_rounds(r), &better));
  /* The rounds that it would need to fit would not make it faster. */
  const bool hopeless =
      r->plan->info.scratch_bytes > r->scratch_bytes && dcp_plan_seconds(r->plan) > r->to_beat;
  if (r->channels.requests.count > 0 && !hopeless) {
    DCP_TRY(fit_scratch(r));
    DCP_TRY(improve(r));
  }
  s->routes = r->best;
  return dcp_schedule_time_readers(s);
}

dcp_status dcp_route_pipelined(const dcp_problem *problem, dcp_plan *plan, bool relays, double to_beat,
                               bool *priced, dcp_error *error) {
  router r = {.problem = problem,
              .plan = plan,
              .scratch_bytes = problem->scratch_bytes,
              .to_beat = to_beat,
              .error = error};
  const dcp_status status = route(&r, relays, priced);
  dcp_arena_clear(&r.channels.arena);
  return status;
}
