/* First fit. Time 2r is the merging and packing of round r, and time 2r + 1 is the rest of the round. */
#include "plan/schedule/workspace.h"

#include <string.h>

typedef struct region {
  int64_t offset, end, last_time;
} region;

typedef struct allocator {
  dcp_arena arena;
  DCP_LIST(region) live; /* by offset */
  int64_t reserved, peak;
} allocator;

/* Drops the regions that are free at `time`. */
static void release(allocator *a, int64_t time) {
  int64_t kept = 0;
  DCP_EACH (r, a->live) {
    a->live.items[kept] = *r;
    kept += r->last_time >= time;
  }
  a->live.count = kept;
}

static dcp_status take(allocator *a, int64_t bytes, int64_t time, int64_t last_time, int64_t *offset) {
  int64_t start = *offset = a->reserved;
  if (bytes == 0) return DCP_OK;
  release(a, time);
  DCP_TRY(DCP_RESERVE(&a->arena, a->live, a->live.count + 1));
  region *at = a->live.items, *const end = at + a->live.count++;
  for (; at != end && start + bytes > at->offset; at++) start = at->end;
  memmove(at + 1, at, (size_t)(end - at) * sizeof *at);
  *at = (region){start, start + bytes, last_time};
  *offset = start;
  a->peak = dcp_max(a->peak, start + bytes);
  return DCP_OK;
}

static dcp_status place(allocator *a, const dcp_round_memory *memory, int32_t rounds,
                        int64_t (*offsets)[DCP_REGIONS]) {
  for (int64_t r = 0, unused[DCP_REGIONS]; r < rounds; r++) {
    const dcp_round_memory *m = &memory[r];
    int64_t *at = offsets ? offsets[r] : unused;
    DCP_TRY(take(a, m->bytes[DCP_OUTBOX], 2 * r, 2 * r + 1, &at[DCP_OUTBOX]));
    DCP_TRY(take(a, m->bytes[DCP_INBOX], 2 * r + 1, dcp_max(2 * (int64_t)m->last_use + 1, 2 * r + 2),
                 &at[DCP_INBOX]));
    DCP_TRY(take(a, m->bytes[DCP_SUMS], 2 * r + 2, 2 * (int64_t)m->last_return, &at[DCP_SUMS]));
  }
  return DCP_OK;
}

dcp_status dcp_place_regions(const dcp_round_memory *memory, int32_t rounds, int64_t reserved,
                             int64_t (*offsets)[DCP_REGIONS], int64_t *workspace_bytes) {
  allocator a = {.reserved = reserved, .peak = reserved};
  const dcp_status status = place(&a, memory, rounds, offsets);
  dcp_arena_clear(&a.arena);
  *workspace_bytes = a.peak;
  return status;
}
