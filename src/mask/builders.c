/* Masks that depend on the data. Each builder lists slices, as few as it easily can. */
#include "mask/batch.h"

typedef struct builder {
  dcp_batch *batch;
  dcp_error *error;
  dcp_arena arena;
  dcp_slices slices;
  int64_t length;
  int64_t *starts; /* of the segments, and then the sequence's end */
} builder;

#define REJECT(b, format, ...)                                                                               \
  DCP_FAIL((b)->error, DCP_ERR_ARGUMENT, "sequence %" PRId64 ": " format, (b)->batch->sequences.count,       \
           __VA_ARGS__)

static dcp_status put(builder *b, dcp_slice s) {
  if (b->slices.count == DCP_MAX_SLICES)
    return DCP_FAIL(b->error, DCP_ERR_LIMIT,
                    "sequence %" PRId64 ": its mask is past the limit of %" PRId64 " slices",
                    b->batch->sequences.count, DCP_MAX_SLICES);
  return DCP_PUSH(&b->arena, b->slices, s);
}

static dcp_status finish(builder *b, dcp_status status, bool disjoint) {
  if (status == DCP_OK)
    status = (disjoint ? dcp_batch_append : dcp_batch_add_slices)(b->batch, b->length, b->slices.items,
                                                                  b->slices.count, b->error);
  dcp_arena_clear(&b->arena);
  return dcp_finish(status, b->error);
}

/* Lays segments end to end from position `first`. */
static dcp_status lay_segments(builder *b, int64_t first, const int64_t *tokens, int64_t count,
                               const char *what) {
  DCP_TRY(dcp_batch_admit(b->batch, first, b->error));
  if (count < 0 || count > DCP_MAX_SLICES || (count > 0 && !tokens))
    return REJECT(b, "expected 0 to %" PRId64 " %s lengths", DCP_MAX_SLICES, what);
  DCP_TRY(DCP_NEW(&b->arena, b->starts, count + 1));
  b->starts[0] = first;
  for (int64_t i = 0; i < count; i++) {
    if (tokens[i] < 0 || tokens[i] > DCP_MAX_TOKENS)
      return REJECT(b, "%s %" PRId64 " has length %" PRId64, what, i, tokens[i]);
    b->starts[i + 1] = b->starts[i] + tokens[i];
  }
  b->length = b->starts[count];
  return dcp_batch_admit(b->batch, b->length, b->error);
}

static dcp_status shared_question(builder *b, int64_t question, const int64_t *tokens, int64_t answers) {
  DCP_TRY(lay_segments(b, question, tokens, answers, "answer"));
  for (int64_t i = 0; i < answers; i++)
    DCP_TRY(put(b, dcp_causal_box(b->starts[i], b->starts[i + 1], b->starts[i], b->starts[i + 1])));
  return put(b, dcp_causal_box(0, b->length, 0, question));
}

dcp_status dcp_batch_add_shared_question(dcp_batch *batch, int64_t question_tokens,
                                         const int64_t *answer_tokens, int64_t answers, dcp_error *error) {
  builder b = {.batch = batch, .error = error};
  return finish(&b, shared_question(&b, question_tokens, answer_tokens, answers), true);
}

static dcp_status blockwise(builder *b, const int64_t *tokens, int64_t blocks, int64_t sinks, int64_t window,
                            int64_t tests) {
  DCP_TRY(lay_segments(b, 0, tokens, blocks, "block"));
  if (sinks < 0 || window < 0 || tests < 0)
    return REJECT(b, "%s", "the numbers of sink, window and test blocks must not be negative");
  const int64_t first_test = dcp_max(blocks - tests, 0), *at = b->starts;
  sinks = dcp_min(sinks, first_test);
  for (int64_t i = sinks; i < first_test; i++)
    DCP_TRY(put(b, dcp_causal_box(at[i], at[i + 1], at[dcp_max(i - window, sinks)], at[i + 1])));
  DCP_TRY(put(b, dcp_causal_box(0, at[first_test], 0, at[sinks])));
  return put(b, dcp_causal_box(at[first_test], b->length, 0, b->length));
}

dcp_status dcp_batch_add_blockwise(dcp_batch *batch, const int64_t *block_tokens, int64_t blocks,
                                   int64_t sink_blocks, int64_t window_blocks, int64_t test_blocks,
                                   dcp_error *error) {
  builder b = {.batch = batch, .error = error};
  return finish(&b, blockwise(&b, block_tokens, blocks, sink_blocks, window_blocks, test_blocks), true);
}

static dcp_status prefix_tree(builder *b, const int64_t *tokens, const int64_t *parents, int64_t segments) {
  DCP_TRY(lay_segments(b, 0, tokens, segments, "segment"));
  if (segments > 0 && !parents) return REJECT(b, "%s", "the list of parents is missing");
  /* The latest slice over each segment's keys. It grows while descendants follow one another, so a tree
   * in depth-first order has one slice per segment. */
  int64_t *column;
  DCP_TRY(DCP_NEW(&b->arena, column, segments));
  int64_t steps = 0;
  for (int64_t i = 0; i < segments; i++) {
    if (parents[i] < -1 || parents[i] >= i)
      return REJECT(b,
                    "segment %" PRId64 " has parent %" PRId64 ", which is neither -1 nor an earlier segment",
                    i, parents[i]);
    const int64_t start = b->starts[i], end = b->starts[i + 1];
    for (int64_t a = i; a >= 0; a = parents[a], steps++) {
      if (a != i && b->slices.items[column[a]].q1 == start) {
        b->slices.items[column[a]].q1 = end;
      } else {
        column[a] = b->slices.count;
        DCP_TRY(put(b, dcp_causal_box(start, end, b->starts[a], b->starts[a + 1])));
      }
    }
    if (steps > DCP_MAX_TOKENS)
      return REJECT(b, "the depths of the tree's segments sum to more than %" PRId64, DCP_MAX_TOKENS);
  }
  return DCP_OK;
}

dcp_status dcp_batch_add_prefix_tree(dcp_batch *batch, const int64_t *segment_tokens, const int64_t *parents,
                                     int64_t segments, dcp_error *error) {
  builder b = {.batch = batch, .error = error};
  return finish(&b, prefix_tree(&b, segment_tokens, parents, segments), true);
}

/* Grows `s` by its next row, if one slice can hold its rows and the keys [start, end) of that one. */
static bool extend_by_row(dcp_slice *s, int64_t start, int64_t end) {
  const int64_t q = s->q1;
  if (start >= end || start < s->k0 || end < s->k1) return false;
  const dcp_slice grown = {s->q0, q + 1, s->k0, end, dcp_min(s->lo, start - q), s->hi};
  dcp_slice above, row;
  if (!dcp_slice_rows(&grown, s->q0, q, &above) || dcp_slice_pairs(&above) != dcp_slice_pairs(s))
    return false;
  if (!dcp_slice_rows(&grown, q, q + 1, &row) || row.k0 != start || row.k1 != end) return false;
  *s = grown;
  return true;
}

static dcp_status token_ranges(builder *b, const int64_t *ranges, int64_t per_token) {
  DCP_TRY(dcp_batch_admit(b->batch, b->length, b->error));
  if (per_token < 0 || per_token > DCP_MAX_SLICES || (per_token > 0 && b->length > 0 && !ranges))
    return REJECT(b, "expected 0 to %" PRId64 " ranges per token", DCP_MAX_SLICES);
  for (int64_t r = 0; r < per_token; r++) {
    dcp_slice *open = NULL;
    for (int64_t q = 0; q < b->length; q++) {
      const int64_t start = ranges[2 * (q * per_token + r)], end = ranges[2 * (q * per_token + r) + 1];
      if (start < 0 || start > end || end > b->length)
        return REJECT(b, "token %" PRId64 " has keys [%" PRId64 ", %" PRId64 "), not within [0, %" PRId64 ")",
                      q, start, end, b->length);
      if (open && extend_by_row(open, start, end)) continue;
      if (start < end) DCP_TRY(put(b, (dcp_slice){q, q + 1, start, end, start - q, end - 1 - q}));
      open = start < end ? &b->slices.items[b->slices.count - 1] : NULL;
    }
  }
  return DCP_OK;
}

dcp_status dcp_batch_add_ranges(dcp_batch *batch, int64_t length, const int64_t *ranges,
                                int64_t ranges_per_token, dcp_error *error) {
  builder b = {.batch = batch, .error = error, .length = length};
  return finish(&b, token_ranges(&b, ranges, ranges_per_token), ranges_per_token == 1);
}

static dcp_status block_sparse(builder *b, int64_t block, const uint8_t *bitmap, bool causal) {
  DCP_TRY(dcp_batch_admit(b->batch, b->length, b->error));
  if (block < 1 || block > DCP_MAX_TOKENS) return REJECT(b, "a block cannot have %" PRId64 " tokens", block);
  const int64_t n = dcp_ceil_div(b->length, block);
  if (n > 0 && !bitmap) return REJECT(b, "%s", "the bitmap is missing");
  int64_t *latest; /* by first key block: 1 + the latest slice that starts there */
  DCP_TRY(DCP_NEW(&b->arena, latest, n));
  for (int64_t i = 0; i < n; i++) {
    const int64_t columns = causal ? i + 1 : n;
    for (int64_t j = 0; j < columns; j++) {
      if (!bitmap[i * n + j]) continue;
      const int64_t first = j;
      while (j < columns && bitmap[i * n + j]) j++;
      dcp_slice run = dcp_box(i * block, dcp_min((i + 1) * block, b->length), first * block,
                              dcp_min(j * block, b->length));
      if (causal) run.hi = 0;
      dcp_slice *above = latest[first] ? &b->slices.items[latest[first] - 1] : NULL;
      const bool on_diagonal = above && causal && above->k1 >= above->q1 && run.k1 >= above->k1;
      if (above && above->q1 == run.q0 && (above->k1 == run.k1 || on_diagonal)) {
        above->q1 = run.q1;
        above->k1 = run.k1;
      } else {
        DCP_TRY(put(b, run));
        latest[first] = b->slices.count;
      }
    }
  }
  return DCP_OK;
}

dcp_status dcp_batch_add_block_sparse(dcp_batch *batch, int64_t length, int64_t block_tokens,
                                      const uint8_t *bitmap, int causal, dcp_error *error) {
  builder b = {.batch = batch, .error = error, .length = length};
  return finish(&b, block_sparse(&b, block_tokens, bitmap, causal != 0), true);
}
