#include "run/timeline.h"

#include <math.h>

void split_time(const shard *s, measurement *m) {
  double parts[3] = {0}; /* compute alone, overlapped, exposed */
  for (int pass = 0; pass < 2; pass++) {
    int64_t count;
    const dcp_interval *times = dcp_context_timeline(s->context, (dcp_pass)pass, &count);
    const dcp_instruction *instructions =
        dcp_plan_program(s->plan, s->rank->index, (dcp_pass)pass)->instructions;
    double landed = 0;
    for (int64_t i = 0; i < count; i++) {
      const double seconds = times[i].end - times[i].begin,
                   hidden = fmax(fmin(landed, times[i].end) - times[i].begin, 0);
      if (instructions[i].opcode == DCP_OP_LAUNCH) {
        landed = times[i].end;
        parts[2] += times[i + 1].begin - times[i].begin;
      } else if (instructions[i].opcode == DCP_OP_WAIT) {
        parts[2] += seconds;
      } else {
        parts[0] += seconds - hidden;
        parts[1] += hidden;
      }
    }
  }
  sum_of_all(s->rank, parts, COUNT(parts));
  m->compute_seconds = parts[0] / s->rank->count;
  m->overlapped_seconds = parts[1] / s->rank->count;
  m->exposed_seconds = parts[2] / s->rank->count;
}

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

void add_to_trace(trace *t, const shard *s, const planned *p, const double starts[2]) {
  const bool writes = s->rank->index == 0;
  if (writes && t->events == 0) name_tracks(t, p);
  for (int pass = 0; pass < 2; pass++) {
    int64_t count, most = 1;
    for (int32_t d = 0; d < p->info.devices; d++)
      most = larger(most, dcp_plan_program(p->plan, d, (dcp_pass)pass)->instruction_count);
    const dcp_interval *times = dcp_context_timeline(s->context, (dcp_pass)pass, &count);
    dcp_interval *mine = allocate(most, sizeof *mine);
    for (int64_t i = 0; i < count; i++)
      mine[i] = (dcp_interval){times[i].begin - starts[pass], times[i].end - starts[pass]};
    dcp_interval *all = gather(s->rank, mine, most * (int64_t)sizeof *mine);
    double end = 0;
    for (int32_t d = 0; writes && d < p->info.devices; d++)
      end = fmax(end, write_pass(t, p, d, (dcp_pass)pass, all + d * most));
    if (writes) t->clock += 1.02 * end;
    free(all);
    free(mine);
  }
}

void finish_trace(trace *t) {
  if (t->file) fputs("\n]}\n", t->file->stream);
  finish_file(t->file);
}
