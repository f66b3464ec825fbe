/* The cost model once more, on the instructions of all devices. It gives each instruction's time, for reports
 * and for plans saved in format 1, and the tests hold price.c against it. Messages queue one behind another.
 */
#include "core/heap.h"
#include "planner/cost/links.h"

typedef struct device_state {
  const dcp_program *program;
  const dcp_instruction *launch; /* the one in flight */
  int64_t next, unmatched;
  double now, launched, landed, round_start;
  double paid[3][2]; /* the busy seconds of its three links, each way, at its last wait */
  bool *matched;     /* by message */
  bool blocked;
  dcp_interval *timeline; /* by instruction */
} device_state;

typedef struct link_state {
  double free_at, busy;
} link_state;

typedef struct simulator {
  dcp_arena arena;
  const dcp_problem *problem;
  int pass;
  device_state *devices;
  link_state (*links)[2]; /* by link and way */
  dcp_heap ready;         /* devices at a launch, the earliest first */
} simulator;

static double array_bytes(const dcp_fields *fields, const dcp_ref *refs, int64_t rows, int32_t heads) {
  int64_t bytes = 0;
  for (int f = 0; f < fields->count; f++) bytes += fields->items[f].width * dcp_dtype_bytes(refs[f].dtype);
  return (double)(bytes * rows * heads);
}

static double reduction_bytes(const simulator *s, const dcp_program *p, const dcp_reduction *r) {
  const dcp_operator *op = &s->problem->op;
  if (r->kind == DCP_REDUCE_SINKS) return 0;
  if (r->kind == DCP_REDUCE_DELTA)
    return 2.0 * r->rows * r->heads * op->value_dim * (double)dcp_dtype_bytes(op->dtype);
  const dcp_fields fields = dcp_outputs(op, s->pass, r->kind == DCP_REDUCE_DKV);
  double bytes = array_bytes(&fields, r->out, r->rows, r->heads);
  for (int32_t i = r->first_part; i < r->first_part + r->parts; i++)
    bytes += array_bytes(&fields, p->parts[i].in, p->parts[i].rows, r->heads);
  return bytes;
}

/* A row costs its edge once in an instruction, however many tiles touch it. */
static double attention_seconds(const simulator *s, const dcp_program *p, const dcp_instruction *in) {
  const dcp_problem *problem = s->problem;
  const int32_t group = problem->op.heads / problem->op.kv_heads;
  double pairs = 0, band_rows = 0, in_tiles[2] = {0}, in_blocks[2] = {0};
  for (int32_t i = in->first; i < in->first + in->count; i++) {
    const dcp_slice slice = dcp_tile_slice(&p->tiles[i]);
    const double heads = p->blocks[p->tiles[i].queries].heads;
    band_rows += heads * (double)dcp_slice_band_rows(&slice);
    pairs += heads * (double)dcp_slice_pairs(&slice);
    in_tiles[DCP_QUERIES] += heads * (double)(slice.q1 - slice.q0);
    in_tiles[DCP_KEYS] += heads * (double)(slice.k1 - slice.k0);
  }
  for (int32_t i = 0; i < in->query_blocks + in->key_blocks; i++) {
    const dcp_block *block = &p->blocks[in->first_block + i];
    const int side = i >= in->query_blocks;
    in_blocks[side] += (double)block->rows * block->heads * (side == DCP_KEYS ? group : 1);
  }
  const dcp_work work = {pairs,
                         in->count,
                         {dcp_fmin(in_tiles[0], in_blocks[0]), dcp_fmin(in_tiles[1], in_blocks[1])},
                         band_rows};
  return dcp_attention_seconds(problem, s->pass, &work);
}

static double instruction_seconds(const simulator *s, const dcp_program *p, const dcp_instruction *in) {
  const dcp_cluster *c = &s->problem->cluster;
  if (in->opcode == DCP_OP_ATTENTION) return attention_seconds(s, p, in);
  double bytes = 0;
  for (int32_t i = in->first; i < in->first + in->count; i++)
    bytes += in->opcode == DCP_OP_REDUCE
                 ? reduction_bytes(s, p, &p->reductions[i])
                 : 2.0 * p->copies[i].rows * p->copies[i].heads * (double)p->copies[i].width_bytes;
  return c->launch_seconds + bytes / (1e9 * c->memory_gbs);
}

/* For how long the busiest of a device's links has worked since the last call. */
static double take_link_seconds(simulator *s, int32_t device) {
  const int32_t links[] = {device, dcp_node_link(s->problem, device), dcp_nic_link(s->problem, device)};
  double seconds = 0;
  for (int i = 0; i < DCP_COUNT(links); i++)
    for (int way = 0; way < 2; way++) {
      const double busy = s->links[links[i]][way].busy;
      seconds = dcp_fmax(seconds, busy - s->devices[device].paid[i][way]);
      s->devices[device].paid[i][way] = busy;
    }
  return seconds;
}

static void record(const device_state *d, const dcp_instruction *in, double begin, double end) {
  d->timeline[in - d->program->instructions] = (dcp_interval){begin, end};
}

/* Runs a device up to its next launch, to a wait that cannot end yet, or to its end. */
static void advance(simulator *s, int32_t device) {
  device_state *d = &s->devices[device];
  for (; d->next < d->program->instruction_count; d->next++) {
    const dcp_instruction *in = &d->program->instructions[d->next];
    const double begin = d->now;
    if (in->opcode == DCP_OP_LAUNCH) {
      dcp_heap_set(&s->ready, device, -d->now);
      return;
    }
    if (in->opcode != DCP_OP_WAIT) {
      d->now += instruction_seconds(s, d->program, in);
      record(d, in, begin, d->now);
      continue;
    }
    d->blocked = d->unmatched > 0;
    if (d->blocked) return;
    const double hidden = dcp_fmin(d->now - d->launched, take_link_seconds(s, device));
    d->now = dcp_fmax(d->now, d->landed) + s->problem->cluster.overlap_share * hidden;
    d->round_start = d->now = dcp_fmax(d->now, d->round_start + s->problem->cluster.round_seconds);
    record(d, d->launch, d->launched - s->problem->cluster.launch_seconds, d->landed);
    record(d, in, begin, d->now);
    d->launch = NULL;
  }
}

static void transmit(simulator *s, int32_t from, int32_t to, int64_t bytes) {
  const dcp_problem *p = s->problem;
  device_state *ends[2] = {&s->devices[from], &s->devices[to]};
  const bool far = p->topology.node_of[from] != p->topology.node_of[to];
  const double start = dcp_fmax(ends[0]->launched, ends[1]->launched);
  double end = start;
  for (int way = 0; way < 2; way++) {
    const dcp_path path = dcp_path_of(p, way ? to : from, far);
    for (int i = 0; i < path.count; i++) {
      link_state *link = &s->links[path.links[i]][way];
      const double seconds = (double)bytes * path.byte_seconds[i];
      link->free_at = dcp_fmax(link->free_at, start) + seconds;
      link->busy += seconds;
      end = dcp_fmax(end, link->free_at);
    }
  }
  for (int way = 0; way < 2; way++) {
    ends[way]->landed = dcp_fmax(ends[way]->landed, end + dcp_latency(p, far));
    ends[way]->unmatched--;
  }
}

static void launch(simulator *s, int32_t device) {
  device_state *d = &s->devices[device];
  d->launch = &d->program->instructions[d->next++];
  d->launched = d->landed = d->now += s->problem->cluster.launch_seconds;
  d->unmatched = d->launch->count;
  for (int32_t i = d->launch->first; i < d->launch->first + d->launch->count; i++) {
    const dcp_message *m = &d->program->messages[i];
    device_state *peer = &s->devices[m->peer];
    const int64_t other = peer->launch ? dcp_find_counterpart(peer->program, peer->launch, device, m) : -1;
    if (other < 0 || peer->matched[other]) continue;
    d->matched[i] = peer->matched[other] = true;
    transmit(s, m->is_send ? device : m->peer, m->is_send ? m->peer : device, m->bytes);
    if (peer->blocked && peer->unmatched == 0) advance(s, m->peer);
  }
  advance(s, device);
}

static dcp_status run(simulator *s, const dcp_plan *plan, dcp_interval *timeline) {
  const int32_t devices = s->problem->devices;
  DCP_TRY(DCP_NEW(&s->arena, s->devices, devices));
  DCP_TRY(DCP_NEW(&s->arena, s->links, dcp_link_count(s->problem)));
  DCP_TRY(dcp_heap_init(&s->ready, &s->arena, devices));
  for (int32_t d = 0; d < devices; d++) {
    s->devices[d].program = dcp_program_of(plan, d, s->pass);
    DCP_TRY(DCP_NEW(&s->arena, s->devices[d].matched, s->devices[d].program->message_count));
    s->devices[d].timeline = timeline;
    timeline += s->devices[d].program->instruction_count;
    advance(s, d);
  }
  while (s->ready.count > 0) launch(s, dcp_heap_pop(&s->ready));
  return DCP_OK;
}

dcp_status dcp_plan_timeline(const dcp_plan *plan, const dcp_cluster *cluster, dcp_pass pass,
                             dcp_interval *intervals, dcp_error *error) {
  if (!plan || !intervals || (pass != DCP_FORWARD && pass != DCP_BACKWARD))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan or the intervals are NULL, or there is no such pass");
  dcp_cluster rates;
  dcp_problem problem;
  DCP_TRY(dcp_cluster_import(cluster, &rates, error));
  DCP_TRY(dcp_plan_lower_all(plan, error));
  rates.devices = plan->info.devices;
  rates.nodes = dcp_plan_nodes(plan);
  simulator s = {.problem = &problem, .pass = (int)pass};
  dcp_status status = dcp_problem_init(&problem, plan->batch, &plan->op, &rates, NULL, error);
  if (status == DCP_OK) status = run(&s, plan, intervals);
  dcp_arena_clear(&s.arena);
  dcp_arena_clear(&problem.arena);
  return dcp_finish(status, error);
}
