#include "planner/cost/price.h"

#include "planner/cost/network.h"
#include "planner/tuning.h"
#include <math.h>
#include <string.h>

typedef struct pricer {
  dcp_arena arena;
  const dcp_problem *problem;
  const dcp_schedule *schedule;
  dcp_traffic traffic;
  dcp_network network;
  int pass;
  float *remote_pairs;      /* [rounds][devices] */
  double *link_seconds;     /* [rounds] of the messages, if all start together */
  double *length;           /* [rounds] the longer of that and any device's remote work */
  double *now;              /* [devices] */
  double *ends[2];          /* by pass: [devices] */
  int64_t *next_step;       /* [devices] */
  double *shares;           /* [rounds] of one device's local work */
  dcp_round_memory *memory; /* [rounds] of one device */
  uint64_t *talking;        /* [devices][devices] bits, zero between uses */
} pricer;

static int64_t cell(const pricer *p, int32_t device, int32_t round) {
  return (int64_t)round * p->problem->devices + device;
}

static double ratio(double part, double whole) { return whole > 0 ? dcp_fmin(part / whole, 1) : 0; }

/* A pair is computed when its query and its key are both there. Borrowed queries are taken to meet the keys
 * evenly, so the part of their work that is ready is the product of the parts of both sides that are. */
static void spread_remote_pairs(pricer *p, int32_t device) {
  const double *total = p->schedule->work[device].remote_pairs;
  const int32_t rounds = p->traffic.last_round[DCP_FORWARD][device] + 1;
  double queries = 0, all_queries = 0, keys = total[1], done = 0;
  for (int32_t r = 0; r < rounds && total[1] > 0; r++) {
    all_queries += p->traffic.loads[cell(p, device, r)].query_pairs;
    keys -= p->traffic.loads[cell(p, device, r)].key_pairs[1];
  }
  for (int32_t r = 0; r < rounds; r++) {
    const dcp_round_load *load = &p->traffic.loads[cell(p, device, r)];
    queries += load->query_pairs;
    keys += load->key_pairs[1];
    const double ready = load->tiles > 0 ? dcp_fmax(ratio(queries, all_queries) * keys, done) : done;
    p->remote_pairs[cell(p, device, r)] = (float)dcp_fmax(load->key_pairs[0] + ready - done, 0);
    done = ready;
  }
}

/* Of the attention instruction of a round, with `share` of the device's local work. */
static double compute_seconds(const pricer *p, int32_t device, int32_t round, double share) {
  const dcp_device_work *all = &p->schedule->work[device];
  const dcp_round_load *load = &p->traffic.loads[cell(p, device, round)];
  dcp_work work = {p->remote_pairs[cell(p, device, round)] + share * all->local.pairs,
                   load->tiles + share * all->local.tiles, .band_rows = share * all->local.band_rows};
  if (work.pairs <= 0) return 0;
  /* Local tiles are cut by queries, so a share of them reads more than its share of their keys. */
  const double key_share = share > 0 ? dcp_fmin(share + 1 / dcp_fmax(all->local.tiles, 2), 1) : 0;
  for (int side = 0; side < 2; side++)
    work.rows[side] =
        dcp_fmin(load->rows[side] + (side == DCP_KEYS ? key_share : share) * all->local.rows[side],
                 all->max_rows[side]);
  return dcp_attention_seconds(p->problem, p->pass, &work);
}

/* Of the reduction and the copy that begin a round. The round after the last writes the outputs. */
static double prepare_seconds(const pricer *p, int32_t device, int32_t round) {
  const dcp_schedule *s = p->schedule;
  const dcp_round_load *load = &p->traffic.loads[cell(p, device, round)];
  const double own = (double)s->work[device].own_sums[p->pass],
               value_bytes = (double)dcp_dtype_bytes(s->op.dtype);
  double merged = load->merged[p->pass];
  if (round > p->traffic.last_round[p->pass][device])
    merged += own * (1 + value_bytes / sizeof(float));
  else
    merged += dcp_fmin(load->accumulated[p->pass], 2 * own);
  if (round == 0 && p->pass == DCP_BACKWARD)
    merged += 2 * value_bytes * (double)s->layout->tokens[device] * s->op.heads * s->op.value_dim;
  return dcp_memory_seconds(p->problem, merged) + dcp_memory_seconds(p->problem, load->packed[p->pass]);
}

static int64_t count_messages(pricer *p, const dcp_flows *flows) {
  int64_t count = 0;
  for (int clear = 0; clear < 2; clear++)
    DCP_EACH (f, *flows) {
      const uint64_t pair = (uint64_t)(f->ports[0] / 2) * (uint64_t)p->problem->devices + f->ports[1] / 2;
      uint64_t *word = &p->talking[pair / 64];
      count += !clear && !(*word >> pair % 64 & 1);
      *word = clear ? 0 : *word | UINT64_C(1) << pair % 64;
    }
  return count;
}

static void measure_rounds(pricer *p) {
  memset(p->network.launched, 0, (size_t)p->problem->devices * sizeof *p->network.launched);
  for (int32_t r = 0; r < p->traffic.rounds; r++) {
    double link = 0, compute = 0;
    dcp_network_reset(&p->network);
    dcp_network_run(&p->network, &p->traffic.flows[p->pass][r]);
    for (int32_t d = 0; d < p->problem->devices; d++) {
      link = dcp_fmax(link, p->network.landed[d]);
      compute = dcp_fmax(compute, compute_seconds(p, d, r, 0));
    }
    p->link_seconds[r] = link;
    p->length[r] = dcp_fmax(link, compute);
  }
}

/* 0 if the device has no message in the round. */
static double link_seconds_for(const pricer *p, int32_t device, int32_t round) {
  const dcp_round_memory *memory = &p->traffic.memory[p->pass][cell(p, device, round)];
  return memory->bytes[DCP_INBOX] + memory->bytes[DCP_OUTBOX] > 0 ? p->link_seconds[round] : 0;
}

/* Local work first fills the time in which the device would wait for messages or peers. What is left is
 * spread as the messages are, where it hides a link that is slower than predicted. */
static void share_out_gaps(pricer *p, int32_t device, int32_t rounds) {
  const double total = dcp_attention_seconds(p->problem, p->pass, &p->schedule->work[device].local);
  const double min_share = DCP_MIN_LOCAL_LAUNCHES * p->problem->cluster.launch_seconds;
  double left = total, link = 0;
  for (int32_t r = 0; r < rounds; r++) {
    const double gap = dcp_fmin(p->length[r] - compute_seconds(p, device, r, 0), left);
    p->shares[r] = gap >= min_share ? gap : 0;
    left -= p->shares[r];
    link += link_seconds_for(p, device, r);
  }
  for (int32_t r = 0; r < rounds; r++) {
    const double mine = link_seconds_for(p, device, r);
    const double extra = left * ratio(mine, link), taken = extra >= min_share || p->shares[r] > 0 ? extra : 0;
    p->shares[r] += taken;
    left -= taken;
    link -= mine;
  }
  p->shares[0] += left;
  for (int32_t r = 0; r < rounds; r++) p->shares[r] /= total;
}

static dcp_status place_local_work(pricer *p, dcp_local_order order, dcp_local_steps *steps) {
  for (int32_t d = 0; d < p->problem->devices; d++) {
    const int32_t last = p->traffic.last_round[p->pass][d];
    if (p->schedule->work[d].local.pairs == 0) continue;
    int32_t round = order == DCP_LOCAL_AFTER_FETCH && last > 0;
    if (order == DCP_LOCAL_IN_GAPS && last > 0) {
      share_out_gaps(p, d, last + 1);
      double done = 0;
      for (int32_t r = 0; r <= last; r++) {
        if (p->shares[r] <= 0) continue;
        if (done > 0)
          DCP_TRY(
              DCP_PUSH(&p->arena, *steps,
                       (dcp_local_step){d, p->pass, round, (int32_t)(dcp_fmin(done, 1) * DCP_WHOLE_SHARE)}));
        done += p->shares[r];
        round = r;
      }
    }
    DCP_TRY(DCP_PUSH(&p->arena, *steps, (dcp_local_step){d, p->pass, round, DCP_WHOLE_SHARE}));
  }
  return DCP_OK;
}

static double local_share(pricer *p, const dcp_local_steps *steps, int32_t device, int32_t round) {
  const int64_t i = p->next_step[device];
  if (i == steps->count || steps->items[i].device != device || steps->items[i].round != round) return 0;
  const dcp_local_step *step = &steps->items[p->next_step[device]++];
  return (double)(step->done - (i > 0 && step[-1].device == device ? step[-1].done : 0)) / DCP_WHOLE_SHARE;
}

/* Compute that runs while a device's links are busy is slowed by the overlap share of that time. */
static double run_pass(pricer *p, const dcp_local_steps *steps) {
  const dcp_cluster *c = &p->problem->cluster;
  const int32_t devices = p->problem->devices, *last = p->traffic.last_round[p->pass];
  dcp_network *n = &p->network;
  double end = 0;
  dcp_network_reset(n);
  for (int32_t d = 0; d < devices; d++) p->now[d] = 0, p->next_step[d] = steps->count;
  for (int64_t i = steps->count - 1; i >= 0; i--) p->next_step[steps->items[i].device] = i;
  for (int32_t r = 0; r < p->traffic.rounds; r++) {
    for (int32_t d = 0; d < devices; d++)
      if (r <= last[d] + 1) n->launched[d] = p->now[d] + prepare_seconds(p, d, r) + c->launch_seconds;
    dcp_network_run(n, &p->traffic.flows[p->pass][r]);
    for (int32_t d = 0; d < devices; d++) {
      if (r > last[d] + 1) continue;
      const double compute = compute_seconds(p, d, r, local_share(p, steps, d, r));
      if (n->landed[d] < 0)
        p->now[d] = n->launched[d] - c->launch_seconds + compute;
      else
        p->now[d] = dcp_fmax(p->now[d] + c->round_seconds,
                             dcp_fmax(n->launched[d] + compute, n->landed[d]) +
                                 c->overlap_share * dcp_fmin(compute, dcp_network_busy(n, d)));
      end = dcp_fmax(end, p->now[d]);
    }
  }
  return end;
}

static dcp_status time_pass(pricer *p, dcp_local_order order, dcp_price *price) {
  dcp_local_steps steps[2] = {{0}};
  double seconds[2] = {INFINITY, INFINITY};
  if (order >= DCP_LOCAL_IN_GAPS) measure_rounds(p);
  for (int i = 0; i < (order == DCP_LOCAL_BEST && p->traffic.transfers > 0 ? 2 : 1); i++) {
    DCP_TRY(place_local_work(p,
                             order != DCP_LOCAL_BEST ? order
                             : i                     ? DCP_LOCAL_IN_GAPS
                                                     : DCP_LOCAL_FIRST,
                             &steps[i]));
    seconds[i] = run_pass(p, &steps[i]);
    if (i == 0 || seconds[1] < seconds[0])
      memcpy(p->ends[p->pass], p->now, (size_t)p->problem->devices * sizeof *p->now);
  }
  const int best = seconds[1] < seconds[0];
  price->seconds[p->pass] = seconds[best];
  DCP_EACH (step, steps[best]) DCP_TRY(DCP_PUSH(&price->arena, price->local_steps, *step));
  return DCP_OK;
}

static dcp_status count_pass(pricer *p, dcp_price *price) {
  const dcp_schedule *s = p->schedule;
  price->bytes[p->pass] = p->traffic.bytes[p->pass];
  price->inter_node_bytes[p->pass] = p->traffic.inter_node_bytes[p->pass];
  for (int32_t r = 0; r < p->traffic.rounds; r++)
    price->messages[p->pass] += count_messages(p, &p->traffic.flows[p->pass][r]);
  for (int32_t d = 0; d < p->problem->devices; d++) {
    int64_t bytes;
    const int32_t rounds = p->traffic.last_round[p->pass][d] + 1;
    for (int32_t r = 0; r < rounds; r++) p->memory[r] = p->traffic.memory[p->pass][cell(p, d, r)];
    DCP_TRY(dcp_place_regions(p->memory, rounds,
                              dcp_delta_bytes(s, d, p->pass) + s->work[d].own_sums[p->pass], NULL, &bytes));
    price->workspace_bytes[d] = dcp_max(price->workspace_bytes[d], bytes);
    price->scratch_bytes = dcp_max(price->scratch_bytes, bytes);
  }
  return DCP_OK;
}

static int32_t find_root(int32_t *parent, int32_t device) {
  while (parent[device] != device) {
    parent[device] = parent[parent[device]];
    device = parent[device];
  }
  return device;
}

/* Devices that messages connect wait for each other twice in a layer: for the one with the most tokens, and
 * for the slowest attention. A device that has neither to wait for can make up for one with the other. */
static dcp_status price_layer(pricer *p, dcp_price *price) {
  const dcp_problem *problem = p->problem;
  price->layer_seconds = price->seconds[DCP_FORWARD] + price->seconds[DCP_BACKWARD];
  if (problem->token_seconds == 0) return DCP_OK;
  int32_t *parent;
  double(*slowest)[3]; /* by root: both passes, and the other layers */
  DCP_TRY(DCP_NEW(&p->arena, parent, problem->devices));
  DCP_TRY(DCP_NEW(&p->arena, slowest, problem->devices));
  for (int32_t d = 0; d < problem->devices; d++) parent[d] = d;
  for (int32_t r = 0; r < p->traffic.rounds; r++)
    DCP_EACH (f, p->traffic.flows[DCP_FORWARD][r]) {
      const int32_t root = find_root(parent, f->ports[0] / 2);
      parent[find_root(parent, f->ports[1] / 2)] = root;
    }
  price->layer_seconds = 0;
  for (int32_t d = 0; d < problem->devices; d++) {
    double *max = slowest[find_root(parent, d)];
    for (int pass = 0; pass < 2; pass++) max[pass] = dcp_fmax(max[pass], p->ends[pass][d]);
    max[2] = dcp_fmax(max[2], problem->token_seconds * (double)p->schedule->layout->tokens[d]);
    price->layer_seconds = dcp_fmax(price->layer_seconds, max[0] + max[1] + max[2]);
  }
  return DCP_OK;
}

static dcp_status price_passes(pricer *p, dcp_local_order order, dcp_price *price, dcp_error *error) {
  DCP_TRY(dcp_traffic_count(&p->traffic, p->schedule, error));
  const int64_t devices = p->problem->devices, rounds = p->traffic.rounds;
  DCP_TRY(dcp_network_init(&p->network, p->problem, &p->arena));
  DCP_TRY(DCP_NEW(&p->arena, p->remote_pairs, devices * rounds));
  DCP_TRY(DCP_NEW(&p->arena, p->link_seconds, rounds));
  DCP_TRY(DCP_NEW(&p->arena, p->length, rounds));
  DCP_TRY(DCP_NEW(&p->arena, p->shares, rounds));
  DCP_TRY(DCP_NEW(&p->arena, p->memory, rounds));
  DCP_TRY(DCP_NEW(&p->arena, p->now, devices));
  DCP_TRY(DCP_NEW(&p->arena, p->next_step, devices));
  DCP_TRY(DCP_NEW(&p->arena, p->talking, devices * devices / 64 + 1));
  DCP_TRY(DCP_NEW(&price->arena, price->workspace_bytes, devices));
  price->transfers = p->traffic.transfers;
  for (int32_t d = 0; d < devices; d++) spread_remote_pairs(p, d);
  for (p->pass = 0; p->pass < 2; p->pass++) {
    DCP_TRY(DCP_NEW(&p->arena, p->ends[p->pass], devices));
    DCP_TRY(count_pass(p, price));
    DCP_TRY(time_pass(p, order, price));
  }
  return price_layer(p, price);
}

dcp_status dcp_price_schedule(const dcp_problem *problem, const dcp_schedule *schedule, dcp_local_order order,
                              dcp_price *price, dcp_error *error) {
  pricer p = {.problem = problem, .schedule = schedule};
  *price = (dcp_price){0};
  const dcp_status status = price_passes(&p, order, price, error);
  dcp_arena_clear(&p.traffic.arena);
  dcp_arena_clear(&p.arena);
  return status;
}

static double max_pairs(const dcp_schedule *s) {
  double pairs = 0;
  for (int32_t d = 0; d < s->topology.devices; d++) pairs = dcp_fmax(pairs, dcp_device_pairs(&s->work[d]));
  return pairs;
}

double dcp_compute_floor(const dcp_problem *p, const dcp_schedule *s) {
  return max_pairs(s) * dcp_pair_seconds(p);
}

double dcp_layer_floor(const dcp_problem *p, const dcp_schedule *s) {
  double seconds = 0;
  for (int32_t d = 0; d < p->devices; d++)
    seconds = dcp_fmax(seconds, dcp_device_pairs(&s->work[d]) * dcp_pair_seconds(p) +
                                    p->token_seconds * (double)s->layout->tokens[d]);
  return seconds;
}

dcp_status dcp_plan_adopt(dcp_plan *plan, const dcp_price *price) {
  dcp_schedule *s = &plan->schedule;
  dcp_plan_info *info = &plan->info;
  for (int pass = 0; pass < 2; pass++) {
    info->predicted_seconds[pass] = price->seconds[pass];
    info->bytes[pass] = price->bytes[pass];
    info->inter_node_bytes[pass] = price->inter_node_bytes[pass];
    info->messages[pass] = price->messages[pass];
  }
  info->layer_seconds = price->layer_seconds;
  info->scratch_bytes = price->scratch_bytes;
  memcpy(plan->workspace_bytes, price->workspace_bytes,
         (size_t)info->devices * sizeof *plan->workspace_bytes);
  dcp_plan_set_balance(plan, max_pairs(s));
  s->local_steps.count = 0;
  DCP_EACH (step, price->local_steps) DCP_TRY(DCP_PUSH(&s->arena, s->local_steps, *step));
  return DCP_OK;
}

dcp_status dcp_plan_price(const dcp_problem *problem, dcp_plan *plan, dcp_local_order order,
                          dcp_error *error) {
  dcp_price price;
  dcp_status status = dcp_price_schedule(problem, &plan->schedule, order, &price, error);
  if (status == DCP_OK) status = dcp_plan_adopt(plan, &price);
  dcp_arena_clear(&price.arena);
  return status;
}
