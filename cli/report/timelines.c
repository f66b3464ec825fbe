/* What some of the devices do when: a band for each, with compute above and transfers below. */
#include "report/pictures.h"

#include <math.h>

enum { WIDTH = 960, LEFT = 70, PLOT = WIDTH - LEFT - 24, TOP = 18, BAND = 17, MAX_BANDS = 8 };

/* By dcp_opcode. */
static const colour COLOURS[] = {BLUE, GREEN, GREEN, ORANGE, 0xd5d9df};

static int64_t instructions_before(const drawn_plan *s, int pass, int32_t device) {
  int64_t count = 0;
  for (int32_t d = 0; d < device; d++)
    count += dcp_plan_program(s->plan, d, (dcp_pass)pass)->instruction_count;
  return count;
}

static double pass_seconds(const drawn_plan *s, int pass) {
  double end = 0;
  for (int64_t i = instructions_before(s, pass, s->info.devices) - 1; i >= 0; i--)
    end = fmax(end, s->timelines[pass][i].end);
  return end;
}

/* One kind of instruction. A column of pixels is filled as high as that kind's share of its time, so the size
 * is bounded and thousands of short instructions still add up. */
static void draw_kind(FILE *out, const drawn_plan *s, int32_t device, int opcode, double forward, double span,
                      double top) {
  double filled[PLOT + 1] = {0};
  for (int pass = 0; pass < 2; pass++) {
    const dcp_program *p = dcp_plan_program(s->plan, device, (dcp_pass)pass);
    const dcp_interval *times = s->timelines[pass] + instructions_before(s, pass, device);
    for (int64_t i = 0; i < p->instruction_count; i++) {
      if (COLOURS[p->instructions[i].opcode] != COLOURS[opcode]) continue;
      const double begin = fmax((pass * forward + times[i].begin) / span * PLOT, 0),
                   end = fmin((pass * forward + times[i].end) / span * PLOT, PLOT);
      for (int x = (int)fmin(begin, PLOT); x < end; x++) filled[x] += fmin(end, x + 1) - fmax(begin, x);
    }
  }
  const bool is_transfer = opcode == DCP_OP_LAUNCH;
  const double height = is_transfer ? 4 : 9, base = top + (is_transfer ? 14 : 9);
  fprintf(out, "<path fill=\"#%06x\" d=\"M%d %.0f", COLOURS[opcode], LEFT, base);
  for (int x = 0, level = 0; x <= PLOT; x++) {
    const int next = (int)lround(fmin(filled[x], 1) * height);
    if (next != level) fprintf(out, "H%dv%d", LEFT + x, level - next);
    level = next;
  }
  fputs("z\"/>", out);
}

static void draw_timeline(FILE *out, const drawn_plan *s, double span) {
  static const int KINDS[] = {DCP_OP_WAIT, DCP_OP_ATTENTION, DCP_OP_REDUCE, DCP_OP_LAUNCH};
  const int32_t devices = s->info.devices, bands = (int32_t)smaller(devices, MAX_BANDS),
                bottom = TOP + bands * BAND;
  const double forward = pass_seconds(s, DCP_FORWARD), step = round_step(span, 8),
               turn = LEFT + PLOT * forward / span;
  fprintf(out, "<figure><figcaption><b>%s</b>: %s, %s</figcaption><svg role=\"img\" viewBox=\"0 0 %d %d\">",
          s->info.strategy, in_seconds(forward + pass_seconds(s, DCP_BACKWARD)).text,
          s->measured ? "measured" : "predicted", WIDTH, bottom + 22);
  for (int i = 0; i * step <= span; i++)
    fprintf(
        out,
        "<path class=\"grid\" d=\"M%.1f %dV%d\"/><text x=\"%.1f\" y=\"%d\" text-anchor=\"middle\">%s</text>",
        LEFT + PLOT * i * step / span, TOP, bottom, LEFT + PLOT * i * step / span, bottom + 14,
        i ? in_seconds(i * step).text : "0");
  for (int32_t band = 0; band < bands; band++) {
    const int32_t device = bands > 1 ? band * (devices - 1) / (bands - 1) : 0;
    fprintf(out, "<text x=\"%d\" y=\"%d\" text-anchor=\"end\">%s%d</text>", LEFT - 6, TOP + band * BAND + 11,
            band ? "" : "device ", device);
    for (int i = 0; i < COUNT(KINDS); i++)
      draw_kind(out, s, device, KINDS[i], forward, span, TOP + band * BAND);
  }
  fprintf(
      out,
      "<path class=\"level\" d=\"M%.1f 2V%d\"/><text x=\"%.1f\" y=\"11\" text-anchor=\"end\">forward</text>"
      "<text x=\"%.1f\" y=\"11\">backward</text></svg></figure>",
      turn, bottom, turn - 5, turn + 5);
}

void draw_timelines(FILE *out, const drawn_plan *plans, int count) {
  fputs("<h3>Timeline</h3><p>", out);
  put_key(out, COLOURS[DCP_OP_ATTENTION], "attention");
  put_key(out, COLOURS[DCP_OP_REDUCE], "copying rows and merging partial results");
  put_key(out, COLOURS[DCP_OP_WAIT], "waiting");
  put_key(out, COLOURS[DCP_OP_LAUNCH], "messages under way");
  if (plans->info.devices > MAX_BANDS)
    fprintf(out, "%d of the %s devices are shown.", MAX_BANDS, with_commas(plans->info.devices).text);
  fputs("</p>", out);
  for (const drawn_plan *s = plans; s < plans + count; s++) {
    double span = 1e-9;
    for (const drawn_plan *other = plans; other < plans + count; other++)
      if (other->measured == s->measured) span = fmax(span, pass_seconds(other, 0) + pass_seconds(other, 1));
    draw_timeline(out, s, span);
  }
}
