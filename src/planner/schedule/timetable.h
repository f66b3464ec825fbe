/* Which bytes cross which link in which round, and so the best round for the next part of a stream. */
#ifndef DCP_PLANNER_SCHEDULE_TIMETABLE_H
#define DCP_PLANNER_SCHEDULE_TIMETABLE_H

#include "planner/schedule/streams.h"

typedef struct dcp_booking {
  double sent, received;
} dcp_booking;

typedef struct dcp_timetable {
  const dcp_streams *streams;
  int64_t rounds;
  DCP_LIST(dcp_booking) booked; /* [devices + nodes][rounds] */
} dcp_timetable;

/* Empties the timetable, which is zero before its first use. */
dcp_status dcp_timetable_reset(dcp_timetable *t, dcp_schedule *schedule, const dcp_streams *streams,
                               int64_t rounds);

/* The most parts that a stream can have, each in a round of its own. */
int64_t dcp_timetable_slots(const dcp_timetable *t, const dcp_stream *stream);

/* The round for one of a stream's equal parts. Later parts get later rounds. */
int64_t dcp_timetable_choose(const dcp_timetable *t, const dcp_stream *stream, int64_t part, int64_t parts);

void dcp_timetable_book(dcp_timetable *t, const dcp_stream *stream, int64_t round, double bytes);

#endif
