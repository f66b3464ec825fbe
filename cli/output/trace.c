#include "output/trace.h"

#include <math.h>

void begin_trace(trace *t, const char *path) {
  *t = (trace){.file = begin_file(path)};
  if (t->file) fputs("{\"displayTimeUnit\":\"ms\",\"traceEvents\":[", t->file->stream);
}

static FILE *next_event(trace *t) {
  fputs(t->events++ ? ",\n" : "\n", t->file->stream);
  return t->file->stream;
}

static void name_tracks(trace *t, const planned *p) {
  static const char *const TRACKS[] = {"compute", "messages"};
  for (int32_t d = 0; d < p->info.devices; d++) {
    fprintf(next_event(t),
            "{\"ph\":\"M\",\"name\":\"process_name\",\"pid\":%d,\"args\":{\"name\":\"device %d, node %d\"}}",
            d, d, dcp_plan_nodes(p->plan)[d]);
    for (int track = 0; track < COUNT(TRACKS); track++)
      fprintf(next_event(t),
              "{\"ph\":\"M\",\"name\":\"thread_name\",\"pid\":%d,\"tid\":%d,\"args\":{\"name\":\"%s\"}}", d,
              track, TRACKS[track]);
  }
}

/* Returns when the last instruction ended. */
static double write_pass(trace *t, const planned *p, int32_t device, dcp_pass pass,
                         const dcp_interval *times) {
  static const char *const NAMES[] = {"attention", "reduce", "copy", "transfer", "wait"};
  const dcp_program *program = dcp_plan_program(p->plan, device, pass);
  double end = 0;
  for (int64_t i = 0; i < program->instruction_count; i++) {
    const dcp_instruction *in = &program->instructions[i];
    const bool transfer = in->opcode == DCP_OP_LAUNCH;
    int64_t bytes = 0;
    for (int32_t m = 0; transfer && m < in->count; m++) bytes += program->messages[in->first + m].bytes;
    fprintf(next_event(t),
            "{\"ph\":\"X\",\"name\":\"%s\",\"cat\":\"%s\",\"pid\":%d,\"tid\":%d,\"ts\":%.3f,\"dur\":%.3f,"
            "\"args\":{\"batch\":%" PRId64 ",\"strategy\":\"%s\",\"instruction\":%" PRId64
            ",\"entries\":%d,\"bytes\":%" PRId64 "}}",
            NAMES[in->opcode], pass == DCP_FORWARD ? "forward" : "backward", device, transfer,
            1e6 * (t->clock + times[i].begin), 1e6 * (times[i].end - times[i].begin), p->batch,
            p->info.strategy, i, in->count, bytes);
    end = fmax(end, times[i].end);
  }
  return end;
}

void add_to_trace(trace *t, const planned *p, const measurement *m) {
  if (t->file && t->events == 0) name_tracks(t, p);
  for (int pass = 0; t->file && pass < 2; pass++) {
    const dcp_interval *times = m->timelines[pass];
    double end = 0;
    for (int32_t d = 0; d < p->info.devices; d++) {
      end = fmax(end, write_pass(t, p, d, (dcp_pass)pass, times));
      times += dcp_plan_program(p->plan, d, (dcp_pass)pass)->instruction_count;
    }
    t->clock += 1.02 * end;
  }
}

void finish_trace(trace *t) {
  if (t->file) fputs("\n]}\n", t->file->stream);
  finish_file(t->file);
}
