#include "run/rates.h"

#include "run/shard.h"
#include <math.h>

enum { REPEATS = 5 };
static const double PROBE_SECONDS = 0.1;

/* The medians of one plan, on the slowest rank. */
typedef struct timing {
  double attention[2], reduce, whole;
} timing;

static dcp_plan *plan_lengths(const dcp_operator *op, const dcp_cluster *cluster, int64_t length,
                              int64_t count) {
  dcp_batch *batch;
  dcp_plan *plan;
  dcp_error error;
  require(dcp_batch_create(&batch, &error), &error);
  for (int64_t i = 0; i < count; i++) require(dcp_batch_add(batch, length, "causal", &error), &error);
  require(dcp_plan_create(batch, op, cluster, NULL, &plan, &error), &error);
  dcp_batch_destroy(batch);
  return plan;
}

/* Releases the plan. */
static timing time_plan(const rank *r, dcp_plan *plan, int repeats) {
  const inputs random = {0};
  double seconds[4][REPEATS] = {{0}};
  shard s;
  open_shard(&s, r, plan, &random);
  s.call.synchronous = true;
  for (int i = 0; i < repeats; i++)
    for (int pass = 0; pass < 2; pass++) {
      int64_t count;
      barrier(r);
      seconds[3][i] += run_pass(&s, (dcp_pass)pass);
      const dcp_interval *times = dcp_context_timeline(s.context, (dcp_pass)pass, &count);
      const dcp_instruction *in = dcp_plan_program(plan, 0, (dcp_pass)pass)->instructions;
      for (int64_t j = 0; j < count; j++)
        seconds[in[j].opcode == DCP_OP_ATTENTION ? pass : 2][i] += times[j].end - times[j].begin;
    }
  close_shard(&s);
  dcp_plan_release(plan);
  for (int i = 0; i < 4; i++) largest_of_all(r, seconds[i], repeats);
  return (timing){{median(seconds[0], repeats), median(seconds[1], repeats)},
                  median(seconds[2], repeats),
                  median(seconds[3], repeats)};
}

static double predict(const dcp_operator *op, const dcp_cluster *cluster, int64_t length) {
  dcp_plan *plan = plan_lengths(op, cluster, length, 1);
  dcp_plan_info info;
  dcp_plan_describe(plan, &info, sizeof info);
  dcp_plan_release(plan);
  return info.predicted_seconds[0] + info.predicted_seconds[1];
}

/* Doubles the length until a sequence takes long enough to time. */
static int64_t probe_length(const rank *r, const dcp_operator *op, const dcp_cluster *one, timing *last) {
  int64_t length = 256;
  while ((*last = time_plan(r, plan_lengths(op, one, length, 1), 2)).whole < PROBE_SECONDS && length < 32768)
    length *= 2;
  return length;
}

int64_t measure_attention(const rank *r, const dcp_operator *op, double flops[2]) {
  dcp_cluster one;
  timing t;
  dcp_cluster_init(&one, sizeof one);
  const int64_t length = probe_length(r, op, &one, &t);
  const double pairs = (double)length * (double)(length + 1) / 2 * op->heads;
  flops[DCP_FORWARD] = 2 * pairs * (op->head_dim + op->value_dim) / t.attention[DCP_FORWARD];
  flops[DCP_BACKWARD] = 2 * pairs * (3 * op->head_dim + 2 * op->value_dim) / t.attention[DCP_BACKWARD];
  return length;
}

/* One long sequence gives the rate, many short ones the cost of edges, and single tokens that of a tile. */
void measure_kernels(const rank *r, const dcp_operator *op, dcp_cluster *c) {
  enum { SHORT = 128, TOKENS = 512 };
  dcp_cluster one = *c;
  one.devices = 1;
  one.nodes = NULL;
  timing probe;
  const int64_t length = larger(probe_length(r, op, &one, &probe), 512);
  const int64_t count = length / SHORT;
  const timing large = time_plan(r, plan_lengths(op, &one, length, 1), REPEATS);
  const timing small = time_plan(r, plan_lengths(op, &one, SHORT, count), REPEATS);
  const timing tokens = time_plan(r, plan_lengths(op, &one, 1, TOKENS), REPEATS);
  const timing single = time_plan(r, plan_lengths(op, &one, 1, 1), REPEATS);
  /* Both batches have the same edges, so their times differ by their pairs alone. */
  const double pairs[2] = {(double)length * (double)(length + 1) / 2,
                           (double)count * SHORT * (SHORT + 1) / 2};
  const double times[2] = {large.attention[0] + large.attention[1], small.attention[0] + small.attention[1]};
  const double per_pair = fmax(times[0] - times[1], times[0] / 2) / (pairs[0] - pairs[1]);
  c->edge_pairs = fmax((times[1] / per_pair - pairs[1]) / (2.0 * (double)length), 0);
  const double work = (pairs[0] + 2 * c->edge_pairs * (double)length) * op->heads;
  c->forward_tflops = 2e-12 * work * (op->head_dim + op->value_dim) / large.attention[DCP_FORWARD];
  c->backward_tflops = 2e-12 * work * (3 * op->head_dim + 2 * op->value_dim) / large.attention[DCP_BACKWARD];
  c->tile_seconds =
      fmax((tokens.attention[0] + tokens.attention[1]) / TOKENS - per_pair * (1 + 2 * c->edge_pairs), 0) / 2;
  c->launch_seconds = single.reduce / 3;
  /* The model itself counts the reductions' bytes, if all else is free. */
  dcp_cluster bytes_only = {sizeof bytes_only, 1, 0, NULL, 1e9, 1e9, 1, 1, 1};
  c->memory_gbs = predict(op, &bytes_only, length) / large.reduce;
}

/* Polls as seldom as the kernels do. Returns the seconds spent in between. */
static double poll_until_done(const dcp_transport *t) {
  const double pause = 0.0015;
  double paused = 0;
  dcp_error error;
  for (int32_t done = !t->progress; !done;) {
    const double start = seconds_now();
    while (seconds_now() < start + pause) continue;
    paused += seconds_now() - start;
    require(t->progress(t->self, &done, &error), &error);
  }
  return paused;
}

/* The median time for which two ranks exchange `bytes` each way; with `polled`, only what that takes from
 * their compute. The other ranks pass -1 for `peer`. */
static double time_exchange(const rank *r, int32_t peer, int64_t bytes, int turns, bool polled) {
  const dcp_transport *t = r->transport;
  const dcp_message both[2] = {{0, bytes, peer, 0}, {bytes, bytes, peer, 1}};
  double seconds[REPEATS];
  dcp_error error;
  const bool on_host = r->backend->transfer && !t->takes_device_memory;
  void *memory = on_host ? allocate(2, (size_t)bytes) : NULL;
  if (!on_host)
    require(r->backend->allocate(r->backend->self, peer < 0 ? 0 : 2 * bytes, &memory, &error), &error);
  require(t->reserve(t->self, 2, 2 * bytes, &error), &error);
  for (int i = 0; i < REPEATS; i++) {
    barrier(r);
    double start = seconds_now();
    for (int turn = 0; peer >= 0 && turn < turns; turn++) {
      require(t->launch(t->self, NULL, memory, both, 2, 0, &error), &error);
      if (polled) start += poll_until_done(t);
      require(t->wait(t->self, NULL, r->timeout, &error), &error);
      for (int32_t done = !t->takes_device_memory; !done;)
        require(t->progress(t->self, &done, &error), &error);
    }
    seconds[i] = (seconds_now() - start) / turns;
  }
  largest_of_all(r, seconds, REPEATS);
  if (on_host)
    free(memory);
  else
    r->backend->deallocate(r->backend->self, memory);
  return median(seconds, REPEATS);
}

static int32_t node_of(const dcp_cluster *c, int32_t device) {
  return c->nodes ? c->nodes[device] : c->devices_per_node ? device / c->devices_per_node : 0;
}

/* Inside a node, its first two devices talk. Between nodes, all devices of the first two talk in pairs, to
 * load the link that they share. Returns the number of pairs. */
static int32_t find_peer(const dcp_cluster *c, bool far, int32_t self, int32_t *peer) {
  int32_t pairs = 0, a = 0, b = 1;
  *peer = -1;
  if (!far) {
    for (; a < c->devices && (b >= c->devices || node_of(c, a) != node_of(c, b)); b++)
      if (b >= c->devices) b = ++a;
    *peer = self == a ? b : self == b ? a : -1;
    return a < c->devices;
  }
  while (b < c->devices && node_of(c, b) == node_of(c, 0)) b++;
  for (const int32_t other = b < c->devices ? node_of(c, b) : 0; a < c->devices && b < c->devices; pairs++) {
    *peer = self == a ? b : self == b ? a : *peer;
    do a++;
    while (a < c->devices && node_of(c, a) != node_of(c, 0));
    do b++;
    while (b < c->devices && node_of(c, b) != other);
  }
  return pairs;
}

static bool measure_link(const rank *r, dcp_cluster *c, bool far, double *gbs, double *latency) {
  enum { SMALL = 64, TURNS = 20, MAX_BYTES = 1 << 26 };
  int32_t peer;
  const int32_t pairs = find_peer(c, far, r->index, &peer);
  if (pairs == 0) return false;
  *latency = time_exchange(r, peer, SMALL, TURNS, false);
  int64_t bytes = 1 << 16;
  double seconds;
  while ((seconds = time_exchange(r, peer, bytes, 2, false)) < PROBE_SECONDS / 2 && bytes < MAX_BYTES)
    bytes *= 4;
  *gbs = 1e-9 * (double)bytes * pairs / fmax(seconds - *latency, seconds / 2);
  /* What a transfer takes from a GPU's compute does not show on the host. */
  if (!r->backend->transfer) c->overlap_share = fmin(time_exchange(r, peer, bytes, 1, true) / seconds, 1);
  return true;
}

measured_links measure_links(const rank *r, dcp_cluster *c) {
  const bool near = measure_link(r, c, false, &c->intra_node_gbs, &c->intra_node_latency);
  const bool far = measure_link(r, c, true, &c->inter_node_gbs, &c->inter_node_latency);
  /* A kind of link that the job lacks gets the rates of the other, or else those of memory. */
  if (!near)
    c->intra_node_gbs = far ? c->inter_node_gbs : c->memory_gbs / 2,
    c->intra_node_latency = far ? c->inter_node_latency : c->launch_seconds;
  if (!far) c->inter_node_gbs = c->intra_node_gbs, c->inter_node_latency = c->intra_node_latency;
  return (measured_links){near, far};
}
