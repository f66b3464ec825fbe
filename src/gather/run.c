/* Runs a gather on the host. Backward is forward with each copy turned round, and with sums for stores. */
#include "core/half.h"
#include "core/random.h"
#include "exec/context.h"
#include "gather/gather.h"

#define MAX_WIDTH (INT64_C(1) << 24)

typedef struct pass {
  const dcp_gather *gather;
  dcp_transport transport;
  dcp_dtype dtype;
  int64_t width;
  const char *from;
  char *to;
  double timeout;
  bool is_backward;
  dcp_arena arena;
  int64_t row_bytes, from_rows, to_rows;
  char *buffer;    /* all messages */
  int64_t *cursor; /* [devices][2]: the next byte that is received from a peer, and that is sent to it */
  float *sums;     /* backward: [to_rows][width] */
} pass;

static dcp_gather_copy directed(const pass *p, const dcp_gather_copy *c) {
  return p->is_backward ? (dcp_gather_copy){c->result_row, c->input_row, c->rows, c->target, c->source} : *c;
}

static dcp_status check(pass *p, dcp_error *error) {
  const dcp_gather *gather = p->gather;
  if (!gather) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the gather is NULL");
  const int32_t rank = p->transport.rank;
  if (p->transport.ranks != gather->devices || rank < 0 || rank >= gather->devices)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the gather is for %d devices, and this is rank %d of %d",
                    gather->devices, rank, p->transport.ranks);
  if (p->transport.name && strcmp(p->transport.name, "nccl") == 0)
    return DCP_FAIL(error, DCP_ERR_UNSUPPORTED,
                    "NCCL cannot move the host's memory: give the hosts' transport");
  if ((unsigned)p->dtype > DCP_FP16 || p->width < 1 || p->width > MAX_WIDTH)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT,
                    "dtype (%d) must be a dcp_dtype, and width (%" PRId64 ") from 1 to %" PRId64,
                    (int)p->dtype, p->width, MAX_WIDTH);
  p->row_bytes = p->width * dcp_dtype_bytes(p->dtype);
  p->from_rows = (p->is_backward ? gather->result_rows : gather->input_rows)[rank];
  p->to_rows = (p->is_backward ? gather->input_rows : gather->result_rows)[rank];
  if ((p->from_rows && !p->from) || (p->to_rows && !p->to))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "rank %d has rows, and a pointer to them is NULL", rank);
  int64_t rows = 0;
  for (int32_t d = 0; d < gather->devices; d++) rows += gather->result_rows[d];
  if (rows > INT64_MAX / 4 / p->row_bytes)
    return DCP_FAIL(error, DCP_ERR_LIMIT, "%" PRId64 " rows of %" PRId64 " bytes are too many", rows,
                    p->row_bytes);
  return DCP_OK;
}

/* `*agreed` says whether all ranks know the outcome, so that the transport need not be aborted. */
static dcp_status agree(pass *p, bool *agreed, dcp_error *error) {
  const dcp_transport *t = &p->transport;
  const dcp_status status = check(p, error);
  *agreed = t->ranks == 1;
  if (*agreed) return status;
  uint64_t mine = 0, *all;
  if (status == DCP_OK)
    mine =
        dcp_mix(p->gather->hash + ((uint64_t)p->width << 3 | (uint64_t)p->dtype << 1 | p->is_backward)) | 1;
  DCP_TRY(DCP_NEW(&p->arena, all, t->ranks));
  DCP_TRY(t->allgather(t->self, &mine, all, sizeof mine, p->timeout, error));
  *agreed = true;
  DCP_TRY(status);
  for (int32_t rank = 0; rank < t->ranks; rank++)
    if (all[rank] != mine)
      return DCP_FAIL(error, DCP_ERR_PEER, "rank %d has %s", rank,
                      all[rank] ? "another gather, pass, type or width" : "a bad argument");
  *agreed = false;
  return DCP_OK;
}

/* Leaves each peer's first cursor at the start of what came from it. */
static dcp_status exchange(pass *p, dcp_error *error) {
  const dcp_transport *t = &p->transport;
  dcp_message *messages;
  int64_t count = 0, bytes = 0;
  DCP_TRY(DCP_NEW(&p->arena, p->cursor, 2 * (int64_t)t->ranks));
  DCP_TRY(DCP_NEW(&p->arena, messages, 2 * (int64_t)t->ranks));
  DCP_EACH (each, p->gather->copies) {
    const dcp_gather_copy c = directed(p, each);
    if (c.source == c.target) continue;
    if (c.target == t->rank) p->cursor[2 * (int64_t)c.source] += c.rows * p->row_bytes;
    if (c.source == t->rank) p->cursor[2 * (int64_t)c.target + 1] += c.rows * p->row_bytes;
  }
  for (int32_t i = 0; i < 2 * t->ranks; i++) {
    const int64_t size = p->cursor[i];
    if (size)
      messages[count++] = (dcp_message){.offset = bytes, .bytes = size, .peer = i / 2, .is_send = i % 2};
    p->cursor[i] = bytes;
    bytes += size;
  }
  if (count == 0) return DCP_OK;
  DCP_TRY(DCP_NEW(&p->arena, p->buffer, bytes));
  DCP_EACH (each, p->gather->copies) {
    const dcp_gather_copy c = directed(p, each);
    if (c.source != t->rank || c.target == t->rank) continue;
    int64_t *cursor = &p->cursor[2 * (int64_t)c.target + 1];
    memcpy(p->buffer + *cursor, p->from + c.input_row * p->row_bytes, (size_t)(c.rows * p->row_bytes));
    *cursor += c.rows * p->row_bytes;
  }
  DCP_TRY(t->reserve(t->self, count, bytes, error));
  DCP_TRY(t->launch(t->self, NULL, p->buffer, messages, count, p->gather->hash + p->is_backward, error));
  return t->wait(t->self, NULL, p->timeout, error);
}

static dcp_status deliver(pass *p) {
  if (p->to_rows == 0) return DCP_OK;
  if (p->is_backward)
    DCP_TRY(DCP_NEW(&p->arena, p->sums, p->to_rows * p->width));
  else
    memset(p->to, 0, (size_t)(p->to_rows * p->row_bytes));
  DCP_EACH (each, p->gather->copies) {
    const dcp_gather_copy c = directed(p, each);
    if (c.target != p->transport.rank) continue;
    int64_t *cursor = &p->cursor[2 * (int64_t)c.source];
    const char *rows = c.source == c.target ? p->from + c.input_row * p->row_bytes : p->buffer + *cursor;
    *cursor += c.rows * p->row_bytes;
    if (p->is_backward)
      for (int64_t i = 0; i < c.rows * p->width; i++)
        p->sums[c.result_row * p->width + i] += dcp_load_value(p->dtype, rows, i);
    else
      memcpy(p->to + c.result_row * p->row_bytes, rows, (size_t)(c.rows * p->row_bytes));
  }
  if (p->is_backward) dcp_from_fp32(p->dtype, p->sums, p->to, p->to_rows * p->width);
  return DCP_OK;
}

static dcp_status run(pass *p, const dcp_transport *transport, dcp_error *error) {
  const dcp_transport *t = &p->transport;
  p->transport.ranks = 1;
  if (transport) DCP_TRY(dcp_sized_import(&p->transport, sizeof *t, transport, "dcp_transport", error));
  if (transport && (!t->reserve || !t->launch || !t->wait || !t->allgather || !t->abort))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the transport lacks a function");
  dcp_error why = {"out of memory"};
  bool agreed = false;
  dcp_status status = p->timeout > 0 ? DCP_OK : DCP_FAIL(&why, DCP_ERR_ARGUMENT, "timeout must be above 0");
  p->timeout = dcp_fmin(p->timeout, 1e9);
  if (status == DCP_OK) status = agree(p, &agreed, &why);
  if (status == DCP_OK) status = exchange(p, &why);
  if (status == DCP_OK) status = deliver(p);
  if (status != DCP_OK && !agreed) dcp_context_abort(t, status, &why);
  dcp_arena_clear(&p->arena);
  return status == DCP_OK ? DCP_OK : DCP_FAIL(error, status, "%s", why.message);
}

dcp_status dcp_gather_forward(const dcp_gather *gather, dcp_transport *transport, dcp_dtype dtype,
                              int64_t width, const void *input, void *result, double timeout,
                              dcp_error *error) {
  pass p = {
      .gather = gather, .dtype = dtype, .width = width, .from = input, .to = result, .timeout = timeout};
  return run(&p, transport, error);
}

dcp_status dcp_gather_backward(const dcp_gather *gather, dcp_transport *transport, dcp_dtype dtype,
                               int64_t width, const void *d_result, void *d_input, double timeout,
                               dcp_error *error) {
  pass p = {
      .gather = gather, .dtype = dtype, .width = width, .from = d_result, .to = d_input, .timeout = timeout};
  p.is_backward = true;
  return run(&p, transport, error);
}
