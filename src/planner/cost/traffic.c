#include "planner/cost/traffic.h"

#include <assert.h>

dcp_status dcp_check_size(double transfers, int64_t devices, int64_t rounds, dcp_error *error) {
  if (transfers > (double)DCP_MAX_TRANSFERS || 2 * devices * rounds > DCP_MAX_TRANSFERS)
    return DCP_FAIL(error, DCP_ERR_LIMIT,
                    "the plan would be past the limit of %" PRId64
                    " transfers; spread its longest sequence over fewer devices",
                    DCP_MAX_TRANSFERS);
  return DCP_OK;
}

/* A reader has a transfer at least for each span that it reads from. */
dcp_status dcp_check_reads(const dcp_schedule *s, dcp_error *error) {
  int64_t transfers = 0;
  if (s->readers.count * s->layout->spans.count <= DCP_MAX_TRANSFERS) return DCP_OK;
  DCP_EACH (o, s->operands)
    for (int32_t i = o->first_reader; i < o->first_reader + o->readers; i++) {
      const dcp_reader *reader = &s->readers.items[i];
      int64_t counted = -1; /* the last span */
      for (const dcp_read *r = s->reads.items + reader->first_read; r < dcp_reader_end(s, reader); r++) {
        if (counted >= 0 && r->end <= s->layout->spans.items[counted].end) continue;
        const int64_t first = dcp_max(dcp_layout_find(s->layout, o->sequence, r->start), counted + 1);
        counted = dcp_layout_find(s->layout, o->sequence, r->end - 1);
        transfers += counted + 1 - first;
      }
    }
  return dcp_check_size((double)transfers, 0, 0, error);
}

static void count_work(const dcp_schedule *s, const dcp_transfer *t, dcp_round_load *load) {
  const dcp_operand *o = &s->operands.items[t->operand];
  const dcp_read *first = dcp_reader_find(s, t->reader, t->start), *end = dcp_reader_end(s, t->reader);
  double pairs[2] = {0}, rows = 0, opposite = 0;
  for (const dcp_read *r = first; r < end && r->start < t->end; r++) {
    const double count = (double)(dcp_min(r->end, t->end) - dcp_max(r->start, t->start));
    for (int i = 0; i < 2; i++) pairs[i] += count * r->pairs_per_row[i];
    load->tiles += (float)(r == first ? r->tiles : r->new_tiles);
    rows += count;
    opposite = dcp_fmax(opposite, r->opposite_rows);
  }
  if (o->side == DCP_QUERIES) load->query_pairs += (float)pairs[1];
  for (int i = 0; i < 2 && o->side == DCP_KEYS; i++) load->key_pairs[i] += (float)pairs[i];
  load->rows[o->side] += (float)(rows * o->heads * (o->side == DCP_KEYS ? s->op.heads / s->op.kv_heads : 1));
  load->rows[!o->side] += (float)opposite;
}

static inline dcp_status add_flow(dcp_traffic *all, int pass, int32_t round, int32_t from, int32_t to,
                                  int64_t bytes) {
  int32_t *last = all->last_round[pass];
  last[from] = (int32_t)dcp_max(last[from], round);
  last[to] = (int32_t)dcp_max(last[to], round);
  all->bytes[pass] += bytes;
  const bool far = dcp_between_nodes(&all->schedule->topology, from, to);
  const dcp_flow flow = {{dcp_port(from, far), dcp_port(to, far)}, (float)bytes};
  all->inter_node_bytes[pass] += far ? bytes : 0;
  return DCP_PUSH(&all->arena, all->flows[pass][round], flow);
}

static dcp_status count_transfer(void *context, const dcp_transfer *t) {
  dcp_traffic *all = context;
  const int64_t devices = all->schedule->topology.devices;
  assert(t->device != t->owner && t->return_round + 1 < all->rounds);
  if (++all->transfers > DCP_MAX_TRANSFERS) return dcp_check_size((double)all->transfers, 0, 0, all->error);
  if (t->reader) count_work(all->schedule, t, &all->loads[t->first_use * devices + t->device]);
  if (t->operand != all->sized_operand || t->end - t->start != all->sized_rows)
    for (int pass = 0; pass < 2; pass++) all->sizes[pass] = dcp_bytes_of(all->schedule, t, pass);
  all->sized_operand = t->operand;
  all->sized_rows = t->end - t->start;
  for (int pass = 0; pass < 2; pass++) {
    const dcp_transfer_bytes bytes = all->sizes[pass];
    dcp_round_memory *memory = all->memory[pass];
    dcp_count_memory(t, bytes, devices, memory + t->source, memory + t->device, memory + t->destination);
    DCP_TRY(add_flow(all, pass, t->fetch_round, t->source, t->device, bytes.inputs));
    if (t->reader)
      all->last_round[pass][t->device] = (int32_t)dcp_max(all->last_round[pass][t->device], t->first_use);
    /* A ring's forward message is sent from where it was received. In backward, gradients join it. */
    if (!t->along_ring || pass == DCP_BACKWARD)
      all->loads[t->fetch_round * devices + t->source].packed[pass] += 2 * (float)bytes.inputs;
    if (bytes.results == 0) continue;
    DCP_TRY(add_flow(all, pass, t->return_round, t->device, t->destination, bytes.results));
    all->loads[t->return_round * devices + t->device].merged[pass] += (float)(bytes.sums + bytes.results);
    dcp_round_load *arrival = &all->loads[(t->return_round + 1) * devices + t->destination];
    arrival->merged[pass] += (float)bytes.results;
    if (t->destination == t->owner) arrival->accumulated[pass] += 2 * (float)bytes.sums;
  }
  return DCP_OK;
}

dcp_status dcp_traffic_count(dcp_traffic *all, const dcp_schedule *s, dcp_error *error) {
  const int64_t devices = s->topology.devices;
  *all = (dcp_traffic){.schedule = s, .rounds = dcp_schedule_rounds(s), .error = error};
  DCP_TRY(dcp_check_size(0, devices, all->rounds, error));
  DCP_TRY(DCP_NEW(&all->arena, all->loads, devices * all->rounds));
  for (int pass = 0; pass < 2; pass++) {
    DCP_TRY(DCP_NEW(&all->arena, all->memory[pass], devices * all->rounds));
    DCP_TRY(DCP_NEW(&all->arena, all->flows[pass], all->rounds));
    DCP_TRY(DCP_NEW(&all->arena, all->last_round[pass], devices));
  }
  return dcp_schedule_visit(s, DCP_ALL_DEVICES, count_transfer, all);
}
