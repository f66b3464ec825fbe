#include "core/sort.h"
#include "plan/lower/lower.h"

static uint64_t row_key(int64_t operand, int64_t row) { return (uint64_t)operand << 32 | (uint64_t)row; }

static uint64_t buffer_order(const void *item) {
  const dcp_row_buffer *b = item;
  return row_key(b->operand, b->start);
}

static dcp_status add_buffer(dcp_lowering *l, int32_t operand, int64_t start, int64_t end, int32_t first_use,
                             int64_t own_row) {
  const dcp_operand *o = &l->schedule->operands.items[operand];
  return DCP_PUSH(&l->arena, l->buffers,
                  (dcp_row_buffer){operand, (int32_t)start, (int32_t)end, o->side, o->head, o->heads,
                                   first_use, (int32_t)own_row});
}

static dcp_status keep_transfer(void *context, const dcp_transfer *t) {
  dcp_lowering *l = context;
  if (t->device == l->device) DCP_TRY(add_buffer(l, t->operand, t->start, t->end, t->first_use, DCP_NONE));
  return DCP_PUSH(&l->arena, l->transfers, *t);
}

dcp_status dcp_list_buffers(dcp_lowering *l) {
  const dcp_schedule *s = l->schedule;
  DCP_EACH (span, s->layout->spans) {
    if (span->device != l->device) continue;
    for (int32_t o = s->first_operand[span->sequence]; o < s->first_operand[span->sequence + 1]; o++)
      DCP_TRY(add_buffer(l, o, span->start, span->end, 0, span->row));
  }
  DCP_TRY(dcp_schedule_visit(s, l->device, keep_transfer, l));
  return dcp_sort_by(l->buffers.items, l->buffers.count, sizeof(dcp_row_buffer), buffer_order);
}

dcp_status dcp_find_buffer(const dcp_lowering *l, int32_t operand, int64_t start, int64_t end,
                           int32_t *buffer) {
  const dcp_row_buffer *b = l->buffers.items;
  for (int64_t count = l->buffers.count; count > 1; count -= count / 2)
    b += buffer_order(&b[count / 2]) <= row_key(operand, start) ? count / 2 : 0;
  if (l->buffers.count == 0 || b->operand != operand || b->start > start || b->end < end)
    return DCP_FAIL(l->error, DCP_ERR_PLAN, "device %d needs rows that no transfer brings", l->device);
  *buffer = (int32_t)(b - l->buffers.items);
  return DCP_OK;
}
