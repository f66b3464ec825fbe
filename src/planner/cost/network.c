#include "planner/cost/network.h"

#include <math.h>
#include <string.h>

dcp_status dcp_network_init(dcp_network *n, const dcp_problem *problem, dcp_arena *arena) {
  n->problem = problem;
  DCP_TRY(DCP_NEW(arena, n->ports, 2 * (int64_t)problem->devices));
  DCP_TRY(DCP_NEW(arena, n->node_links, problem->nodes));
  DCP_TRY(DCP_NEW(arena, n->launched, problem->devices));
  return DCP_NEW(arena, n->landed, problem->devices);
}

void dcp_network_reset(dcp_network *n) {
  memset(n->ports, 0, 2 * (size_t)n->problem->devices * sizeof *n->ports);
  memset(n->node_links, 0, (size_t)n->problem->nodes * sizeof *n->node_links);
}

static double start_of(const dcp_network *n, const dcp_flow *f) {
  return dcp_fmax(n->launched[f->ports[DCP_OUT] / 2], n->launched[f->ports[DCP_IN] / 2]);
}

static void begin_round(dcp_link_state (*links)[2], int64_t count) {
  for (int64_t i = 0; i < count; i++)
    for (int way = 0; way < 2; way++) links[i][way] = (dcp_link_state){0, INFINITY, links[i][way].free_at};
}

/* Turns the bytes that wait on a link into its time. */
static void drain(dcp_link_state *link, double byte_seconds) {
  link->busy *= byte_seconds;
  link->free_at = link->busy > 0 ? dcp_fmax(link->free_at, link->first_start) + link->busy : link->free_at;
}

/* What passes a device's outer port passes its node's link too. */
static void drain_links(dcp_network *n) {
  const dcp_problem *p = n->problem;
  for (int32_t d = 0; d < p->devices; d++)
    for (int way = 0; way < 2; way++) {
      dcp_link_state *nic = &n->ports[dcp_port(d, true)][way],
                     *node = &n->node_links[p->topology.node_of[d]][way];
      node->busy += nic->busy;
      node->first_start = dcp_fmin(node->first_start, nic->first_start);
      drain(nic, dcp_byte_seconds(p, true, 1));
      drain(&n->ports[dcp_port(d, false)][way], p->intra_byte_seconds);
    }
  for (int32_t node = 0; node < p->nodes; node++)
    for (int way = 0; way < 2; way++) drain(&n->node_links[node][way], p->node_byte_seconds);
  for (int32_t d = 0; d < p->devices; d++)
    for (int way = 0; way < 2; way++) {
      dcp_link_state *inner = &n->ports[dcp_port(d, false)][way], *nic = &n->ports[dcp_port(d, true)][way];
      inner->done = inner->free_at;
      nic->done = dcp_fmax(nic->free_at, n->node_links[p->topology.node_of[d]][way].free_at);
    }
}

void dcp_network_run(dcp_network *n, const dcp_flows *flows) {
  const dcp_problem *p = n->problem;
  const double byte_seconds[2] = {p->intra_byte_seconds, dcp_byte_seconds(p, true, 1)};
  const double latency[2] = {dcp_latency(p, false), dcp_latency(p, true)};
  for (int32_t d = 0; d < p->devices; d++) n->landed[d] = -1;
  if (flows->count == 0) return;
  begin_round(n->ports, 2 * (int64_t)p->devices);
  begin_round(n->node_links, p->nodes);
  DCP_EACH (f, *flows) {
    const double start = start_of(n, f);
    for (int way = 0; way < 2; way++) {
      dcp_link_state *port = &n->ports[f->ports[way]][way];
      port->busy += f->bytes;
      port->first_start = dcp_fmin(port->first_start, start);
    }
  }
  drain_links(n);
  DCP_EACH (f, *flows) {
    const int far = f->ports[DCP_OUT] % 2;
    const double queued =
        dcp_fmax(n->ports[f->ports[DCP_OUT]][DCP_OUT].done, n->ports[f->ports[DCP_IN]][DCP_IN].done);
    const double landed = dcp_fmax(start_of(n, f) + f->bytes * byte_seconds[far], queued) + latency[far];
    for (int way = 0; way < 2; way++)
      n->landed[f->ports[way] / 2] = dcp_fmax(n->landed[f->ports[way] / 2], landed);
  }
}

double dcp_network_busy(const dcp_network *n, int32_t device) {
  const dcp_link_state *links[] = {n->ports[dcp_port(device, false)], n->ports[dcp_port(device, true)],
                                   n->node_links[n->problem->topology.node_of[device]]};
  double busy = 0;
  for (int i = 0; i < DCP_COUNT(links); i++)
    busy = dcp_fmax(busy, dcp_fmax(links[i][DCP_OUT].busy, links[i][DCP_IN].busy));
  return busy;
}
