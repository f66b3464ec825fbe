/* What each workspace holds, and the rules for reading and overwriting it. */
#include "plan/verify/machine.h"

dcp_status dcp_machine_fault(const dcp_machine *m, const char *what) {
  return DCP_FAIL(m->error, DCP_ERR_PLAN, "%s pass, device %d, instruction %" PRId64 ": %s",
                  m->pass == DCP_FORWARD ? "forward" : "backward", m->device, m->devices[m->device].next,
                  what);
}

/* The first region that ends after `offset`. */
static int64_t first_after(const dcp_regions *regions, int64_t offset) {
  int64_t low = 0, high = regions->count;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if (regions->items[middle].offset + regions->items[middle].bytes <= offset)
      low = middle + 1;
    else
      high = middle;
  }
  return low;
}

static int64_t head_bytes(dcp_field field) { return field.width * dcp_dtype_bytes(field.dtype); }

dcp_status dcp_machine_tensor(const dcp_machine *m, const dcp_ref *ref, dcp_shape shape) {
  const dcp_operator *op = &m->plan->op;
  const int b = shape.field.buffer;
  const bool of_keys = b == DCP_BUFFER_K || b == DCP_BUFFER_V || b == DCP_BUFFER_DK || b == DCP_BUFFER_DV;
  if (ref->buffer != b || b == DCP_FIELD_DELTA || ref->dtype != (b == DCP_BUFFER_LSE ? DCP_FP32 : op->dtype))
    return dcp_machine_fault(m, "it uses the wrong tensor");
  if (shape.rows < 1 || shape.heads < 1 || ref->offset < 0 ||
      ref->offset > m->plan->layout->tokens[m->device] - shape.rows ||
      ref->head + shape.heads > (of_keys ? op->kv_heads : op->heads))
    return dcp_machine_fault(m, "it goes past the end of a tensor");
  return DCP_OK;
}

dcp_status dcp_machine_locate(dcp_machine *m, const dcp_ref *ref, dcp_region **region, dcp_origin *origin) {
  dcp_regions *regions = &m->devices[m->device].regions;
  const int64_t i = first_after(regions, ref->offset);
  if (ref->buffer != DCP_BUFFER_WORKSPACE || i == regions->count || regions->items[i].offset > ref->offset ||
      regions->items[i].written >= m->step)
    return dcp_machine_fault(m, "it reads data before it is there");
  dcp_region *r = *region = &regions->items[i];
  const int64_t width = head_bytes(r->field), within = ref->offset - r->offset;
  if (ref->pitch != r->heads * width || within % width != 0 || ref->dtype != r->field.dtype)
    return dcp_machine_fault(m, "it reads an array in another shape than it has");
  *origin = r->origin;
  origin->row += within / ref->pitch;
  origin->head += (int32_t)(within % ref->pitch / width);
  return DCP_OK;
}

dcp_status dcp_machine_read(dcp_machine *m, const dcp_ref *ref, dcp_shape shape, dcp_region **region,
                            dcp_origin *origin) {
  if (ref->buffer != DCP_BUFFER_WORKSPACE) {
    *region = NULL;
    *origin = (dcp_origin){ref->offset, m->device, ref->head};
    return dcp_machine_tensor(m, ref, shape);
  }
  DCP_TRY(dcp_machine_locate(m, ref, region, origin));
  dcp_region *r = *region;
  if (r->field.buffer != shape.field.buffer) return dcp_machine_fault(m, "it reads the wrong kind of data");
  if (r->spent) return dcp_machine_fault(m, "it uses a partial result a second time");
  if (shape.rows < 1 || shape.heads < 1 || origin->row - r->origin.row + shape.rows > r->rows ||
      origin->head - r->origin.head + shape.heads > r->heads)
    return dcp_machine_fault(m, "it reads past the end of an array");
  r->read = dcp_max(r->read, m->step);
  return DCP_OK;
}

static dcp_status check_range(const dcp_machine *m, int64_t offset, int64_t bytes) {
  if (offset < 0 || bytes < 1 || bytes > dcp_machine_program(m)->workspace_bytes ||
      offset > dcp_machine_program(m)->workspace_bytes - bytes)
    return dcp_machine_fault(m, "it goes past the end of the workspace");
  return DCP_OK;
}

/* Puts `count` regions in place of [first, last). */
static dcp_status splice(dcp_machine *m, dcp_regions *regions, int64_t first, int64_t last,
                         const dcp_region *with, int64_t count) {
  const int64_t total = regions->count + count - (last - first);
  DCP_TRY(DCP_RESERVE(&m->arena, *regions, total + 1));
  if (total != regions->count)
    memmove(regions->items + first + count, regions->items + last,
            (size_t)(regions->count - last) * sizeof *with);
  if (count) memcpy(regions->items + first, with, (size_t)count * sizeof *with);
  regions->count = total;
  return DCP_OK;
}

static dcp_status overwrite(dcp_machine *m, const dcp_region *fresh) {
  DCP_TRY(check_range(m, fresh->offset, fresh->bytes));
  dcp_regions *regions = &m->devices[m->device].regions;
  const int64_t first = first_after(regions, fresh->offset);
  int64_t last = first;
  for (; last < regions->count && regions->items[last].offset < fresh->offset + fresh->bytes; last++) {
    const dcp_region *r = &regions->items[last];
    if (r->read >= m->step || r->written >= m->step)
      return dcp_machine_fault(m, "it overwrites data that is in use");
    if (r->partial && !r->spent) return dcp_machine_fault(m, "it overwrites a partial result");
  }
  return splice(m, regions, first, last, fresh, 1);
}

dcp_status dcp_machine_write(dcp_machine *m, const dcp_ref *ref, dcp_shape shape, dcp_origin origin,
                             int64_t partial) {
  if (ref->buffer != DCP_BUFFER_WORKSPACE || ref->dtype != shape.field.dtype || shape.rows < 1 ||
      shape.heads < 1 || shape.heads > DCP_MAX_HEADS || ref->pitch != shape.heads * head_bytes(shape.field) ||
      ref->offset % 4 != 0)
    return dcp_machine_fault(m, "it writes an array of the wrong shape");
  return overwrite(m, &(dcp_region){.offset = ref->offset,
                                    .bytes = shape.rows * ref->pitch,
                                    .partial = partial,
                                    .written = m->step,
                                    .origin = origin,
                                    .field = shape.field,
                                    .rows = (int32_t)shape.rows,
                                    .heads = (int32_t)shape.heads});
}

dcp_status dcp_machine_post(dcp_machine *m, const dcp_message *message) {
  if (message->offset % 4 != 0) return dcp_machine_fault(m, "a message is not aligned");
  if (!message->is_send)
    return overwrite(
        m, &(dcp_region){.offset = message->offset, .bytes = message->bytes, .written = DCP_IN_FLIGHT});
  DCP_TRY(check_range(m, message->offset, message->bytes));
  const int64_t end = message->offset + message->bytes;
  dcp_regions *regions = &m->devices[m->device].regions;
  const int64_t first = first_after(regions, message->offset);
  int64_t i = first;
  for (; i < regions->count && regions->items[i].offset < end; i++) {
    dcp_region *r = &regions->items[i];
    if (r->written >= m->step) return dcp_machine_fault(m, "it sends data before it is there");
    if (r->offset < message->offset || r->offset + r->bytes > end)
      return dcp_machine_fault(m, "it sends part of an array");
    if (r->spent) return dcp_machine_fault(m, "it sends a partial result that was already used");
    r->spent = r->partial != 0;
    r->read = DCP_IN_FLIGHT;
  }
  return i > first ? DCP_OK : dcp_machine_fault(m, "it sends data before it is there");
}

dcp_status dcp_machine_deliver(dcp_machine *m, int32_t source, const dcp_message *send, int32_t target,
                               const dcp_message *receive) {
  if (send->bytes != receive->bytes) return dcp_machine_fault(m, "a send and its receive differ in size");
  const dcp_regions *from = &m->devices[source].regions;
  dcp_regions *to = &m->devices[target].regions;
  /* The gaps between the arrays stay locked too: the transport writes them. */
  int64_t at = receive->offset;
  m->in_transit.count = 0;
  for (int64_t i = first_after(from, send->offset);; i++) {
    const bool more = i < from->count && from->items[i].offset < send->offset + send->bytes;
    dcp_region r = more ? from->items[i] : (dcp_region){.offset = send->offset + send->bytes};
    r.offset += receive->offset - send->offset;
    r.written = DCP_IN_FLIGHT, r.read = 0, r.spent = false;
    if (r.offset > at)
      DCP_TRY(DCP_PUSH(&m->arena, m->in_transit,
                       (dcp_region){.offset = at, .bytes = r.offset - at, .written = DCP_IN_FLIGHT}));
    if (!more) break;
    DCP_TRY(DCP_PUSH(&m->arena, m->in_transit, r));
    at = r.offset + r.bytes;
  }
  const int64_t place = first_after(to, receive->offset);
  return splice(m, to, place, place + 1, m->in_transit.items, m->in_transit.count);
}

void dcp_machine_land(dcp_machine *m) {
  dcp_regions *regions = &m->devices[m->device].regions;
  int64_t kept = 0;
  DCP_EACH (r, *regions) {
    if (r->written == DCP_IN_FLIGHT) r->written = m->step;
    if (r->read == DCP_IN_FLIGHT) r->read = m->step;
    if (r->rows > 0 && !r->spent) regions->items[kept++] = *r;
  }
  regions->count = kept;
}
