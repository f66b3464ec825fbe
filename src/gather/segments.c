/* From a layout's sequences and the caller's branches to a forest of segments. */
#include "core/sort.h"
#include "gather/gather.h"

static uint64_t place_of(int64_t sequence, int64_t token) {
  return (uint64_t)sequence << 32 | (uint64_t)token;
}

static dcp_status check_branch(const dcp_layout *layout, const dcp_branch *b, int64_t index,
                               dcp_error *error) {
  if (b->sequence < 0 || b->sequence >= layout->sequences || b->start < 0 ||
      b->start >= dcp_layout_length(layout, b->sequence))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "branch %" PRId64 ": the layout has no token %" PRId64 " in sequence %" PRId64, index,
                    b->start, b->sequence);
  if (b->parent < -1 || b->parent >= b->start)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "branch %" PRId64 ": its parent (%" PRId64 ") must be -1 or a token before %" PRId64,
                    index, b->parent, b->start);
  return DCP_OK;
}

/* The segment that holds a token. */
static int64_t find(const dcp_gather_segments *segments, int64_t sequence, int64_t token) {
  int64_t low = 0, high = segments->count - 1;
  while (low < high) {
    const int64_t middle = (low + high + 1) / 2;
    const dcp_gather_segment *s = &segments->items[middle];
    if (place_of(s->sequence, s->start) <= place_of(sequence, token))
      low = middle;
    else
      high = middle - 1;
  }
  return low;
}

/* A segment starts at a sequence's start, at a branch's, and after a branch's parent. Each follows the last.
 */
static dcp_status cut(dcp_arena *arena, const dcp_layout *layout, const dcp_branch *branches, int64_t count,
                      dcp_gather_segments *segments) {
  dcp_keyed *cuts;
  int64_t cut_count = 0;
  DCP_TRY(DCP_NEW(arena, cuts, layout->sequences + 2 * count));
  for (int64_t sequence = 0; sequence < layout->sequences; sequence++)
    if (dcp_layout_length(layout, sequence) > 0) cuts[cut_count++].key = place_of(sequence, 0);
  for (int64_t i = 0; i < count; i++) {
    cuts[cut_count++].key = place_of(branches[i].sequence, branches[i].start);
    cuts[cut_count++].key = place_of(branches[i].sequence, branches[i].parent + 1);
  }
  DCP_TRY(dcp_sort(cuts, cut_count));
  DCP_TRY(DCP_RESERVE(arena, *segments, cut_count));
  for (int64_t i = 0; i < cut_count; i++) {
    if (i > 0 && cuts[i].key == cuts[i - 1].key) continue;
    const int64_t sequence = (int64_t)(cuts[i].key >> 32), start = (int64_t)(cuts[i].key & UINT32_MAX);
    const int64_t parent = start > 0 ? segments->count - 1 : -1;
    if (parent >= 0) segments->items[parent].end = start;
    segments->items[segments->count++] =
        (dcp_gather_segment){sequence, start, dcp_layout_length(layout, sequence), parent, -1, -1};
  }
  return DCP_OK;
}

dcp_status dcp_gather_segments_build(dcp_arena *arena, const dcp_layout *layout, const dcp_branch *branches,
                                     int64_t count, dcp_gather_segments *segments, dcp_error *error) {
  for (int64_t i = 0; i < count; i++) DCP_TRY(check_branch(layout, &branches[i], i, error));
  DCP_TRY(cut(arena, layout, branches, count, segments));
  bool *has_branch;
  DCP_TRY(DCP_NEW(arena, has_branch, segments->count));
  for (int64_t i = 0; i < count; i++) {
    const dcp_branch *b = &branches[i];
    const int64_t index = find(segments, b->sequence, b->start);
    if (has_branch[index])
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "two branches start at token %" PRId64 " of sequence %" PRId64,
                      b->start, b->sequence);
    has_branch[index] = true;
    segments->items[index].parent = b->parent < 0 ? -1 : find(segments, b->sequence, b->parent);
  }
  for (int64_t index = segments->count - 1; index >= 0; index--) {
    dcp_gather_segment *s = &segments->items[index];
    if (s->parent < 0) continue;
    s->next_sibling = segments->items[s->parent].first_child;
    segments->items[s->parent].first_child = index;
  }
  return DCP_OK;
}
