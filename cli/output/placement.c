/* A placement holds only numbers, and can be large, so it is printed directly. */
#include "output/placement.h"

static void write_transfers(FILE *file, const planned *p, dcp_pass pass) {
  const char *comma = "";
  for (int32_t d = 0; d < p->info.devices; d++) {
    const dcp_program *program = dcp_plan_program(p->plan, d, pass);
    for (const dcp_message *m = program->messages; m < program->messages + program->message_count; m++) {
      if (!m->is_send) continue;
      fprintf(file, "%s[%d,%d,%" PRId64 "]", comma, d, m->peer, m->bytes);
      comma = ",";
    }
  }
}

void write_placement(FILE *file, const planned *p) {
  int64_t count;
  const dcp_span *spans = dcp_layout_spans(dcp_plan_layout(p->plan), &count);
  fputs("{\"tokens\":[", file);
  for (int64_t i = 0; i < count; i++)
    fprintf(file, "%s[%d,%" PRId64 ",%" PRId64 ",%d]", i ? "," : "", spans[i].sequence, spans[i].start,
            spans[i].end, spans[i].device);
  const dcp_placed_tile *tiles = dcp_plan_placement(p->plan, &count);
  fputs("],\"tiles\":[", file);
  for (int64_t i = 0; i < count; i++) {
    const dcp_placed_tile *t = &tiles[i];
    fprintf(file, "%s[%d,%d,%d,%" PRId64 ",%" PRId64 ",%" PRId64 ",%" PRId64 ",%d]", i ? "," : "",
            t->sequence, t->h0, t->h1, t->q0, t->q1, t->k0, t->k1, t->device);
  }
  fputs("],\"transfers\":{\"forward\":[", file);
  write_transfers(file, p, DCP_FORWARD);
  fputs("],\"backward\":[", file);
  write_transfers(file, p, DCP_BACKWARD);
  fputs("]}}\n", file);
}
