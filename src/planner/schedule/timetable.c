#include "planner/schedule/timetable.h"

#include <math.h>

enum { MOST_TRIED = 32 }; /* rounds, for one part */

/* Urgent rows need `worth` rounds of the receiving link. They are spread over the first `shared`, which is
 * more, because the other rows give the devices work meanwhile. */
typedef struct opening {
  int64_t worth, shared;
} opening;

static opening opening_of(const dcp_timetable *t, const dcp_stream *stream) {
  const dcp_link_load *link = &t->streams->links[stream->demands->to];
  const int64_t worth =
      dcp_min((int64_t)(link->urgent / link->fetched * (double)t->rounds + 0.5), t->rounds - 1);
  return (opening){worth, dcp_min(3 * worth / 2, t->rounds)};
}

/* The round at which a slot begins. In the opening, slots of rows that are not urgent span several rounds. */
static int64_t first_round(const dcp_timetable *t, const dcp_stream *stream, int64_t slot) {
  if (stream->demands->rows.urgent) return slot;
  const opening o = opening_of(t, stream);
  const int64_t spare = o.shared - o.worth;
  return slot < spare ? slot * o.shared / spare : slot + o.worth;
}

static dcp_booking *booking(const dcp_timetable *t, int32_t link, int64_t round) {
  return &t->booked.items[link * t->rounds + round];
}

dcp_status dcp_timetable_reset(dcp_timetable *t, dcp_schedule *schedule, const dcp_streams *streams,
                               int64_t rounds) {
  const int64_t count = rounds * (schedule->problem->devices + schedule->problem->nodes);
  DCP_TRY(DCP_RESERVE(&schedule->arena, t->booked, count));
  memset(t->booked.items, 0, (size_t)count * sizeof *t->booked.items);
  t->streams = streams;
  t->rounds = rounds;
  return DCP_OK;
}

int64_t dcp_timetable_slots(const dcp_timetable *t, const dcp_stream *stream) {
  const opening o = opening_of(t, stream);
  return stream->demands->rows.urgent ? dcp_max(o.shared, 1) : t->rounds - o.worth;
}

/* Of the rounds in the part's share of the slots, the one in which both links have least to do. */
int64_t dcp_timetable_choose(const dcp_timetable *t, const dcp_stream *stream, int64_t part, int64_t parts) {
  const int32_t from = stream->demands->from, to = stream->demands->to;
  const int64_t slots = dcp_timetable_slots(t, stream);
  const int64_t first = first_round(t, stream, part * slots / parts);
  const int64_t count = first_round(t, stream, (part + 1) * slots / parts) - first;
  /* In a tie, steps of the golden ratio part the streams into one link, and those out of it. */
  const int64_t offset = (uint16_t)((uint32_t)(to - from) * 40503U) * count >> 16;
  int64_t best = first;
  double least = INFINITY;
  for (int64_t i = 0; i < dcp_min(count, MOST_TRIED); i++) {
    const int64_t round = first + (offset + i) % count;
    const double load = booking(t, from, round)->sent + booking(t, to, round)->received;
    if (load >= least) continue;
    least = load;
    best = round;
  }
  return best;
}

void dcp_timetable_book(dcp_timetable *t, const dcp_stream *stream, int64_t round, double bytes) {
  booking(t, stream->demands->from, round)->sent += bytes;
  booking(t, stream->demands->to, round)->received += bytes;
}
