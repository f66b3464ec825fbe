#include "planner/schedule/streams.h"

#include "core/sort.h"

static uint64_t need_order(const void *item) {
  const dcp_need *n = item;
  return (uint64_t)n->home << 40 | (uint64_t)n->rank << 26 | (uint64_t)n->start;
}

static uint64_t demand_start(const void *item) { return (uint64_t)((const dcp_demand *)item)->rows.start; }

static uint64_t stream_order(const void *item) {
  const dcp_demand *d = item;
  return (uint64_t)d->to << 17 | (uint64_t)d->from << 1 | d->rows.urgent;
}

/* Widens `a` by `b`, which starts no earlier, if they touch. */
static bool join(dcp_need *a, const dcp_need *b) {
  if (b->start > a->end) return false;
  a->end = (int32_t)dcp_max(a->end, b->end);
  a->urgent |= b->urgent;
  a->seconds += b->seconds;
  return true;
}

static dcp_status list_needs(dcp_schedule *s, dcp_streams *st) {
  const dcp_problem *p = s->problem;
  int32_t *rank_of;
  double(*busy)[2];
  DCP_TRY(DCP_NEW(&s->arena, rank_of, p->devices));
  DCP_TRY(DCP_NEW(&s->arena, busy, p->devices));
  for (int32_t i = 0; i < p->devices; i++) rank_of[p->by_node[i]] = i;
  DCP_EACH (c, s->cells) {
    const dcp_tile *t = &c->tile;
    const bool queries = s->holdings.items[t->queries].device != c->device;
    const bool keys = s->holdings.items[t->keys].device != c->device;
    dcp_need need = {t->queries, t->q0, t->q1, c->device, rank_of[c->device], keys, 0};
    for (int pass = 0; pass < 2; pass++) {
      const double seconds = dcp_cell_seconds(s, pass, c);
      need.seconds += seconds;
      busy[c->device][pass] += seconds;
      st->compute_seconds[pass] = dcp_fmax(st->compute_seconds[pass], busy[c->device][pass]);
    }
    if (queries) DCP_TRY(DCP_PUSH(&s->arena, st->needs, need));
    need = (dcp_need){t->keys, t->k0, t->k1, need.device, need.rank, false, need.seconds};
    if (keys) DCP_TRY(DCP_PUSH(&s->arena, st->needs, need));
  }
  DCP_TRY(dcp_sort_by(st->needs.items, st->needs.count, sizeof(dcp_need), need_order));
  int64_t kept = 0;
  DCP_EACH (n, st->needs) {
    dcp_need *last = &st->needs.items[dcp_max(kept - 1, 0)];
    if (kept == 0 || last->home != n->home || last->device != n->device || !join(last, n))
      st->needs.items[kept++] = *n;
  }
  st->needs.count = kept;
  return DCP_OK;
}

/* Adds the union of needs [first, end), which are of one home and one receiving link. */
static dcp_status add_demands(dcp_schedule *s, dcp_streams *st, int64_t first, int64_t end, int32_t from,
                              int32_t to) {
  int64_t kept = st->demands.count;
  const int64_t begin = kept;
  for (int64_t i = first; i < end; i++)
    DCP_TRY(DCP_PUSH(&s->arena, st->demands,
                     (dcp_demand){st->needs.items[i], from, to, (int32_t)first, (int32_t)(end - first)}));
  dcp_demand *demands = st->demands.items;
  DCP_TRY(dcp_sort_by(demands + begin, end - first, sizeof *demands, demand_start));
  for (int64_t i = begin; i < st->demands.count; i++)
    if (kept == begin || !join(&demands[kept - 1].rows, &demands[i].rows)) demands[kept++] = demands[i];
  st->demands.count = kept;
  return DCP_OK;
}

/* The link of `device` over which it talks to `other`. */
static int32_t link_to(const dcp_problem *p, int32_t device, int32_t other) {
  return dcp_link_of(p, device, p->node_of[device] != p->node_of[other]);
}

static void count_rows(const dcp_schedule *s, const dcp_need *rows, dcp_link_load *link, bool receives) {
  const dcp_holding *h = &s->holdings.items[rows->home];
  const double count = (double)(rows->end - rows->start) * h->heads;
  for (int pass = 0; pass < 2; pass++) {
    link->bytes[pass][receives] += count * s->problem->fetch_bytes[pass][h->side];
    link->bytes[pass][!receives] += count * s->problem->return_bytes[pass][h->side];
  }
  const double fetched = receives ? count * s->problem->fetch_bytes[DCP_BACKWARD][h->side] : 0;
  link->fetched += fetched;
  link->urgent += rows->urgent ? fetched : 0;
}

static dcp_status weigh_links(dcp_schedule *s, dcp_streams *st) {
  const dcp_problem *p = s->problem;
  DCP_TRY(DCP_NEW(&s->arena, st->links, p->devices + p->nodes));
  DCP_EACH (n, st->needs) count_rows(s, n, &st->links[n->device], true);
  DCP_EACH (d, st->demands) {
    count_rows(s, &d->rows, &st->links[d->from], false);
    if (d->to >= p->devices) count_rows(s, &d->rows, &st->links[d->to], true);
  }
  for (int32_t i = 0; i < p->devices + p->nodes; i++) {
    const dcp_link_load *link = &st->links[i];
    if (i < p->devices) st->most_fetched = dcp_fmax(st->most_fetched, link->fetched);
    for (int pass = 0; pass < 2; pass++) {
      const double bytes = dcp_fmax(link->bytes[pass][0], link->bytes[pass][1]);
      if (i >= p->devices || p->nodes < p->devices)
        st->link_seconds[pass] =
            dcp_fmax(st->link_seconds[pass], dcp_link_seconds(&p->cluster, i >= p->devices, bytes));
    }
  }
  return DCP_OK;
}

static uint64_t stream_size(const void *item) { return dcp_falling_key(((const dcp_stream *)item)->bytes); }

static dcp_status list_streams(dcp_schedule *s, dcp_streams *st) {
  DCP_EACH (d, st->demands) {
    if (d == st->demands.items || stream_order(d) != stream_order(d - 1))
      DCP_TRY(DCP_PUSH(&s->arena, st->by_size, (dcp_stream){.demands = d}));
    dcp_stream *stream = &st->by_size.items[st->by_size.count - 1];
    stream->count++;
    stream->bytes += (d->rows.end - d->rows.start) * dcp_row_bytes(s, d->rows.home);
    stream->seconds += d->rows.seconds;
  }
  return dcp_sort_by(st->by_size.items, st->by_size.count, sizeof(dcp_stream), stream_size);
}

dcp_status dcp_streams_find(dcp_schedule *s, dcp_streams *st) {
  const dcp_problem *p = s->problem;
  *st = (dcp_streams){0};
  DCP_TRY(list_needs(s, st));
  const dcp_need *needs = st->needs.items;
  for (int64_t first = 0, end = 0; first < st->needs.count; first = end) {
    const int32_t owner = s->holdings.items[needs[first].home].device,
                  to = link_to(p, needs[first].device, owner);
    while (end < st->needs.count && needs[end].home == needs[first].home &&
           link_to(p, needs[end].device, owner) == to)
      end++;
    DCP_TRY(add_demands(s, st, first, end, link_to(p, owner, needs[first].device), to));
  }
  DCP_TRY(dcp_sort_by(st->demands.items, st->demands.count, sizeof(dcp_demand), stream_order));
  DCP_TRY(list_streams(s, st));
  return weigh_links(s, st);
}
