/* Masks written as "name" or "name:key=value,...". */
#include "core/names.h"
#include "mask/batch.h"

enum { MAX_KEYS = 4, MAX_ANSWERS = 256, MAX_FIXED_SLICES = MAX_ANSWERS + 1, REQUIRED = -1 };
enum { CAUSAL, FULL, WINDOW, LAMBDA, BLOCKWISE, SHARED_QUESTION, PREFIX_LM, CHUNKED };

static const char *const NAMES[] = {"causal",          "full",      "window",  "lambda", "causal_blockwise",
                                    "shared_question", "prefix_lm", "chunked", NULL};

typedef struct parameter {
  int64_t fallback, min, max;
} parameter;

#define ANY INT32_MAX
static const struct {
  const char *keys[MAX_KEYS + 1];
  parameter values[MAX_KEYS];
} PARAMETERS[] = {
    [WINDOW] = {{"size"}, {{REQUIRED, 1, ANY}}},
    [LAMBDA] = {{"sink_tokens", "window"}, {{64, 0, ANY}, {4096, 1, ANY}}},
    [BLOCKWISE] = {{"block_tokens", "sink_blocks", "window_blocks", "test_blocks"},
                   {{256, 1, ANY}, {1, 0, ANY}, {2, 0, ANY}, {1, 0, ANY}}},
    [SHARED_QUESTION] = {{"answers", "question_percent"}, {{4, 1, MAX_ANSWERS}, {20, 0, 100}}},
    [PREFIX_LM] = {{"prefix"}, {{REQUIRED, 0, ANY}}},
    [CHUNKED] = {{"size"}, {{REQUIRED, 1, ANY}}},
};

typedef struct named_mask {
  int kind;
  int64_t values[MAX_KEYS];
  bool given[MAX_KEYS];
} named_mask;

/* Reads "key=value" from text[0..length). */
static dcp_status parse_parameter(const char *text, size_t length, named_mask *mask, dcp_error *why) {
  const char *const *keys = PARAMETERS[mask->kind].keys;
  if (!keys[0]) return DCP_FAIL(why, DCP_ERR_ARGUMENT, "%s takes no parameters", NAMES[mask->kind]);
  const size_t key_length = strcspn(text, "=,");
  if (key_length == length) return DCP_FAIL(why, DCP_ERR_ARGUMENT, "expected key=value, as in %s=8", keys[0]);
  const int key = dcp_find_name(keys, text, key_length, "key", why);
  if (key < 0) return DCP_ERR_ARGUMENT;
  if (mask->given[key]) return DCP_FAIL(why, DCP_ERR_ARGUMENT, "%s is given twice", keys[key]);
  const parameter *p = &PARAMETERS[mask->kind].values[key];
  int64_t value = 0;
  size_t at = key_length + 1;
  for (; at < length && text[at] >= '0' && text[at] <= '9' && value <= p->max; at++)
    value = 10 * value + (text[at] - '0');
  if (at != length || at == key_length + 1 || value < p->min || value > p->max)
    return DCP_FAIL(why, DCP_ERR_ARGUMENT, "%s must be a whole number from %" PRId64 " to %" PRId64,
                    keys[key], p->min, p->max);
  mask->given[key] = true;
  mask->values[key] = value;
  return DCP_OK;
}

static dcp_status parse(const char *text, named_mask *mask, dcp_error *error) {
  size_t length = strcspn(text, ":");
  *mask = (named_mask){.kind = dcp_find_name(NAMES, text, length, "mask", error)};
  if (mask->kind < 0) return DCP_ERR_ARGUMENT;
  for (const char *at = text + length; *at; at += length) {
    at += 1 + strspn(at + 1, " ");
    length = strcspn(at, ",");
    dcp_error why;
    if (parse_parameter(at, length, mask, &why) != DCP_OK)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "mask '%.80s': %s", text, why.message);
  }
  for (int key = 0; PARAMETERS[mask->kind].keys[key]; key++) {
    if (!mask->given[key]) mask->values[key] = PARAMETERS[mask->kind].values[key].fallback;
    const char *name = PARAMETERS[mask->kind].keys[key];
    if (mask->values[key] == REQUIRED)
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "mask '%s' needs %s, as in %s:%s=1024", NAMES[mask->kind],
                      name, NAMES[mask->kind], name);
  }
  return DCP_OK;
}

/* Queries before `end` see the first `sinks` keys, and the `back` keys before their own. */
static int sinks_and_window(int64_t end, int64_t sinks, int64_t back, dcp_slice *out) {
  sinks = dcp_min(sinks, end);
  out[0] = dcp_causal_box(0, end, 0, sinks);
  out[1] = (dcp_slice){sinks, end, sinks, end, -dcp_min(back, end), 0};
  return 2;
}

static int fixed_slices(const named_mask *mask, int64_t n, dcp_slice *out) {
  const int64_t *v = mask->values;
  switch (mask->kind) {
  case FULL: out[0] = dcp_box(0, n, 0, n); return 1;
  case WINDOW: return sinks_and_window(n, 0, v[0] - 1, out);
  case LAMBDA: return sinks_and_window(n, v[0], v[1] - 1, out);
  case BLOCKWISE: {
    const int64_t test = dcp_clamp((dcp_ceil_div(n, v[0]) - v[3]) * v[0], 0, n);
    out[2] = dcp_causal_box(test, n, 0, n);
    return sinks_and_window(test, v[1] * v[0], v[2] * v[0], out) + 1;
  }
  case SHARED_QUESTION: {
    const int64_t question = n * v[1] / 100, each = (n - question) / v[0];
    out[0] = dcp_causal_box(0, n, 0, question);
    for (int64_t i = 0; i < v[0]; i++) {
      const int64_t start = question + i * each, end = i + 1 == v[0] ? n : start + each;
      out[1 + i] = dcp_causal_box(start, end, start, end);
    }
    return 1 + (int)v[0];
  }
  case PREFIX_LM: {
    const int64_t prefix = dcp_min(v[0], n);
    out[0] = dcp_box(0, prefix, 0, prefix);
    out[1] = dcp_causal_box(prefix, n, 0, n);
    return 2;
  }
  default: out[0] = dcp_causal_box(0, n, 0, n); return 1;
  }
}

static dcp_status add_chunked(dcp_arena *arena, dcp_batch *batch, int64_t n, int64_t size, dcp_error *error) {
  if (size == 1) return dcp_batch_append(batch, n, &(dcp_slice){0, n, 0, n, 0, 0}, 1, error);
  const int64_t count = dcp_ceil_div(n, size);
  if (count > DCP_MAX_SLICES)
    return DCP_FAIL(error, DCP_ERR_LIMIT, "%" PRId64 " chunks are past the limit of %" PRId64 " slices",
                    count, DCP_MAX_SLICES);
  dcp_slice *chunks;
  DCP_TRY(DCP_NEW(arena, chunks, count));
  for (int64_t i = 0; i < count; i++)
    chunks[i] = dcp_causal_box(i * size, dcp_min((i + 1) * size, n), i * size, n);
  return dcp_batch_append(batch, n, chunks, count, error);
}

dcp_status dcp_batch_add(dcp_batch *batch, int64_t length, const char *text, dcp_error *error) {
  named_mask mask;
  DCP_TRY(dcp_batch_admit(batch, length, error));
  DCP_TRY(parse(text ? text : "causal", &mask, error));
  dcp_arena arena = {0};
  dcp_slice slices[MAX_FIXED_SLICES];
  const dcp_status status =
      mask.kind == CHUNKED
          ? add_chunked(&arena, batch, length, mask.values[0], error)
          : dcp_batch_append(batch, length, slices, fixed_slices(&mask, length, slices), error);
  dcp_arena_clear(&arena);
  return dcp_finish(status, error);
}
