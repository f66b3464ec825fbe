#include "planner/routing/channels.h"

#include "core/sort.h"
#include "planner/cost/traffic.h"

typedef DCP_LIST(dcp_keyed) ranges; /* the key is the start, and the index the end */

/* Requests those of the rows of `all` whose owners are in the readers' node, or those whose owners are not.
 */
static dcp_status request_rows(dcp_channels *c, dcp_request all, bool far) {
  const dcp_schedule *s = c->schedule;
  const dcp_span *span =
      s->layout->spans.items +
      dcp_layout_find(s->layout, s->operands.items[all.route.operand].sequence, all.route.start);
  for (int64_t row = all.route.start; row < all.route.end; row = span++->end) {
    if (dcp_between_nodes(&s->topology, span->device, all.route.gateway) != far) continue;
    dcp_request r = all;
    r.route.start = (int32_t)row;
    r.route.end = (int32_t)dcp_min(span->end, all.route.end);
    r.route.owner = span->device;
    DCP_TRY(DCP_PUSH(&c->arena, c->requests, r));
  }
  return DCP_OK;
}

/* `all` names the readers of one operand in one node. */
static dcp_status request_for_node(dcp_channels *c, dcp_request all, ranges *wanted) {
  const dcp_schedule *s = c->schedule;
  const bool of_queries = s->operands.items[all.route.operand].side == DCP_QUERIES;
  wanted->count = 0;
  for (int32_t i = all.route.first_reader; i < all.route.first_reader + all.route.readers; i++) {
    const dcp_reader *reader = &s->readers.items[i];
    const dcp_read *end = dcp_reader_end(s, reader);
    dcp_request own = {{all.route.operand, .gateway = reader->device, .first_reader = i, .readers = 1},
                       reader->device,
                       of_queries && reader->meets_borrowed};
    all.urgent |= own.urgent;
    for (const dcp_read *r = s->reads.items + reader->first_read; r < end; r++) {
      own.route.start = r->start;
      while (r + 1 < end && r[1].start == r->end) r++;
      own.route.end = r->end;
      c->links[reader->device].received += (r->end - own.route.start) * dcp_row_bytes(c, all.route.operand);
      DCP_TRY(request_rows(c, own, false));
      if (c->problem->nodes > 1)
        DCP_TRY(DCP_PUSH(&c->arena, *wanted, (dcp_keyed){(uint64_t)own.route.start, r->end}));
    }
  }
  DCP_TRY(dcp_sort(wanted->items, wanted->count));
  for (int64_t i = 0; i < wanted->count;) {
    all.route.start = all.route.end = (int32_t)wanted->items[i].key;
    for (; i < wanted->count && (int64_t)wanted->items[i].key <= all.route.end; i++)
      all.route.end = (int32_t)dcp_max(all.route.end, wanted->items[i].index);
    DCP_TRY(request_rows(c, all, true));
  }
  return DCP_OK;
}

static dcp_status list_requests(dcp_channels *c, bool relays, dcp_error *error) {
  const dcp_schedule *s = c->schedule;
  const dcp_reader *readers = s->readers.items;
  ranges wanted = {0};
  for (int32_t o = 0; o < s->operands.count; o++) {
    const dcp_operand *operand = &s->operands.items[o];
    for (int32_t first = operand->first_reader, end = first; first < operand->first_reader + operand->readers;
         first = end) {
      const int32_t device = readers[first].device;
      while (end < operand->first_reader + operand->readers && (relays || end == first) &&
             !dcp_between_nodes(&s->topology, readers[end].device, device))
        end++;
      const dcp_route route = {o, .gateway = device, .first_reader = first, .readers = end - first};
      DCP_TRY(request_for_node(c, (dcp_request){route, dcp_node_link(c->problem, device)}, &wanted));
      DCP_TRY(dcp_check_size((double)c->requests.count, 0, 0, error));
    }
  }
  return DCP_OK;
}

static uint64_t channel_order(const void *item) {
  const dcp_request *r = item;
  return (uint64_t)r->to << 15 | (uint64_t)r->route.owner << 1 | r->urgent;
}

static uint64_t channel_size(const void *item) { return dcp_falling_key(((const dcp_channel *)item)->bytes); }

static dcp_status list_channels(dcp_channels *c) {
  DCP_TRY(dcp_sort_by(c->requests.items, c->requests.count, sizeof(dcp_request), channel_order));
  DCP_EACH (r, c->requests) {
    if (r == c->requests.items || channel_order(r) != channel_order(r - 1))
      DCP_TRY(DCP_PUSH(&c->arena, c->by_size, (dcp_channel){.requests = r}));
    dcp_channel *channel = &c->by_size.items[c->by_size.count - 1];
    channel->count++;
    channel->bytes += (r->route.end - r->route.start) * dcp_row_bytes(c, r->route.operand);
  }
  return dcp_sort_by(c->by_size.items, c->by_size.count, sizeof(dcp_channel), channel_size);
}

static void count_moved(const dcp_channels *c, const dcp_route *route, dcp_link_total *from,
                        dcp_link_total *to) {
  const dcp_operand *o = &c->schedule->operands.items[route->operand];
  const double rows = (double)(route->end - route->start) * o->heads;
  for (int pass = 0; pass < 2; pass++) {
    const double fetched = rows * c->problem->fetch_bytes[pass][o->side];
    const double returned = rows * c->problem->return_bytes[pass][o->side];
    from->moved[pass][DCP_OUT] += fetched;
    to->moved[pass][DCP_IN] += fetched;
    to->moved[pass][DCP_OUT] += returned;
    from->moved[pass][DCP_IN] += returned;
  }
}

static void total_links(dcp_channels *c) {
  const dcp_problem *p = c->problem;
  DCP_EACH (channel, c->by_size) {
    const dcp_request *r = channel->requests;
    const bool far = r->to >= p->devices;
    dcp_link_total *from = &c->links[far ? dcp_node_link(p, r->route.owner) : r->route.owner];
    for (int64_t i = 0; i < channel->count; i++) count_moved(c, &r[i].route, from, &c->links[r->to]);
    from->sent += channel->bytes;
    c->links[r->to].received += far ? channel->bytes : 0;
    c->links[r->to].urgent += r->urgent ? channel->bytes : 0;
  }
  for (int32_t i = 0; i < p->devices + p->nodes; i++) {
    const bool far = i >= p->devices;
    const double byte_seconds = dcp_link_byte_seconds(p, i);
    if (!far) c->max_borrowed = dcp_fmax(c->max_borrowed, c->links[i].received);
    if (far || p->nodes < p->devices)
      c->link_seconds =
          dcp_fmax(c->link_seconds, byte_seconds * dcp_fmax(c->links[i].sent, c->links[i].received));
  }
}

dcp_status dcp_channels_find(dcp_channels *c, const dcp_problem *problem, const dcp_schedule *schedule,
                             bool relays, dcp_error *error) {
  *c = (dcp_channels){.problem = problem, .schedule = schedule};
  DCP_TRY(DCP_NEW(&c->arena, c->links, problem->devices + problem->nodes));
  DCP_TRY(list_requests(c, relays, error));
  DCP_TRY(list_channels(c));
  total_links(c);
  return DCP_OK;
}
