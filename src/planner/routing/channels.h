/* What must travel for a placement. A channel is all that one device sends to one device of its own node, or
 * to one other node. */
#ifndef DCP_PLANNER_ROUTING_CHANNELS_H
#define DCP_PLANNER_ROUTING_CHANNELS_H

#include "planner/cost/links.h"

/* A route that is not yet cut or timed. To another node, it has no gateway yet either. */
typedef struct dcp_request {
  dcp_route route;
  int32_t to;  /* the receiving link */
  bool urgent; /* queries that meet borrowed keys: all of those wait for them */
} dcp_request;

/* A run of requests with equal `to`, owner and `urgent`. */
typedef struct dcp_channel {
  const dcp_request *requests;
  int64_t count;
  double bytes; /* fetched in the backward pass, as are all bytes here */
} dcp_channel;

typedef struct dcp_link_total {
  double sent, received, urgent; /* the last is part of `received` */
  double moved[2][2];            /* by pass and way: fetches and results */
} dcp_link_total;

typedef struct dcp_channels {
  dcp_arena arena;
  const dcp_problem *problem;
  const dcp_schedule *schedule;
  DCP_LIST(dcp_request) requests;
  DCP_LIST(dcp_channel) by_size; /* the largest first */
  dcp_link_total *links;         /* [devices + nodes] */
  double link_seconds;           /* of the busiest link, to fetch */
  double max_borrowed;           /* bytes that one device reads */
} dcp_channels;

/* Without `relays`, each reader in another node has requests of its own. Clear `channels->arena` afterwards,
 * also if this fails. */
dcp_status dcp_channels_find(dcp_channels *channels, const dcp_problem *problem, const dcp_schedule *schedule,
                             bool relays, dcp_error *error);

/* Of the link inside a node or between nodes, if it spreads its bytes over the node's NICs. */
static inline double dcp_link_byte_seconds(const dcp_problem *p, int32_t link) {
  const bool far = link >= p->devices;
  return dcp_byte_seconds(p, far, far ? dcp_node_size(&p->topology, link - p->devices) : 1);
}

static inline double dcp_row_bytes(const dcp_channels *c, int32_t operand) {
  const dcp_operand *o = &c->schedule->operands.items[operand];
  return c->problem->fetch_bytes[DCP_BACKWARD][o->side] * o->heads;
}

#endif
