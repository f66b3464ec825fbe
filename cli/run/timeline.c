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

void gather_timelines(const shard *s, const double starts[2], measurement *m) {
  const int32_t devices = s->rank->count;
  for (int pass = 0; pass < 2; pass++) {
    int64_t count, max = 1;
    for (int32_t d = 0; d < devices; d++)
      max = larger(max, dcp_plan_program(s->plan, d, (dcp_pass)pass)->instruction_count);
    const dcp_interval *times = dcp_context_timeline(s->context, (dcp_pass)pass, &count);
    dcp_interval *mine = allocate(max, sizeof *mine);
    for (int64_t i = 0; i < count; i++)
      mine[i] = (dcp_interval){times[i].begin - starts[pass], times[i].end - starts[pass]};
    dcp_interval *all = gather(s->rank, mine, max * (int64_t)sizeof *mine), *end = all;
    for (int32_t d = 0; d < devices; d++, end += count) {
      count = dcp_plan_program(s->plan, d, (dcp_pass)pass)->instruction_count;
      memmove(end, all + d * max, (size_t)count * sizeof *all);
    }
    free(mine);
    if (s->rank->index == 0)
      m->timelines[pass] = all;
    else
      free(all);
  }
}
