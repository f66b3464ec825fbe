#include "planner/cost/network.h"

#include <math.h>
#include <string.h>

dcp_status dcp_network_init(dcp_network *n, const dcp_problem *problem, dcp_arena *arena) {
  n->problem = problem;
  DCP_TRY(DCP_NEW(arena, n->links, dcp_link_count(problem)));
  DCP_TRY(DCP_NEW(arena, n->launched, problem->devices));
  return DCP_NEW(arena, n->landed, problem->devices);
}

void dcp_network_reset(dcp_network *n) {
  memset(n->links, 0, (size_t)dcp_link_count(n->problem) * sizeof *n->links);
}

static void load_links(dcp_network *n, const dcp_flows *flows) {
  const dcp_problem *p = n->problem;
  DCP_EACH (f, *flows) {
    const bool far = dcp_between_nodes(&p->topology, f->ends[0], f->ends[1]);
    const double start = dcp_fmax(n->launched[f->ends[0]], n->launched[f->ends[1]]);
    for (int way = 0; way < 2; way++) {
      const dcp_path path = dcp_path_of(p, f->ends[way], far);
      for (int i = 0; i < path.count; i++) {
        dcp_link_state *link = &n->links[path.links[i]][way];
        link->busy += f->bytes * path.byte_seconds[i];
        link->first_start = dcp_fmin(link->first_start, start);
      }
    }
  }
}

void dcp_network_run(dcp_network *n, const dcp_flows *flows) {
  const dcp_problem *p = n->problem;
  dcp_link_state *const first = n->links[0], *const end = first + 2 * (int64_t)dcp_link_count(p);
  for (int32_t d = 0; d < p->devices; d++) n->landed[d] = -1;
  if (flows->count == 0) return;
  for (dcp_link_state *link = first; link < end; link++) *link = (dcp_link_state){0, INFINITY, link->free_at};
  load_links(n, flows);
  for (dcp_link_state *link = first; link < end; link++)
    if (link->busy > 0) link->free_at = dcp_fmax(link->free_at, link->first_start) + link->busy;
  DCP_EACH (f, *flows) {
    const bool far = dcp_between_nodes(&p->topology, f->ends[0], f->ends[1]);
    double done =
        dcp_fmax(n->launched[f->ends[0]], n->launched[f->ends[1]]) + f->bytes * dcp_byte_seconds(p, far, 1);
    for (int way = 0; way < 2; way++) {
      const dcp_path path = dcp_path_of(p, f->ends[way], far);
      for (int i = 0; i < path.count; i++) done = dcp_fmax(done, n->links[path.links[i]][way].free_at);
    }
    for (int way = 0; way < 2; way++)
      n->landed[f->ends[way]] = dcp_fmax(n->landed[f->ends[way]], done + dcp_latency(p, far));
  }
}

double dcp_network_busy(const dcp_network *n, int32_t device) {
  const int32_t links[] = {device, dcp_node_link(n->problem, device), dcp_nic_link(n->problem, device)};
  double busy = 0;
  for (int i = 0; i < DCP_COUNT(links); i++)
    busy = dcp_fmax(busy, dcp_fmax(n->links[links[i]][DCP_OUT].busy, n->links[links[i]][DCP_IN].busy));
  return busy;
}
