/* Builds gathers. Each builder appends rows to the devices' results, one run of tokens after another. */
#include "core/random.h"
#include "gather/gather.h"
#include <stdlib.h>

/* A segment on a walk, and the tokens that the walk has covered once it is through that segment. */
typedef struct step {
  int64_t segment, covered;
} step;

typedef struct builder {
  dcp_gather *gather;
  const dcp_layout *layout; /* of the input */
  dcp_error *error;
  dcp_arena scratch;
  dcp_gather_segments segments;
  step *path; /* [reach + 1] */
  int64_t reach;
} builder;

/* The tokens that one device holds of one segment, side by side. */
typedef struct run {
  int64_t segment, start, end, row;
  int32_t device;
} run;

static dcp_status append(builder *b, int32_t target, int64_t sequence, int64_t start, int64_t end) {
  dcp_gather *gather = b->gather;
  for (int64_t index = dcp_layout_find(b->layout, sequence, start); start < end; index++) {
    const dcp_span *s = &b->layout->spans.items[index];
    const int64_t rows = dcp_min(end, s->end) - start;
    if (gather->copies.count == DCP_MAX_COPIES)
      return DCP_FAIL(b->error, DCP_ERR_LIMIT, "the gather is past the limit of %" PRId64 " copies",
                      DCP_MAX_COPIES);
    const dcp_gather_copy copy = {s->row + start - s->start, gather->result_rows[target], rows, s->device,
                                  target};
    DCP_TRY(DCP_PUSH(&gather->arena, gather->copies, copy));
    gather->result_rows[target] += rows;
    start += rows;
  }
  return DCP_OK;
}

/* Appends the run's last `rows` tokens as the ones that the gather is for. */
static dcp_status append_own(builder *b, const run *r, int64_t rows) {
  dcp_gather *gather = b->gather;
  const dcp_gather_copy own = {r->row + r->end - r->start - rows, gather->result_rows[r->device], rows,
                               r->device, r->device};
  DCP_TRY(DCP_PUSH(&gather->arena, gather->tokens, own));
  return append(b, r->device, b->segments.items[r->segment].sequence, r->end - rows, r->end);
}

static dcp_status append_with_previous(builder *b, const run *r) {
  const dcp_gather_segment *segments = b->segments.items;
  step *path = b->path;
  int64_t depth = 0;
  path[0] = (step){r->segment, r->start - segments[r->segment].start};
  for (; path[depth].covered < b->reach && segments[path[depth].segment].parent >= 0; depth++) {
    const int64_t parent = segments[path[depth].segment].parent;
    path[depth + 1] = (step){parent, path[depth].covered + segments[parent].end - segments[parent].start};
  }
  b->gather->result_rows[r->device] += dcp_max(b->reach - path[depth].covered, 0);
  for (; depth >= 0; depth--) {
    const dcp_gather_segment *s = &segments[path[depth].segment];
    const int64_t beyond = dcp_max(path[depth].covered - b->reach, 0);
    DCP_TRY(append(b, r->device, s->sequence, s->start + beyond, depth ? s->end : r->start));
  }
  return append_own(b, r, r->end - r->start);
}

/* Goes through the ways on from the run's end, depth first. A way that has its first `shared` tokens in
 * common with the one before is new only to the tokens that reach further. */
static dcp_status append_with_next(builder *b, const run *r) {
  const dcp_gather_segment *segments = b->segments.items;
  step *path = b->path;
  int64_t depth = 0, rows = r->end - r->start;
  path[0] = (step){r->segment, segments[r->segment].end - r->end};
  for (int64_t below = segments[r->segment].first_child;;) {
    for (; below >= 0 && path[depth].covered < b->reach; below = segments[below].first_child, depth++)
      path[depth + 1] = (step){below, path[depth].covered + segments[below].end - segments[below].start};
    DCP_TRY(append_own(b, r, rows));
    for (int64_t i = 0; i <= depth; i++) {
      const dcp_gather_segment *s = &segments[path[i].segment];
      const int64_t beyond = dcp_max(path[i].covered - b->reach, 0);
      DCP_TRY(append(b, r->device, s->sequence, i ? s->start : r->end, s->end - beyond));
    }
    b->gather->result_rows[r->device] += dcp_max(b->reach - path[depth].covered, 0);
    for (below = -1; depth > 0 && below < 0; depth--) below = segments[path[depth].segment].next_sibling;
    if (below < 0) return DCP_OK;
    const int64_t shared = path[depth].covered;
    rows = dcp_min(b->reach - shared, r->end - r->start);
  }
}

static dcp_status append_runs(builder *b, const dcp_branch *branches, int64_t count,
                              dcp_status (*append_run)(builder *, const run *)) {
  if (count < 0 || (count > 0 && !branches))
    return DCP_FAIL(b->error, DCP_ERR_ARGUMENT, "the branches are missing");
  if (b->reach < 0) return DCP_FAIL(b->error, DCP_ERR_ARGUMENT, "reach (%" PRId64 ") is negative", b->reach);
  if (b->reach > DCP_MAX_REACH || count > DCP_MAX_COPIES)
    return DCP_FAIL(b->error, DCP_ERR_LIMIT,
                    "reach (%" PRId64 ") and branches (%" PRId64 ") may be at most %" PRId64 " and %" PRId64,
                    b->reach, count, DCP_MAX_REACH, DCP_MAX_COPIES);
  DCP_TRY(dcp_gather_segments_build(&b->scratch, b->layout, branches, count, &b->segments, b->error));
  DCP_TRY(DCP_NEW(&b->scratch, b->path, b->reach + 1));
  int64_t segment = 0;
  DCP_EACH (span, b->layout->spans) {
    for (int64_t start = span->start; start < span->end;) {
      const int64_t segment_end = b->segments.items[segment].end, end = dcp_min(span->end, segment_end);
      DCP_TRY(append_run(b, &(run){segment, start, end, span->row + start - span->start, span->device}));
      segment += end == segment_end;
      start = end;
    }
  }
  return DCP_OK;
}

static dcp_status append_layout(builder *b, const dcp_layout *to) {
  const dcp_layout *from = b->layout;
  if (!to) return DCP_FAIL(b->error, DCP_ERR_ARGUMENT, "the layout to move to is missing");
  if (from->devices != to->devices || from->sequences != to->sequences)
    return DCP_FAIL(b->error, DCP_ERR_ARGUMENT,
                    "one layout has %d devices and %" PRId64 " sequences, and the other %d and %" PRId64,
                    from->devices, from->sequences, to->devices, to->sequences);
  for (int64_t i = 0; i < from->sequences; i++)
    if (dcp_layout_length(from, i) != dcp_layout_length(to, i))
      return DCP_FAIL(b->error, DCP_ERR_ARGUMENT,
                      "sequence %" PRId64 " has %" PRId64 " tokens in one layout and %" PRId64
                      " in the other",
                      i, dcp_layout_length(from, i), dcp_layout_length(to, i));
  DCP_EACH (span, to->spans) DCP_TRY(append(b, span->device, span->sequence, span->start, span->end));
  return DCP_OK;
}

static dcp_status begin(builder *b, dcp_gather **out) {
  if (!b->layout || !out)
    return DCP_FAIL(b->error, DCP_ERR_ARGUMENT, "the layout or the place for the gather is missing");
  dcp_gather *gather = b->gather = calloc(1, sizeof *gather);
  if (!gather) return DCP_ERR_MEMORY;
  gather->devices = b->layout->devices;
  DCP_TRY(DCP_NEW(&gather->arena, gather->input_rows, gather->devices));
  for (int32_t d = 0; d < gather->devices; d++) gather->input_rows[d] = b->layout->tokens[d];
  return DCP_NEW(&gather->arena, gather->result_rows, gather->devices);
}

static dcp_status finish(builder *b, dcp_status status, dcp_gather **out) {
  dcp_arena_clear(&b->scratch);
  if (status != DCP_OK) {
    dcp_gather_destroy(b->gather);
    return dcp_finish(status, b->error);
  }
  DCP_EACH (c, b->gather->copies) {
    const int64_t fields[] = {c->input_row, c->result_row, c->rows, c->source, c->target};
    for (int64_t i = 0; i < DCP_COUNT(fields); i++)
      b->gather->hash = dcp_mix(b->gather->hash + (uint64_t)fields[i] + 1);
  }
  *out = b->gather;
  return DCP_OK;
}

dcp_status dcp_gather_previous(const dcp_layout *layout, const dcp_branch *branches, int64_t count,
                               int64_t reach, dcp_gather **gather, dcp_error *error) {
  builder b = {.layout = layout, .error = error, .reach = reach};
  const dcp_status status = begin(&b, gather);
  return finish(&b, status == DCP_OK ? append_runs(&b, branches, count, append_with_previous) : status,
                gather);
}

dcp_status dcp_gather_next(const dcp_layout *layout, const dcp_branch *branches, int64_t count, int64_t reach,
                           dcp_gather **gather, dcp_error *error) {
  builder b = {.layout = layout, .error = error, .reach = reach};
  const dcp_status status = begin(&b, gather);
  return finish(&b, status == DCP_OK ? append_runs(&b, branches, count, append_with_next) : status, gather);
}

dcp_status dcp_gather_move(const dcp_layout *from, const dcp_layout *to, dcp_gather **gather,
                           dcp_error *error) {
  builder b = {.layout = from, .error = error};
  const dcp_status status = begin(&b, gather);
  return finish(&b, status == DCP_OK ? append_layout(&b, to) : status, gather);
}

void dcp_gather_destroy(dcp_gather *gather) {
  if (gather) dcp_arena_clear(&gather->arena);
  free(gather);
}

int64_t dcp_gather_rows(const dcp_gather *gather, int32_t device) {
  return device >= 0 && device < gather->devices ? gather->result_rows[device] : -1;
}

const dcp_gather_copy *dcp_gather_copies(const dcp_gather *gather, int64_t *count) {
  *count = gather->copies.count;
  return gather->copies.items;
}

const dcp_gather_copy *dcp_gather_tokens(const dcp_gather *gather, int64_t *count) {
  *count = gather->tokens.count;
  return gather->tokens.items;
}
