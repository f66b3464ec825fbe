/* What must travel for a placement, gathered into streams from one device or node to another. */
#ifndef DCP_PLANNER_SCHEDULE_STREAMS_H
#define DCP_PLANNER_SCHEDULE_STREAMS_H

#include "planner/schedule/schedule.h"

/* Rows of a home that a device reads. */
typedef struct dcp_need {
  int32_t home, start, end;
  int32_t device, rank; /* the rank is its place in the problem's by_node */
  bool urgent;          /* queries that meet borrowed keys: all of those wait for them */
  double seconds;       /* of the cells that read it, over both passes */
} dcp_need;

/* Rows that cross a link once, for some needs. */
typedef struct dcp_demand {
  dcp_need rows; /* `device` and `rank` are of no meaning */
  int32_t from, to;
  int32_t first_need, needs; /* all that the receiving end has of this home */
} dcp_demand;

/* A run of demands with equal `to`, `from` and `urgent`. */
typedef struct dcp_stream {
  const dcp_demand *demands;
  int64_t count;
  double bytes, seconds; /* bytes of the backward pass */
} dcp_stream;

typedef struct dcp_link_load {
  double bytes[2][2];     /* by pass; sent and received */
  double fetched, urgent; /* bytes of the backward pass that come in, and the urgent part of them */
} dcp_link_load;

typedef struct dcp_streams {
  DCP_LIST(dcp_need) needs;
  DCP_LIST(dcp_demand) demands;
  DCP_LIST(dcp_stream) by_size; /* the largest first */
  dcp_link_load *links;         /* [devices + nodes] */
  double link_seconds[2];       /* by pass, of the busiest link */
  double compute_seconds[2];    /* by pass, of the busiest device */
  double most_fetched;          /* bytes of the backward pass that one device borrows */
} dcp_streams;

dcp_status dcp_streams_find(dcp_schedule *schedule, dcp_streams *streams);

static inline double dcp_row_bytes(const dcp_schedule *s, int32_t home) {
  const dcp_holding *h = &s->holdings.items[home];
  return s->problem->fetch_bytes[DCP_BACKWARD][h->side] * h->heads;
}

#endif
