/* The saved form of a plan. docs/formats.md describes it. */
#include "core/hash.h"
#include "plan/plan.h"
#include <stdlib.h>

/* Format 1 holds the instructions of every device, and format 2 the schedule that they are lowered from. */
enum { FORMAT_PROGRAMS = 1, FORMAT_SCHEDULE = 2 };
static const char MAGIC[8] = {'D', 'C', 'P', 'P', 'L', 'A', 'N', '\n'};

/* The same in every version, so that any release can tell which version a file has. */
typedef struct preamble {
  char magic[8];
  int64_t version, bytes; /* of the whole plan, with the checksum at its end */
} preamble;

typedef struct header {
  int32_t heads, kv_heads, head_dim, value_dim, dtype, fp32_partials, devices;
  int32_t first_return; /* unused in format 1 */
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

#define PUT_LIST(w, list) put_table(w, (dcp_table){(list).items, (list).count, sizeof *(list).items})

static void put_programs(writer *w, const dcp_plan *plan) {
  for (int64_t i = 0; i < 2 * (int64_t)plan->info.devices; i++) {
    const dcp_program *program = dcp_program_of(plan, i / 2, (int)(i % 2));
    dcp_table tables[DCP_TABLES];
    dcp_program_tables(program, tables);
    put(w, &program->workspace_bytes, sizeof(int64_t));
    for (int t = 0; t < DCP_TABLES; t++) put_table(w, tables[t]);
  }
}

static void put_plan(writer *w, const dcp_plan *plan, int64_t bytes) {
  const dcp_operator *op = &plan->op;
  preamble first = {.version = plan->only_programs ? FORMAT_PROGRAMS : FORMAT_SCHEDULE, .bytes = bytes};
  header h = {op->heads,
              op->kv_heads,
              op->head_dim,
              op->value_dim,
              op->dtype,
              op->fp32_partials,
              .devices = plan->info.devices,
              .first_return = plan->schedule.first_return,
              .sequences = plan->batch->sequences.count};
  memcpy(first.magic, MAGIC, sizeof MAGIC);
  memcpy(h.strategy, plan->strategy, sizeof h.strategy);
  memcpy(h.method, plan->method, sizeof h.method);
  memcpy(h.predicted_seconds, plan->info.predicted_seconds, sizeof h.predicted_seconds);
  put(w, &first, sizeof first);
  put(w, &h, sizeof h);
  put(w, dcp_plan_nodes(plan), h.devices * (int64_t)sizeof(int32_t));
  for (int64_t i = 0; i < h.sequences; i++) {
    dcp_table slices = {.item_bytes = sizeof(dcp_slice)};
    slices.items = dcp_batch_slices(plan->batch, i, &slices.count);
    put(w, &plan->batch->sequences.items[i].length, sizeof(int64_t));
    put_table(w, slices);
  }
  PUT_LIST(w, plan->layout->spans);
  PUT_LIST(w, plan->schedule.tiles);
  if (plan->only_programs) {
    put_programs(w, plan);
  } else {
    PUT_LIST(w, plan->schedule.meshes);
    PUT_LIST(w, plan->schedule.routes);
    PUT_LIST(w, plan->schedule.local_steps);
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

/* Reads one of a schedule's lists. */
#define TAKE_LIST(r, schedule, name)                                                                         \
  do {                                                                                                       \
    void *list_items = NULL;                                                                                 \
    DCP_TRY(take_array(r, &(schedule)->arena, sizeof *(schedule)->name.items, &list_items,                   \
                       &(schedule)->name.count));                                                            \
    (schedule)->name.items = list_items;                                                                     \
    (schedule)->name.capacity = (schedule)->name.count;                                                      \
  } while (0)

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

static dcp_status take_shape(reader *r, const header *h, dcp_plan **out) {
  const dcp_operator saved = {sizeof saved, h->heads, h->kv_heads,     h->head_dim,
                              h->value_dim, h->dtype, h->fp32_partials};
  dcp_operator op;
  int32_t *nodes;
  DCP_TRY(dcp_operator_import(&saved, &op, r->error));
  if (h->devices < 1 || h->devices > DCP_MAX_DEVICES)
    return damaged(r, "its number of devices is out of range");
  DCP_TRY(DCP_NEW(&r->arena, nodes, h->devices));
  DCP_TRY(take(r, nodes, h->devices * (int64_t)sizeof *nodes));
  DCP_TRY(dcp_plan_allocate(&op, h->devices, nodes, out));
  dcp_plan *plan = *out;
  if (memcmp(nodes, dcp_plan_nodes(plan), (size_t)h->devices * sizeof *nodes) != 0)
    return damaged(r, "its nodes are not numbered in order");
  DCP_TRY(take_name(r, plan->strategy, h->strategy));
  DCP_TRY(take_name(r, plan->method, h->method));
  for (int pass = 0; pass < 2; pass++) {
    if (!(h->predicted_seconds[pass] >= 0 && h->predicted_seconds[pass] < 1e100))
      return damaged(r, "its predicted time is not a time");
    plan->info.predicted_seconds[pass] = h->predicted_seconds[pass];
    plan->info.layer_seconds += h->predicted_seconds[pass];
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
  plan->schedule.batch = plan->batch;
  plan->schedule.layout = plan->layout;
  TAKE_LIST(r, &plan->schedule, tiles);
  return dcp_plan_check_tiles(plan, r->error);
}

static dcp_status take_programs(reader *r, dcp_plan *plan) {
  plan->only_programs = true;
  for (int32_t d = 0; d < plan->info.devices; d++) {
    dcp_programs *programs = calloc(1, sizeof *programs);
    if (!programs) return DCP_ERR_MEMORY;
    atomic_store(&plan->programs[d], programs);
    for (dcp_program *p = programs->of; p < programs->of + 2; p++) {
      dcp_table tables[DCP_TABLES];
      dcp_program_tables(p, tables);
      DCP_TRY(take(r, &p->workspace_bytes, sizeof p->workspace_bytes));
      for (int t = 0; t < DCP_TABLES; t++) DCP_TRY(take_table(r, &tables[t]));
      DCP_TRY(dcp_program_store(&programs->arena, p, tables));
    }
  }
  return DCP_OK;
}

static dcp_status take_schedule(reader *r, const header *h, dcp_schedule *s) {
  s->first_return = h->first_return;
  TAKE_LIST(r, s, meshes);
  TAKE_LIST(r, s, routes);
  TAKE_LIST(r, s, local_steps);
  DCP_TRY(dcp_schedule_analyse(s, r->error));
  DCP_TRY(dcp_schedule_check(s, r->error));
  return dcp_schedule_time_readers(s);
}

static dcp_status take_plan(reader *r, int64_t version, dcp_plan **out) {
  header h;
  DCP_TRY(take(r, &h, sizeof h));
  DCP_TRY(take_shape(r, &h, out));
  dcp_plan *plan = *out;
  DCP_TRY(take_tokens(r, &h, plan));
  DCP_TRY(version == FORMAT_PROGRAMS ? take_programs(r, plan) : take_schedule(r, &h, &plan->schedule));
  if (r->at != r->end) return damaged(r, "it has bytes left over");
  DCP_TRY(dcp_plan_verify(plan, r->error));
  dcp_plan_count(plan);
  plan->info.hash = dcp_plan_hash(plan);
  return DCP_OK;
}

static dcp_status check_envelope(const char *data, int64_t bytes, preamble *first, dcp_error *error) {
  uint64_t checksum;
  const int64_t min_bytes = (int64_t)(sizeof *first + sizeof checksum);
  if (bytes < (int64_t)sizeof MAGIC || memcmp(data, MAGIC, sizeof MAGIC) != 0)
    return DCP_FAIL(error, DCP_ERR_PLAN, "this is not a saved plan");
  if (bytes < min_bytes) return DCP_FAIL(error, DCP_ERR_PLAN, "the saved plan is cut short");
  memcpy(first, data, sizeof *first);
  if (first->version != FORMAT_PROGRAMS && first->version != FORMAT_SCHEDULE)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED,
                    "the plan was saved in format %" PRId64 ", and DCP %s reads formats 1 to %d",
                    first->version, DCP_VERSION, FORMAT_SCHEDULE);
  if (first->bytes < min_bytes || first->bytes > bytes)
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
  const dcp_status status = take_plan(&r, first.version, &plan);
  dcp_arena_clear(&r.arena);
  if (status != DCP_OK) dcp_plan_release(plan);
  if (status == DCP_ERR_MEMORY) return dcp_finish(status, error);
  if (status != DCP_OK) return DCP_FAIL(error, DCP_ERR_PLAN, "the saved plan is damaged: %s", why.message);
  *out = plan;
  if (used) *used = first.bytes;
  return DCP_OK;
}
