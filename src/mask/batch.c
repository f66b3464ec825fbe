#include "mask/batch.h"

#include "core/sort.h"
#include <stdlib.h>
#include <string.h>

dcp_status dcp_batch_create(dcp_batch **batch, dcp_error *error) {
  if (!batch) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the batch is NULL");
  *batch = calloc(1, sizeof **batch);
  return dcp_finish(*batch ? DCP_OK : DCP_ERR_MEMORY, error);
}

void dcp_batch_destroy(dcp_batch *batch) {
  if (batch) dcp_arena_clear(&batch->arena);
  free(batch);
}

dcp_status dcp_batch_admit(const dcp_batch *batch, int64_t length, dcp_error *error) {
  if (!batch) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the batch is NULL");
  const int64_t index = batch->sequences.count;
  if (length < 0)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "sequence %" PRId64 ": length %" PRId64 " is negative", index,
                    length);
  if (length > DCP_MAX_TOKENS - batch->tokens)
    return DCP_FAIL(error, DCP_ERR_LIMIT,
                    "sequence %" PRId64 ": length %" PRId64 " takes the batch past the limit of %" PRId64
                    " tokens",
                    index, length, DCP_MAX_TOKENS);
  if (index == DCP_MAX_SEQUENCES)
    return DCP_FAIL(error, DCP_ERR_LIMIT, "the batch is past the limit of %" PRId64 " sequences",
                    DCP_MAX_SEQUENCES);
  return DCP_OK;
}

static uint64_t slice_order(const void *item) {
  const dcp_slice *s = item;
  return (uint64_t)s->q0 << 32 | (uint64_t)s->k0;
}

static void index_rows(const dcp_slice *slices, int64_t *reach, int64_t count) {
  for (int64_t i = count - 1; i >= 0; i--) {
    reach[i] = slices[i].q1;
    for (int64_t step = 1; step < (i & -i) && i + step < count; step *= 2)
      reach[i] = dcp_max(reach[i], reach[i + step]);
  }
}

static dcp_status too_many_slices(const dcp_batch *batch, dcp_error *error) {
  return DCP_FAIL(error, DCP_ERR_LIMIT,
                  "sequence %" PRId64 ": its mask takes the batch past the limit of %" PRId64 " slices",
                  batch->sequences.count, DCP_MAX_SLICES);
}

dcp_status dcp_batch_append(dcp_batch *batch, int64_t length, const dcp_slice *slices, int64_t count,
                            dcp_error *error) {
  dcp_sequence sequence = {.length = length, .first_slice = batch->slices.count};
  const int64_t room = dcp_min(sequence.first_slice + count, DCP_MAX_SLICES) + 1;
  DCP_TRY(DCP_RESERVE(&batch->arena, batch->slices, room));
  DCP_TRY(DCP_RESERVE(&batch->arena, batch->reach, room));
  dcp_slice *kept = batch->slices.items + sequence.first_slice;
  for (int64_t i = 0; i < count; i++) {
    dcp_slice s = slices[i];
    if (!dcp_slice_tighten(&s)) continue;
    if (sequence.first_slice + sequence.slices == DCP_MAX_SLICES) return too_many_slices(batch, error);
    sequence.pairs += dcp_slice_pairs(&s);
    kept[sequence.slices++] = s;
  }
  DCP_TRY(dcp_sort_by(kept, sequence.slices, sizeof *kept, slice_order));
  index_rows(kept, batch->reach.items + sequence.first_slice, sequence.slices);
  DCP_TRY(DCP_PUSH(&batch->arena, batch->sequences, sequence));
  batch->reach.count = batch->slices.count += sequence.slices;
  batch->tokens += length;
  batch->pairs += sequence.pairs;
  return DCP_OK;
}

static dcp_status check_slice(const dcp_slice *s, int64_t length, dcp_error *error) {
  const int64_t ranges[2][2] = {{s->q0, s->q1}, {s->k0, s->k1}};
  for (int side = 0; side < 2; side++) {
    const int64_t start = ranges[side][0], end = ranges[side][1];
    const char *fault = start > end    ? "start after they end"
                        : start < 0    ? "start before the sequence"
                        : end > length ? "go past the sequence's end"
                                       : NULL;
    if (fault)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "%s [%" PRId64 ", %" PRId64 ") %s (its length is %" PRId64 ")",
                      side ? "keys" : "queries", start, end, fault, length);
  }
  if (s->lo > s->hi)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the band starts after it ends (lo %" PRId64 ", hi %" PRId64 ")",
                    s->lo, s->hi);
  return DCP_OK;
}

static dcp_status add_slices(dcp_arena *arena, dcp_batch *batch, int64_t length, const dcp_slice *slices,
                             int64_t count, dcp_error *error) {
  DCP_TRY(dcp_batch_admit(batch, length, error));
  const int64_t index = batch->sequences.count;
  if (count < 0 || (count > 0 && !slices))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "sequence %" PRId64 ": the list of slices is missing", index);
  if (count > DCP_MAX_SLICES) return too_many_slices(batch, error);
  dcp_slices tight = {0};
  dcp_error why;
  for (int64_t i = 0; i < count; i++) {
    dcp_slice s = slices[i];
    if (check_slice(&s, length, &why) != DCP_OK)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "sequence %" PRId64 ", slice %" PRId64 ": %s", index, i,
                      why.message);
    s.lo = dcp_clamp(s.lo, -DCP_FAR, DCP_FAR);
    s.hi = dcp_clamp(s.hi, -DCP_FAR, DCP_FAR);
    if (dcp_slice_tighten(&s)) DCP_TRY(DCP_PUSH(arena, tight, s));
  }
  const dcp_status status = dcp_slices_make_disjoint(arena, &tight, &why);
  if (status == DCP_ERR_LIMIT) dcp_explain(error, "sequence %" PRId64 ": %s", index, why.message);
  DCP_TRY(status);
  return dcp_batch_append(batch, length, tight.items, tight.count, error);
}

dcp_status dcp_batch_add_slices(dcp_batch *batch, int64_t length, const dcp_slice *slices, int64_t count,
                                dcp_error *error) {
  dcp_arena arena = {0};
  const dcp_status status = add_slices(&arena, batch, length, slices, count, error);
  dcp_arena_clear(&arena);
  return dcp_finish(status, error);
}

dcp_status dcp_batch_clone(const dcp_batch *batch, dcp_batch **clone) {
  dcp_status status = dcp_batch_create(clone, NULL);
  for (int64_t i = 0; status == DCP_OK && i < batch->sequences.count; i++) {
    int64_t count;
    const dcp_slice *slices = dcp_batch_slices(batch, i, &count);
    status = dcp_batch_append(*clone, batch->sequences.items[i].length, slices, count, NULL);
  }
  if (status != DCP_OK) {
    dcp_batch_destroy(*clone);
    *clone = NULL;
  }
  return status;
}

int64_t dcp_batch_sequences(const dcp_batch *batch) { return batch->sequences.count; }
int64_t dcp_batch_tokens(const dcp_batch *batch) { return batch->tokens; }
int64_t dcp_batch_pairs(const dcp_batch *batch) { return batch->pairs; }

int64_t dcp_batch_length(const dcp_batch *batch, int64_t sequence) {
  return sequence >= 0 && sequence < batch->sequences.count ? batch->sequences.items[sequence].length : -1;
}

const dcp_slice *dcp_batch_slices(const dcp_batch *batch, int64_t sequence, int64_t *count) {
  *count = dcp_batch_length(batch, sequence) < 0 ? 0 : batch->sequences.items[sequence].slices;
  static const dcp_slice none; /* so that callers may add the count to the result */
  return *count ? batch->slices.items + batch->sequences.items[sequence].first_slice : &none;
}
