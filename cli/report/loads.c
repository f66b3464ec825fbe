/* How evenly the work lies on the devices, and what travels between them. */
#include "report/pictures.h"

#include <math.h>

enum { HALF_WIDTH = 470, MAX_CELLS = 256, MAX_LABELLED = 8 };

/* Each device's pairs over the mean. */
static double *loads_of(const drawn_plan *s) {
  const int32_t devices = s->info.devices;
  const double total = (double)dcp_batch_pairs(dcp_plan_batch(s->plan)) * dcp_plan_operator(s->plan)->heads;
  double *loads = allocate(devices, sizeof *loads);
  for (int32_t d = 0; d < devices; d++) {
    const dcp_program *p = dcp_plan_program(s->plan, d, DCP_FORWARD);
    for (const dcp_tile *t = p->tiles; t < p->tiles + p->tile_count; t++) {
      const dcp_slice slice = {t->q0, t->q1, t->k0, t->k1, t->lo, t->hi};
      loads[d] += (double)pairs_in(&slice, t->q0, t->q1, t->k0, t->k1) * p->blocks[t->queries].heads *
                  devices / total;
    }
  }
  return loads;
}

void draw_loads(FILE *out, const drawn_plan *plans, int count) {
  double max = 1.2;
  for (int i = 0; i < count; i++) max = fmax(max, plans[i].info.compute_imbalance);
  fputs("<h3>Work of each device</h3><div class=\"pair\">", out);
  for (const drawn_plan *s = plans; s < plans + count; s++) {
    const int32_t devices = s->info.devices;
    const double gap = devices <= 64 ? 0.08 : 0;
    double *loads = loads_of(s);
    fprintf(out, "<figure><figcaption><b>%s</b>: the busiest has %.2f times the mean</figcaption>",
            s->info.strategy, s->info.compute_imbalance);
    const chart c = begin_chart(out, HALF_WIDTH, max, in_times, "device");
    for (int32_t d = 0; d < devices; d++)
      chart_bar(&c, (d + gap) / devices, (d + 1 - gap) / devices, loads[d], colour_of(s, d));
    for (int32_t d = 0; d < devices; d += (devices + 7) / 8)
      chart_tick(&c, (d + 0.5) / devices, with_commas(d).text);
    chart_level(&c, 1, "mean");
    end_chart(&c);
    fputs("</figure>", out);
    free(loads);
  }
  fputs("</div>", out);
}

/* [cells][cells] bytes from one to another, in both passes. A cell is a node, a device if there is only one
 * node, or several of either if they are too many. */
static double *traffic_of(const drawn_plan *s, int32_t ends, int32_t cells) {
  const int32_t *nodes = dcp_plan_nodes(s->plan);
  double *bytes = allocate((int64_t)cells * cells, sizeof *bytes);
  for (int32_t d = 0; d < 2 * s->info.devices; d++) {
    const dcp_program *p = dcp_plan_program(s->plan, d / 2, (dcp_pass)(d % 2));
    for (const dcp_message *m = p->messages; m < p->messages + p->message_count; m++) {
      const int32_t from = s->info.nodes > 1 ? nodes[d / 2] : d / 2,
                    to = s->info.nodes > 1 ? nodes[m->peer] : m->peer;
      if (m->is_send && from != to)
        bytes[from * cells / ends * cells + to * cells / ends] += (double)m->bytes;
    }
  }
  return bytes;
}

/* The square root lets small amounts show beside large ones. */
static int shade_of(double bytes, double max) { return bytes > 0 ? 1 + (int)(254 * sqrt(bytes / max)) : 0; }
static colour colour_of_shade(int shade) {
  return shade ? from_hsl(215, 0.66, 0.86 - 0.6 * shade / 255) : 0xf1f3f6;
}

static void put_table(FILE *out, const double *bytes, int32_t cells, double max) {
  fputs("<table class=\"matrix\"><tr><th>from \\ to</th>", out);
  for (int32_t to = 0; to < cells; to++) fprintf(out, "<th>%d</th>", to);
  for (int32_t i = 0; i < cells * cells; i++) {
    const int shade = shade_of(bytes[i], max);
    if (i % cells == 0) fprintf(out, "</tr><tr><th>%d</th>", i / cells);
    fprintf(out, "<td style=\"background:#%06x;color:#%s\">%s</td>", colour_of_shade(shade),
            shade > 120 ? "fff" : "111", shade ? in_bytes(bytes[i]).text : "");
  }
  fputs("</tr></table>", out);
}

static void put_map(FILE *out, const double *bytes, int32_t cells, double max) {
  bitmap b = {cells, cells, allocate((int64_t)cells * cells, 1)};
  for (int shade = 0; shade < COUNT(b.palette); shade++) b.palette[shade] = colour_of_shade(shade);
  for (int32_t i = 0; i < cells * cells; i++) b.pixels[i] = (uint8_t)shade_of(bytes[i], max);
  put_bitmap(out, &b, "Bytes sent between each pair");
  fputs("<p>Senders down, receivers across. ", out);
  put_key(out, colour_of_shade(shade_of(max / 16, max)), in_bytes(max / 16).text);
  put_key(out, colour_of_shade(255), in_bytes(max).text);
  fputs("</p>", out);
}

void draw_traffic(FILE *out, const drawn_plan *plans, int count) {
  const bool of_nodes = plans->info.nodes > 1;
  const int32_t ends = of_nodes ? plans->info.nodes : plans->info.devices,
                cells = (int32_t)smaller(ends, MAX_CELLS);
  double **bytes = allocate(count, sizeof *bytes), max = 1;
  for (int i = 0; i < count; i++) {
    bytes[i] = traffic_of(&plans[i], ends, cells);
    for (int32_t cell = 0; cell < cells * cells; cell++) max = fmax(max, bytes[i][cell]);
  }
  fprintf(out, "<h3>Traffic between %s</h3><div class=\"pair traffic\">", of_nodes ? "nodes" : "devices");
  for (int i = 0; i < count; i++) {
    const int64_t *total = of_nodes ? plans[i].info.inter_node_bytes : plans[i].info.bytes;
    fprintf(out, "<figure><figcaption><b>%s</b>: %s in both passes</figcaption>", plans[i].info.strategy,
            in_bytes((double)(total[0] + total[1])).text);
    (cells <= MAX_LABELLED ? put_table : put_map)(out, bytes[i], cells, max);
    fputs("</figure>", out);
    free(bytes[i]);
  }
  fputs("</div>", out);
  free(bytes);
}
