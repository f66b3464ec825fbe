#include "plan/layout.h"

#include "core/sort.h"
#include <stdlib.h>
#include <string.h>

static uint64_t batch_order(const void *item) {
  const dcp_span *s = item;
  return (uint64_t)s->sequence << 32 | (uint64_t)s->start;
}

static dcp_status copy_spans(dcp_layout *layout, const dcp_batch *batch, const dcp_span *spans, int64_t count,
                             dcp_error *error) {
  DCP_TRY(DCP_RESERVE(&layout->arena, layout->spans, count));
  for (int64_t i = 0; i < count; i++) {
    const dcp_span *s = &spans[i];
    if (s->start < 0 || s->start > s->end || s->end > dcp_batch_length(batch, s->sequence))
      return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                      "span %" PRId64 ": the batch has no tokens [%" PRId64 ", %" PRId64 ") in sequence %d",
                      i, s->start, s->end, s->sequence);
    if (s->device < 0 || s->device >= layout->devices)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "span %" PRId64 ": device %d is not among the %d", i,
                      s->device, layout->devices);
    if (s->start < s->end) layout->spans.items[layout->spans.count++] = *s;
  }
  return dcp_sort_by(layout->spans.items, layout->spans.count, sizeof *spans, batch_order);
}

/* Joins neighbours on one device, numbers the rows, and checks that each token is held once. */
static dcp_status index_spans(dcp_layout *layout, const dcp_batch *batch, dcp_error *error) {
  dcp_span *spans = layout->spans.items;
  int64_t next = 0, kept = 0;
  for (int64_t sequence = 0; sequence < layout->sequences; sequence++) {
    int64_t at = 0;
    bool twice = false;
    for (; next < layout->spans.count && spans[next].sequence == sequence && spans[next].start <= at;
         next++) {
      dcp_span s = spans[next];
      twice = s.start < at;
      at = twice ? s.start : s.end;
      if (twice) break;
      s.row = layout->tokens[s.device];
      layout->tokens[s.device] += s.end - s.start;
      if (s.start > 0 && spans[kept - 1].device == s.device)
        spans[kept - 1].end = s.end;
      else
        spans[kept++] = s;
    }
    if (at < batch->sequences.items[sequence].length)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "sequence %" PRId64 ": token %" PRId64 " is in %s", sequence,
                      at, twice ? "two spans" : "no span");
    layout->first_span[sequence + 1] = kept;
  }
  layout->spans.count = kept;
  return DCP_OK;
}

static dcp_status fill(dcp_layout *layout, const dcp_batch *batch, const dcp_span *spans, int64_t count,
                       dcp_error *error) {
  DCP_TRY(DCP_NEW(&layout->arena, layout->first_span, layout->sequences + 1));
  DCP_TRY(DCP_NEW(&layout->arena, layout->tokens, layout->devices));
  DCP_TRY(copy_spans(layout, batch, spans, count, error));
  return index_spans(layout, batch, error);
}

dcp_status dcp_layout_create(const dcp_batch *batch, int32_t devices, const dcp_span *spans, int64_t count,
                             dcp_layout **out, dcp_error *error) {
  if (!batch || !out || count < 0 || (count > 0 && !spans))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the batch, the spans or the place for the layout is missing");
  if (devices < 1 || devices > DCP_MAX_DEVICES)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "devices (%d) must be from 1 to %d", devices, DCP_MAX_DEVICES);
  if (count > DCP_MAX_TOKENS)
    return DCP_FAIL(error, DCP_ERR_LIMIT, "%" PRId64 " spans are past the limit of %" PRId64, count,
                    DCP_MAX_TOKENS);
  dcp_layout *layout = calloc(1, sizeof *layout);
  if (!layout) return dcp_finish(DCP_ERR_MEMORY, error);
  *layout = (dcp_layout){.sequences = batch->sequences.count, .devices = devices};
  const dcp_status status = fill(layout, batch, spans, count, error);
  if (status == DCP_OK)
    *out = layout;
  else
    dcp_layout_destroy(layout);
  return dcp_finish(status, error);
}

void dcp_layout_destroy(dcp_layout *layout) {
  if (layout) dcp_arena_clear(&layout->arena);
  free(layout);
}

const dcp_span *dcp_layout_spans(const dcp_layout *layout, int64_t *count) {
  *count = layout->spans.count;
  return layout->spans.items;
}

int64_t dcp_layout_tokens(const dcp_layout *layout, int32_t device) {
  return device >= 0 && device < layout->devices ? layout->tokens[device] : -1;
}

int64_t dcp_layout_find(const dcp_layout *layout, int64_t sequence, int64_t token) {
  int64_t low = layout->first_span[sequence], high = layout->first_span[sequence + 1] - 1;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if (layout->spans.items[middle].end <= token)
      low = middle + 1;
    else
      high = middle;
  }
  return low;
}

bool dcp_layout_equal(const dcp_layout *a, const dcp_layout *b) {
  return a->spans.count == b->spans.count &&
         (a->spans.count == 0 ||
          memcmp(a->spans.items, b->spans.items, (size_t)a->spans.count * sizeof(dcp_span)) == 0);
}

int64_t dcp_layout_fullest(const dcp_layout *layout) {
  int64_t fullest = 0;
  for (int32_t d = 0; d < layout->devices; d++) fullest = dcp_max(fullest, layout->tokens[d]);
  return fullest;
}
