/* The saved form of a plan. docs/formats.md describes it. */
#include "core/hash.h"
#include "plan/plan.h"

enum { FORMAT_VERSION = 1 };
static const char MAGIC[8] = {'D', 'C', 'P', 'P', 'L', 'A', 'N', '\n'};

/* The same in every version, so that any release can tell which version a file has. */
typedef struct preamble {
  char magic[8];
  int64_t version, bytes; /* of the whole plan, with the checksum at its end */
} preamble;

typedef struct header {
  int32_t heads, kv_heads, head_dim, value_dim, dtype, fp32_partials, devices, unused;
  char strategy[DCP_STRATEGY_CHARS], method[DCP_STRATEGY_CHARS];
  double predicted_seconds[2];
  int64_t sequences;
} header;

/* With NULL data it only counts. */
typedef struct writer {
  char *data;
  int64_t at;
} writer;

static void put(writer *w, const void *data, int64_t bytes) {
  if (w->data && bytes) memcpy(w->data + w->at, data, (size_t)bytes);
  w->at += bytes;
}

static void put_table(writer *w, dcp_table table) {
  put(w, &table.count, sizeof table.count);
  put(w, table.items, table.count * table.item_bytes);
}

static void put_plan(writer *w, const dcp_plan *plan, int64_t bytes) {
  const dcp_operator *op = &plan->op;
  preamble first = {.version = FORMAT_VERSION, .bytes = bytes};
  header h = {op->heads,
              op->kv_heads,
              op->head_dim,
              op->value_dim,
              op->dtype,
              op->fp32_partials,
              .devices = plan->info.devices,
              .sequences = plan->batch->sequences.count};
  memcpy(first.magic, MAGIC, sizeof MAGIC);
  memcpy(h.strategy, plan->strategy, sizeof h.strategy);
  memcpy(h.method, plan->method, sizeof h.method);
  memcpy(h.predicted_seconds, plan->info.predicted_seconds, sizeof h.predicted_seconds);
  put(w, &first, sizeof first);
  put(w, &h, sizeof h);
  put(w, plan->nodes, h.devices * (int64_t)sizeof *plan->nodes);
  for (int64_t i = 0; i < h.sequences; i++) {
    dcp_table slices = {.item_bytes = sizeof(dcp_slice)};
    slices.items = dcp_batch_slices(plan->batch, i, &slices.count);
    put(w, &plan->batch->sequences.items[i].length, sizeof(int64_t));
    put_table(w, slices);
  }
  put_table(w, (dcp_table){plan->layout->spans.items, plan->layout->spans.count, sizeof(dcp_span)});
  put_table(w, (dcp_table){plan->placement.items, plan->placement.count, sizeof(dcp_placed_tile)});
  for (int64_t i = 0; i < 2 * (int64_t)h.devices; i++) {
    dcp_table tables[DCP_TABLES];
    dcp_program_tables(&plan->programs[i], tables);
    put(w, &plan->programs[i].workspace_bytes, sizeof(int64_t));
    for (int t = 0; t < DCP_TABLES; t++) put_table(w, tables[t]);
  }
  const uint64_t checksum = w->data ? dcp_hash(0, w->data, w->at) : 0;
  put(w, &checksum, sizeof checksum);
}

int64_t dcp_plan_saved_bytes(const dcp_plan *plan) {
  writer counter = {0};
  put_plan(&counter, plan, 0);
  return counter.at;
}

dcp_status dcp_plan_save(const dcp_plan *plan, void *data, int64_t capacity, dcp_error *error) {
  if (!plan || !data) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the plan or the place to save it is NULL");
  const int64_t bytes = dcp_plan_saved_bytes(plan);
  if (capacity < bytes)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "the plan takes %" PRId64 " bytes, and there is room for %" PRId64, bytes, capacity);
  put_plan(&(writer){.data = data}, plan, bytes);
  return DCP_OK;
}

typedef struct reader {
  const char *at, *end;
  dcp_arena arena;
  dcp_error *error;
} reader;

static dcp_status damaged(const reader *r, const char *what) {
  return DCP_FAIL(r->error, DCP_ERR_PLAN, "%s", what);
}

static dcp_status take(reader *r, void *data, int64_t bytes) {
  if (bytes > r->end - r->at) return damaged(r, "it ends too early");
  memcpy(data, r->at, (size_t)bytes);
  r->at += bytes;
  return DCP_OK;
}

static dcp_status take_table(reader *r, dcp_table *table) {
  DCP_TRY(take(r, &table->count, sizeof table->count));
  if (table->count < 0 || table->count > dcp_min((r->end - r->at) / table->item_bytes, INT32_MAX))
    return damaged(r, "a table runs past its end");
  table->items = r->at;
  r->at += table->count * table->item_bytes;
  return DCP_OK;
}

/* Reads a table into aligned memory. */
static dcp_status take_array(reader *r, dcp_arena *arena, size_t item_bytes, void **items, int64_t *count) {
  dcp_table table = {.item_bytes = (int64_t)item_bytes};
  DCP_TRY(take_table(r, &table));
  *count = table.count;
  *items = dcp_arena_array(arena, table.count, item_bytes);
  if (!*items) return DCP_ERR_MEMORY;
  memcpy(*items, table.items, (size_t)table.count * item_bytes);
  return DCP_OK;
}

static dcp_status take_name(const reader *r, char *name, const char *saved) {
  size_t length = 0;
  while (length < DCP_STRATEGY_CHARS &&
         ((saved[length] >= 'a' && saved[length] <= 'z') || saved[length] == '_'))
    length++;
  if (length == 0 || length == DCP_STRATEGY_CHARS || saved[length])
    return damaged(r, "its strategy has no valid name");
  memcpy(name, saved, length);
  return DCP_OK;
}

static dcp_status take_shape(reader *r, const header *h, dcp_plan *plan) {
  const dcp_operator op = {sizeof op,    h->heads, h->kv_heads,     h->head_dim,
                           h->value_dim, h->dtype, h->fp32_partials};
  DCP_TRY(dcp_operator_import(&op, &plan->op, r->error));
  DCP_TRY(take_name(r, plan->strategy, h->strategy));
  DCP_TRY(take_name(r, plan->method, h->method));
  for (int pass = 0; pass < 2; pass++) {
    if (!(h->predicted_seconds[pass] >= 0 && h->predicted_seconds[pass] < 1e100))
      return damaged(r, "its predicted time is not a time");
    plan->info.predicted_seconds[pass] = h->predicted_seconds[pass];
  }
  DCP_TRY(take(r, plan->nodes, h->devices * (int64_t)sizeof *plan->nodes));
  for (int32_t d = 0, nodes = 0; d < h->devices; d++) {
    if (plan->nodes[d] < 0 || plan->nodes[d] > nodes)
      return damaged(r, "its nodes are not numbered in order");
    nodes += plan->nodes[d] == nodes;
  }
  return DCP_OK;
}

static dcp_status take_tokens(reader *r, const header *h, dcp_plan *plan) {
  void *items = NULL;
  int64_t count = 0, length = 0;
  DCP_TRY(dcp_batch_create(&plan->batch, r->error));
  for (int64_t i = 0; i < h->sequences; i++) {
    DCP_TRY(take(r, &length, sizeof length));
    DCP_TRY(take_array(r, &r->arena, sizeof(dcp_slice), &items, &count));
    DCP_TRY(dcp_batch_add_slices(plan->batch, length, items, count, r->error));
    dcp_arena_clear(&r->arena);
  }
  DCP_TRY(take_array(r, &r->arena, sizeof(dcp_span), &items, &count));
  DCP_TRY(dcp_layout_create(plan->batch, h->devices, items, count, &plan->layout, r->error));
  DCP_TRY(take_array(r, &plan->arena, sizeof(dcp_placed_tile), &items, &count));
  plan->placement = (dcp_placed_tiles){items, count, count};
  return DCP_OK;
}

static dcp_status take_plan(reader *r, dcp_plan **out) {
  header h;
  DCP_TRY(take(r, &h, sizeof h));
  if (h.devices < 1 || h.devices > DCP_MAX_DEVICES)
    return damaged(r, "its number of devices is out of range");
  DCP_TRY(dcp_plan_allocate(h.devices, out));
  dcp_plan *plan = *out;
  DCP_TRY(take_shape(r, &h, plan));
  DCP_TRY(take_tokens(r, &h, plan));
  for (dcp_program *p = plan->programs; p < plan->programs + 2 * (int64_t)h.devices; p++) {
    dcp_table tables[DCP_TABLES];
    dcp_program_tables(p, tables);
    DCP_TRY(take(r, &p->workspace_bytes, sizeof p->workspace_bytes));
    for (int t = 0; t < DCP_TABLES; t++) DCP_TRY(take_table(r, &tables[t]));
    DCP_TRY(dcp_program_store(&plan->arena, p, tables));
  }
  if (r->at != r->end) return damaged(r, "it has bytes left over");
  DCP_TRY(dcp_plan_verify(plan, r->error));
  dcp_plan_tally(plan);
  plan->info.hash = dcp_plan_hash(plan);
  return DCP_OK;
}

static dcp_status check_envelope(const char *data, int64_t bytes, preamble *first, dcp_error *error) {
  uint64_t checksum;
  const int64_t least = (int64_t)(sizeof *first + sizeof checksum);
  if (bytes < (int64_t)sizeof MAGIC || memcmp(data, MAGIC, sizeof MAGIC) != 0)
    return DCP_FAIL(error, DCP_ERR_PLAN, "this is not a saved plan");
  if (bytes < least) return DCP_FAIL(error, DCP_ERR_PLAN, "the saved plan is cut short");
  memcpy(first, data, sizeof *first);
  if (first->version != FORMAT_VERSION)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED,
                    "the plan was saved in format %" PRId64 ", and DCP %s reads format %d", first->version,
                    DCP_VERSION, FORMAT_VERSION);
  if (first->bytes < least || first->bytes > bytes)
    return DCP_FAIL(error, DCP_ERR_PLAN,
                    "the saved plan is cut short: it has %" PRId64 " of %" PRId64 " bytes", bytes,
                    first->bytes);
  const int64_t body = first->bytes - (int64_t)sizeof checksum;
  memcpy(&checksum, data + body, sizeof checksum);
  if (checksum != dcp_hash(0, data, body))
    return DCP_FAIL(error, DCP_ERR_PLAN, "the saved plan is damaged: its checksum is wrong");
  return DCP_OK;
}

dcp_status dcp_plan_load(const void *data, int64_t bytes, int64_t *used, dcp_plan **out, dcp_error *error) {
  if (!data || !out) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the data or the place for the plan is NULL");
  preamble first;
  DCP_TRY(check_envelope(data, bytes, &first, error));
  dcp_error why = {{0}};
  const char *start = data;
  reader r = {.at = start + sizeof first, .end = start + first.bytes - sizeof(uint64_t), .error = &why};
  dcp_plan *plan = NULL;
  const dcp_status status = take_plan(&r, &plan);
  dcp_arena_clear(&r.arena);
  if (status != DCP_OK) dcp_plan_release(plan);
  if (status == DCP_ERR_MEMORY) return dcp_finish(status, error);
  if (status != DCP_OK) return DCP_FAIL(error, DCP_ERR_PLAN, "the saved plan is damaged: %s", why.message);
  *out = plan;
  if (used) *used = first.bytes;
  return DCP_OK;
}
