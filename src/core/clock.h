/* The monotonic clock: for deadlines and timelines, never for a planning decision. */
#ifndef DCP_CORE_CLOCK_H
#define DCP_CORE_CLOCK_H

#include <time.h>

static inline double dcp_now(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static inline struct timespec dcp_timespec(double seconds) {
  const time_t whole = (time_t)seconds;
  return (struct timespec){.tv_sec = whole, .tv_nsec = (long)((seconds - (double)whole) * 1e9)};
}

static inline void dcp_nap(double seconds) {
  const struct timespec pause = dcp_timespec(seconds);
  nanosleep(&pause, NULL);
}

#endif
