#include "planner/schedule/slots.h"

#include <string.h>

dcp_status dcp_slots_init(dcp_slots *s, dcp_arena *arena, int64_t times) {
  *s = (dcp_slots){.arena = arena, .times = times};
  return DCP_NEW(arena, s->ending, times);
}

void dcp_slots_reset(dcp_slots *s) {
  memset(s->ending, 0, (size_t)s->times * sizeof *s->ending);
  s->gaps.count = s->leases.count = s->top = s->peak = 0;
}

int64_t dcp_slots_take(dcp_slots *s, int64_t bytes) {
  enum { MOST_GAPS_TRIED = 256 }; /* keeps the time linear when there are very many small arrays */
  for (int64_t i = 0; i < dcp_min(s->gaps.count, MOST_GAPS_TRIED); i++) {
    dcp_keyed *gap = &s->gaps.items[i];
    if (gap->index < bytes) continue;
    gap->key += (uint64_t)bytes;
    gap->index -= bytes;
    return (int64_t)gap->key - bytes;
  }
  s->top += bytes;
  s->peak = dcp_max(s->peak, s->top);
  return s->top - bytes;
}

dcp_status dcp_slots_keep_until(dcp_slots *s, int64_t offset, int64_t bytes, int64_t time) {
  dcp_lease *latest = s->ending[time] ? &s->leases.items[s->ending[time] - 1] : NULL;
  if (latest && latest->offset + latest->bytes == offset) {
    latest->bytes += bytes;
    return DCP_OK;
  }
  DCP_TRY(DCP_PUSH(s->arena, s->leases, (dcp_lease){offset, bytes, s->ending[time]}));
  s->ending[time] = s->leases.count;
  return DCP_OK;
}

dcp_status dcp_slots_pass(dcp_slots *s, int64_t time) {
  if (!s->ending[time]) return DCP_OK;
  for (int64_t i = s->ending[time]; i; i = s->leases.items[i - 1].next) {
    const dcp_lease *lease = &s->leases.items[i - 1];
    DCP_TRY(DCP_PUSH(s->arena, s->gaps, (dcp_keyed){(uint64_t)lease->offset, lease->bytes}));
  }
  DCP_TRY(dcp_sort(s->gaps.items, s->gaps.count));
  int64_t kept = 0, end = -1;
  DCP_EACH (gap, s->gaps) {
    const dcp_keyed range = *gap;
    if (range.index == 0) continue;
    if ((int64_t)range.key == end)
      s->gaps.items[kept - 1].index += range.index;
    else
      s->gaps.items[kept++] = range;
    end = (int64_t)range.key + range.index;
  }
  if (end == s->top) s->top = (int64_t)s->gaps.items[--kept].key;
  s->gaps.count = kept;
  return DCP_OK;
}
