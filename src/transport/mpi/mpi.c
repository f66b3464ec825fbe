/* Messages over MPI. Every call is one that does not block, polled under a deadline; the polling also moves
 * the data, since many MPI libraries do nothing in the background. A rank that fails sends its reason to all
 * others on a second communicator, on which each keeps a receive posted. */
#include "core/arena.h"
#include "core/clock.h"
#include "plugins/plugins.h"
#include <mpi.h>
#include <stdlib.h>
#include <string.h>

/* Messages go in segments. Over TCP, a large send needs handshakes that queue behind the peer's own data, so
 * that the two directions take turns; segments below Open MPI's eager limit need none. Very long messages
 * have longer segments, to keep the requests few, but within what an int can count. */
static const int64_t MIN_SEGMENT = 60 << 10, MAX_SEGMENT = 1 << 30, MAX_SEGMENTS = 1024;
enum { TAGS = 32767, DATA = 0, ALARMS = 1 };

typedef struct expected {
  int peer, bytes; /* -1 bytes if it is not a receive; -1 as the peer of a collective */
} expected;

typedef struct endpoint {
  dcp_transport table;
  dcp_arena arena;
  MPI_Comm comms[2];
  bool owns_mpi, failed, stuck; /* stuck: MPI holds requests that will never end */
  dcp_error reason, alarm;
  MPI_Request listener;
  /* The requests in flight. */
  DCP_LIST(MPI_Request) requests;
  DCP_LIST(expected) expectations;
  DCP_LIST(MPI_Status) statuses;
  DCP_LIST(int) finished;
  int open, tag;
  /* An allgather cannot be cancelled, so it works on memory that can be left to it. */
  DCP_LIST(char) gathered;
  int32_t *nodes;
  MPI_Request *alarms; /* [ranks] */
} endpoint;

/* Gives requests a moment to end, and then lets go of those that have not. */
static void abandon(endpoint *e, MPI_Request *requests, int count) {
  int done = 0;
  for (const double deadline = dcp_now() + 0.5; !done && dcp_now() < deadline; dcp_nap(1e-4))
    if (MPI_Testall(count, requests, &done, MPI_STATUSES_IGNORE) != MPI_SUCCESS) break;
  e->stuck |= !done;
}

static dcp_status fail(endpoint *e, dcp_status status, const char *reason, bool tell_others,
                       dcp_error *error) {
  if (!e->failed) {
    e->failed = true;
    dcp_explain(&e->reason, "%s", reason);
    for (int r = 0; tell_others && e->alarms && r < e->table.ranks; r++)
      if (r != e->table.rank)
        MPI_Isend(&e->reason, sizeof e->reason, MPI_BYTE, r, 0, e->comms[ALARMS], &e->alarms[r]);
    for (int64_t i = 0; i < e->requests.count; i++)
      if (e->requests.items[i] != MPI_REQUEST_NULL && e->expectations.items[i].bytes >= 0)
        MPI_Cancel(&e->requests.items[i]);
    if (e->alarms) abandon(e, e->alarms, e->table.ranks);
    abandon(e, e->requests.items, (int)e->requests.count);
  }
  return DCP_FAIL(error, status, "%s", e->reason.message);
}

static dcp_status check(endpoint *e, int code, int peer, dcp_error *error) {
  if (code == MPI_SUCCESS) return DCP_OK;
  char text[MPI_MAX_ERROR_STRING];
  int length = 0;
  dcp_error why;
  MPI_Error_string(code, text, &length);
  if (peer >= 0)
    dcp_explain(&why, "the link between ranks %d and %d failed: %.*s", e->table.rank, peer, length, text);
  else
    dcp_explain(&why, "MPI failed on rank %d: %.*s", e->table.rank, length, text);
  return fail(e, DCP_ERR_PEER, why.message, true, error);
}

static dcp_status check_finished(endpoint *e, int code, int index, MPI_Status *status, dcp_error *error) {
  const expected *x = &e->expectations.items[index];
  if (code == MPI_ERR_IN_STATUS) DCP_TRY(check(e, status->MPI_ERROR, x->peer, error));
  int bytes = 0;
  if (x->bytes < 0 || (MPI_Get_count(status, MPI_BYTE, &bytes) == MPI_SUCCESS && bytes == x->bytes &&
                       status->MPI_TAG == e->tag))
    return DCP_OK;
  dcp_error why;
  dcp_explain(&why, "rank %d, waiting for rank %d: it is in another plan or pass", e->table.rank, x->peer);
  return fail(e, DCP_ERR_PEER, why.message, true, error);
}

static dcp_status poll_once(endpoint *e, dcp_error *error) {
  if (e->failed) return fail(e, DCP_ERR_PEER, "", false, error);
  int count = 0, alarmed = 0;
  if (e->listener != MPI_REQUEST_NULL)
    DCP_TRY(check(e, MPI_Test(&e->listener, &alarmed, MPI_STATUS_IGNORE), -1, error));
  if (alarmed) return fail(e, DCP_ERR_PEER, e->alarm.message, false, error);
  if (e->open == 0) return DCP_OK;
  const int code =
      MPI_Testsome((int)e->requests.count, e->requests.items, &count, e->finished.items, e->statuses.items);
  if (code != MPI_ERR_IN_STATUS) DCP_TRY(check(e, code, -1, error));
  for (int i = 0; i < count; i++, e->open--)
    DCP_TRY(check_finished(e, code, e->finished.items[i], &e->statuses.items[i], error));
  return DCP_OK;
}

/* One poll moves about one fragment per connection. A poll that takes longer than an idle one has moved
 * something, and is followed by another. */
static dcp_status progress(void *self, int32_t *done, dcp_error *error) {
  const double idle_seconds = 8e-6, max_seconds = 2e-3;
  endpoint *e = self;
  double now = dcp_now(), before;
  const double deadline = now + max_seconds;
  do {
    before = now;
    DCP_TRY(poll_once(e, error));
    now = dcp_now();
  } while (e->open > 0 && now - before > idle_seconds && now < deadline);
  *done = e->open == 0;
  return DCP_OK;
}

/* Spins at first. Then it naps between polls, to leave the core to a rank that may share it. */
static dcp_status wait_for_group(void *self, void *stream, double timeout, dcp_error *error) {
  endpoint *e = self;
  (void)stream;
  int32_t done = 0;
  for (const double start = dcp_now();;) {
    DCP_TRY(progress(e, &done, error));
    const double waited = dcp_now() - start;
    if (done || waited > timeout) break;
    if (waited > 1e-4) dcp_nap(2e-5);
  }
  if (done) return DCP_OK;
  int64_t late = 0;
  while (e->requests.items[late] == MPI_REQUEST_NULL) late++;
  dcp_error why;
  if (e->expectations.items[late].peer >= 0)
    dcp_explain(&why, "rank %d, waiting for rank %d: no answer in %g s", e->table.rank,
                e->expectations.items[late].peer, timeout);
  else
    dcp_explain(&why, "rank %d, waiting for the others: no answer in %g s", e->table.rank, timeout);
  return fail(e, DCP_ERR_TIMEOUT, why.message, true, error);
}

static dcp_status reserve(void *self, int64_t messages, int64_t bytes, dcp_error *error) {
  endpoint *e = self;
  const int64_t count =
      messages + dcp_min(bytes / MIN_SEGMENT, messages * MAX_SEGMENTS + bytes / MAX_SEGMENT);
  const bool short_of_memory =
      /* NOLINTNEXTLINE(bugprone-sizeof-expression): a request is a pointer in Open MPI */
      DCP_RESERVE(&e->arena, e->requests, count) || DCP_RESERVE(&e->arena, e->expectations, count) ||
      DCP_RESERVE(&e->arena, e->statuses, count) || DCP_RESERVE(&e->arena, e->finished, count);
  return dcp_finish(short_of_memory ? DCP_ERR_MEMORY : DCP_OK, error);
}

static dcp_status begin_group(endpoint *e, dcp_error *error) {
  e->requests.count = e->open = 0;
  return poll_once(e, error);
}

static MPI_Request *add_request(endpoint *e, int peer, int bytes) {
  e->expectations.items[e->requests.count] = (expected){peer, bytes};
  e->requests.items[e->requests.count] = MPI_REQUEST_NULL;
  e->open++;
  return &e->requests.items[e->requests.count++];
}

/* The first segment is synchronous, so that a sender cannot run ahead and fill its peer's memory. */
static dcp_status post(endpoint *e, char *data, const dcp_message *m, dcp_error *error) {
  const int64_t segment = dcp_clamp(dcp_ceil_div(m->bytes, MAX_SEGMENTS), MIN_SEGMENT, MAX_SEGMENT);
  for (int64_t at = 0; at < m->bytes; at += segment) {
    const int bytes = (int)dcp_min(m->bytes - at, segment);
    MPI_Request *request = add_request(e, m->peer, m->is_send ? -1 : bytes);
    const int code =
        m->is_send ? (at == 0 ? MPI_Issend : MPI_Isend)(data + at, bytes, MPI_BYTE, m->peer, e->tag,
                                                        e->comms[DATA], request)
                   : MPI_Irecv(data + at, bytes, MPI_BYTE, m->peer, MPI_ANY_TAG, e->comms[DATA], request);
    DCP_TRY(check(e, code, m->peer, error));
  }
  return DCP_OK;
}

static dcp_status launch(void *self, void *stream, void *base, const dcp_message *messages, int64_t count,
                         uint64_t label, dcp_error *error) {
  endpoint *e = self;
  (void)stream;
  int64_t total = 0;
  for (int64_t i = 0; i < count; i++) total += messages[i].bytes;
  DCP_TRY(reserve(e, count, total, error));
  DCP_TRY(begin_group(e, error));
  e->tag = (int)(label % TAGS);
  for (int32_t sends = 0; sends < 2; sends++)
    for (const dcp_message *m = messages; m < messages + count; m++)
      if (m->is_send == sends) DCP_TRY(post(e, (char *)base + m->offset, m, error));
  return poll_once(e, error);
}

static dcp_status allgather(void *self, const void *mine, void *all, int64_t bytes, double timeout,
                            dcp_error *error) {
  endpoint *e = self;
  if (bytes < 1 || bytes > MAX_SEGMENT)
    return DCP_FAIL(error, DCP_ERR_LIMIT, "cannot gather %" PRId64 " bytes per rank", bytes);
  DCP_TRY(begin_group(e, error));
  DCP_TRY(dcp_finish(DCP_RESERVE(&e->arena, e->gathered, bytes * e->table.ranks), error));
  memcpy(e->gathered.items + bytes * e->table.rank, mine, (size_t)bytes);
  DCP_TRY(check(e,
                MPI_Iallgather(MPI_IN_PLACE, 0, MPI_BYTE, e->gathered.items, (int)bytes, MPI_BYTE,
                               e->comms[DATA], add_request(e, -1, -1)),
                -1, error));
  DCP_TRY(wait_for_group(e, NULL, timeout, error));
  memcpy(all, e->gathered.items, (size_t)(bytes * e->table.ranks));
  return DCP_OK;
}

static void abort_all(void *self, const char *reason) { fail(self, DCP_ERR_PEER, reason, true, NULL); }

/* After a failure MPI is not ended, since that would wait for all ranks. */
static void destroy(void *self) {
  endpoint *e = self;
  int ended = 0;
  MPI_Finalized(&ended);
  if (!ended && e->listener != MPI_REQUEST_NULL) {
    MPI_Cancel(&e->listener);
    abandon(e, &e->listener, 1);
  }
  for (int i = 0; i < 2 && !ended && !e->failed; i++)
    if (e->comms[i] != MPI_COMM_NULL) MPI_Comm_free(&e->comms[i]);
  if (e->owns_mpi && !ended && !e->failed) MPI_Finalize();
  if (e->stuck) return; /* MPI may still write to this memory */
  dcp_arena_clear(&e->arena);
  free(e);
}

/* A node's label is the lowest rank that shares memory with it. */
static dcp_status find_nodes(endpoint *e, double timeout, dcp_error *error) {
  MPI_Comm node;
  int32_t label = e->table.rank;
  DCP_TRY(check(e, MPI_Comm_split_type(e->comms[DATA], MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &node), -1,
                error));
  const int code = MPI_Bcast(&label, 1, MPI_INT32_T, 0, node);
  MPI_Comm_free(&node);
  DCP_TRY(check(e, code, -1, error));
  e->table.nodes = e->nodes;
  return allgather(e, &label, e->nodes, sizeof label, timeout, error);
}

static dcp_status connect_ranks(endpoint *e, MPI_Comm parent, double timeout, dcp_error *error) {
  enum { GATHERED_BYTES = 256 }; /* per rank: enough for the executor, which must not allocate in a pass */
  MPI_Comm_rank(parent, &e->table.rank);
  MPI_Comm_size(parent, &e->table.ranks);
  DCP_TRY(reserve(e, 1, 0, error));
  MPI_Request *alarms = dcp_arena_array(&e->arena, e->table.ranks, sizeof(MPI_Request));
  if (!alarms || DCP_NEW(&e->arena, e->nodes, e->table.ranks) ||
      DCP_RESERVE(&e->arena, e->gathered, (int64_t)GATHERED_BYTES * e->table.ranks))
    return dcp_finish(DCP_ERR_MEMORY, error);
  for (int i = 0; i < 2; i++) {
    DCP_TRY(begin_group(e, error));
    DCP_TRY(check(e, MPI_Comm_idup(parent, &e->comms[i], add_request(e, -1, -1)), -1, error));
    DCP_TRY(wait_for_group(e, NULL, timeout, error));
    MPI_Comm_set_errhandler(e->comms[i], MPI_ERRORS_RETURN);
  }
  for (int r = 0; r < e->table.ranks; r++) alarms[r] = MPI_REQUEST_NULL;
  e->alarms = alarms;
  DCP_TRY(find_nodes(e, timeout, error));
  /* Listening starts last, or the alarm of a rank that is already further on could fail this creation. */
  return check(
      e, MPI_Irecv(&e->alarm, sizeof e->alarm, MPI_BYTE, MPI_ANY_SOURCE, 0, e->comms[ALARMS], &e->listener),
      -1, error);
}

dcp_status dcp_mpi_open(const void *communicator, double timeout, dcp_transport **transport,
                        dcp_error *error) {
  int started = 0, ended = 0, level;
  MPI_Initialized(&started);
  MPI_Finalized(&ended);
  if (ended || (communicator && !started))
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "MPI has %s", ended ? "ended" : "not been started");
  const MPI_Comm parent = communicator ? *(const MPI_Comm *)communicator : MPI_COMM_WORLD;
  if (parent == MPI_COMM_NULL) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the communicator is MPI_COMM_NULL");
  if (!started && MPI_Init_thread(NULL, NULL, MPI_THREAD_SERIALIZED, &level) != MPI_SUCCESS)
    return DCP_FAIL(error, DCP_ERR_SYSTEM, "MPI does not start");
  endpoint *e = calloc(1, sizeof *e);
  if (!e) return dcp_finish(DCP_ERR_MEMORY, error);
  *e = (endpoint){.table = {sizeof e->table, e, "mpi", 0, 1, NULL, reserve, launch, wait_for_group, progress,
                            allgather, abort_all, destroy},
                  .comms = {MPI_COMM_NULL, MPI_COMM_NULL},
                  .owns_mpi = !started,
                  .listener = MPI_REQUEST_NULL};
  const dcp_status status = connect_ranks(e, parent, timeout, error);
  e->failed |= status != DCP_OK;
  if (status == DCP_OK)
    *transport = &e->table;
  else
    destroy(e);
  return status;
}
