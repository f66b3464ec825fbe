/* Gathers what the page needs, and writes its text and its figures over all batches. */
#include "report/report.h"

#include "output/file.h"
#include "report/pictures.h"
#include <math.h>

enum { OCTAVES = 27, WIDTH = 470, MAX_BARS = 400 };

static const char STYLE[] =
    "body{font:15px/1.45 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:980px;margin:0 "
    "auto;padding:24px 20px 48px}"
    "h1{font-size:28px;line-height:1.2;margin:8px 0}h2{font-size:20px;margin:30px 0 "
    "8px;padding-top:14px;border-top:1px solid #dde1e7}"
    "h3{font-size:16px;margin:20px 0 4px}p{margin:5px 0;color:#4a5565}figure{margin:4px 0;min-width:0}"
    "figcaption{font-size:14px;color:#4a5565}svg,img{display:block;width:100%}"
    ".kind{display:inline-block;padding:1px "
    "10px;border-radius:11px;background:#e3edfb;color:#1c4e94;font-weight:600}"
    ".wrong{color:#b3202c;font-weight:600}.wide{overflow-x:auto}"
    ".pair,.masks{display:grid;gap:4px "
    "24px;grid-template-columns:repeat(auto-fill,minmax(min(380px,100%),1fr))}"
    ".masks{grid-template-columns:repeat(auto-fill,minmax(min(200px,40%),1fr));margin:10px 0}"
    ".traffic img{max-width:340px;image-rendering:pixelated}"
    "table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}"
    "th,td{padding:4px 8px;text-align:right;white-space:nowrap}th{font-size:13px;color:#4a5565}"
    "th:first-child,td:first-child{text-align:left}.figures td{border-top:1px solid #e8ebef}"
    ".bar{width:22%}.bar i{display:block;height:12px;min-width:1px}"
    ".matrix{font-size:12px;table-layout:fixed}.matrix th,.matrix td{text-align:center;padding:6px "
    "0;font-size:11px;border:2px solid #fff}"
    ".key{white-space:nowrap;margin-right:16px;display:inline-block}.key "
    "i{display:inline-block;width:11px;height:11px}"
    ".key i:last-of-type{margin-right:5px}"
    "text{font-size:12px;fill:#4a5565}.over{paint-order:stroke;stroke:#fff;stroke-width:3}"
    ".grid{stroke:#e3e6eb}.level{stroke:#1c2430;stroke-dasharray:4 3}";

/* One strategy. */
typedef struct record {
  char name[32];
  double (*seconds)[2]; /* by batch: predicted, and measured */
  int64_t count, capacity;
  drawn_plan drawn;
} record;

struct report {
  output_file *file;
  const dcp_cluster *rates;
  int64_t batches, drawn_batch;
  double sequences[OCTAVES], work[OCTAVES]; /* by the length's octave: up to 1, 2, 4 and so on */
  record records[MAX_STRATEGIES];
};

report *open_report(const options *o, const dcp_cluster *rates) {
  report *page = allocate(1, sizeof *page);
  page->file = begin_file(o->report);
  page->rates = rates;
  page->drawn_batch = or_else(o->report_batch, 1) - 1;
  return page;
}

static record *record_of(report *page, const char *name) {
  record *r = page->records;
  while (r + 1 < page->records + MAX_STRATEGIES && r->name[0] && strcmp(r->name, name) != 0) r++;
  snprintf(r->name, sizeof r->name, "%s", name);
  return r;
}

static void count_lengths(report *page, const dcp_batch *batch) {
  for (int64_t i = 0; i < dcp_batch_sequences(batch); i++) {
    int64_t count;
    const int64_t length = dcp_batch_length(batch, i);
    const dcp_slice *slices = dcp_batch_slices(batch, i, &count);
    int octave = 0;
    while (INT64_C(1) << octave < length) octave++;
    page->sequences[octave] += length > 0;
    for (int64_t s = 0; s < count; s++)
      page->work[octave] += (double)pairs_in(&slices[s], 0, length, 0, length);
  }
}

static drawn_plan keep_plan(const report *page, const planned *p, const measurement *m) {
  drawn_plan s = {dcp_plan_retain(p->plan), p->info, .measured = m != NULL};
  for (int pass = 0; pass < 2; pass++) {
    int64_t count = 0;
    dcp_error error;
    for (int32_t d = 0; d < p->info.devices; d++)
      count += dcp_plan_program(p->plan, d, (dcp_pass)pass)->instruction_count;
    s.timelines[pass] = allocate(count, sizeof(dcp_interval));
    if (m)
      memcpy(s.timelines[pass], m->timelines[pass], (size_t)count * sizeof(dcp_interval));
    else
      require(dcp_plan_timeline(p->plan, page->rates, (dcp_pass)pass, s.timelines[pass], &error), &error);
  }
  return s;
}

void add_to_report(report *page, const planned *p, const measurement *m) {
  record *r = record_of(page, p->info.strategy);
  if (p->batch == page->batches) count_lengths(page, p->sequences);
  page->batches = p->batch + 1;
  r->seconds = make_room(r->seconds, r->count, &r->capacity, sizeof *r->seconds);
  r->seconds[r->count][0] = predicted_seconds(p);
  r->seconds[r->count++][1] = m ? m->seconds[0] + m->seconds[1] : 0;
  if (p->batch == page->drawn_batch && p->plan && !r->drawn.plan) r->drawn = keep_plan(page, p, m);
}

/* ---- The page ---- */

/* What the page compares. `ours` is auto, if that is there. */
typedef struct comparison {
  const strategy_totals *ours, *rival;
  bool measured;
} comparison;

static comparison comparison_of(const summary *r) {
  const strategy_totals *ours = find_totals(r, "auto");
  ours = ours ? ours : find_totals(r, "hypergraph");
  const bool measured = ours && ours->runs == r->batches && best_static(r, true);
  const strategy_totals *rival = best_static(r, measured);
  if (!ours) return (comparison){rival ? rival : r->totals};
  return (comparison){
      ours, r->devices > 1 && ours->batches == r->batches && ours->predicted > 0 ? rival : NULL, measured};
}

static void put_paragraph(FILE *out, const char *start, const char *text, const char *end) {
  fprintf(out, "<p>%s", start);
  put_text(out, text);
  fprintf(out, "%s</p>", end);
}

static void put_headline(FILE *out, const summary *r, comparison c, const char *where) {
  char text[1024];
  fprintf(out, "<span class=\"kind\">%s</span>", c.measured ? "Measured" : "Predicted, not measured");
  if (c.rival)
    fprintf(
        out,
        "<h1>DCP is %.2f times as fast as the best static scheme, in attention</h1>"
        "<p>One layer's attention, forward plus backward, takes %s per batch under <b>%s</b>, and %s under "
        "<b>%s</b>. A static scheme splits a batch by a fixed rule. Whole training steps gain less: "
        "<code>dcp estimate</code> predicts those.</p>",
        seconds_of(c.rival, c.measured) / seconds_of(c.ours, c.measured),
        in_seconds(seconds_of(c.ours, c.measured) / (double)r->batches).text, c.ours->name,
        in_seconds(seconds_of(c.rival, c.measured) / (double)r->batches).text, c.rival->name);
  else
    fprintf(out,
            "<h1>Attention takes %s per batch under %s</h1><p>To see a gain, compare auto with a static "
            "scheme on "
            "several devices.</p>",
            in_seconds(c.ours->predicted / (double)c.ours->batches).text, c.ours->name);
  if (c.rival && describe_spread(r, text, sizeof text)) put_paragraph(out, "", text, "");
  const char *source = r->options->input ? r->options->input : r->options->load;
  if (source) put_paragraph(out, "From <b>", source, "</b>");
  if (r->options->mask) put_paragraph(out, "Mask: <b>", r->options->mask, "</b>");
  describe_input(r, text, sizeof text);
  put_paragraph(out, "", text, ".");
  describe_model(r, text, sizeof text);
  put_paragraph(out, "Predicted times are ", text, ".");
  if (where) put_paragraph(out, "Measured times are from a run ", where, ".");
  describe_check(r, text, sizeof text);
  if (where && !r->options->no_check)
    put_paragraph(out, strstr(text, "NOT") ? "<span class=\"wrong\">" : "<span>", text, "</span>");
}

static void put_strategies(FILE *out, const summary *r, comparison c, bool ran) {
  char text[256];
  double slowest = 1e-30;
  for (int i = 0; i < r->strategies; i++)
    slowest = fmax(slowest, seconds_of(&r->totals[i], c.measured) / (double)r->totals[i].batches);
  fprintf(out,
          "<h2>Strategies</h2><div class=\"wide\"><table class=\"figures\"><tr><th>Per batch</th><th "
          "class=\"bar\"></th>%s"
          "<th>Predicted</th><th>Bytes moved</th><th>Between nodes</th><th>Scratch</th><th>Busiest / "
          "mean</th><th>Planning</th></tr>",
          ran ? "<th>Measured</th>" : "");
  for (const strategy_totals *t = r->totals; t < r->totals + r->strategies; t++) {
    const double n = (double)t->built;
    fprintf(out,
            "<tr><td><b>%s</b></td><td class=\"bar\"><i style=\"width:%.1f%%;background:#%06x\"></i></td>",
            t->name, 100 * seconds_of(t, c.measured) / (double)t->batches / slowest,
            is_static(t->name) ? GREY : BLUE);
    if (ran)
      fprintf(out, "<td>%s</td>", t->runs ? in_seconds(seconds_of(t, true) / (double)t->runs).text : "");
    fprintf(out, "<td>%s%s</td>", t->built < t->batches ? "~" : "",
            in_seconds(t->predicted / (double)t->batches).text);
    if (t->built)
      fprintf(out, "<td>%s</td><td>%s</td><td>%s</td><td>%.2f</td><td>%s</td></tr>",
              in_bytes(t->bytes / n).text, in_bytes(t->inter_node_bytes / n).text,
              in_bytes(t->scratch_bytes).text, t->compute_imbalance / n,
              in_seconds(t->plan_seconds / n).text);
    else
      fputs("<td colspan=\"5\"></td></tr>", out);
  }
  fputs(
      "</table></div><p>Scratch is the memory that one device needs beside its inputs and outputs. Busiest / "
      "mean compares the devices' attention work: 1.00 is even.</p>",
      out);
  if (describe_estimates(r, text, sizeof text)) put_paragraph(out, "", text, "");
}

static phrase name_octave(int octave) {
  phrase p;
  snprintf(p.text, sizeof p.text, "%d%s", 1 << octave % 10, octave >= 20 ? "M" : octave >= 10 ? "K" : "");
  return p;
}

static void draw_lengths(FILE *out, const report *page) {
  int first = 0, end = OCTAVES;
  double sequences = 1e-30, work = 1e-30, max = 0;
  while (first + 1 < end && page->sequences[first] == 0) first++;
  while (first + 1 < end && page->sequences[end - 1] == 0) end--;
  for (int i = first; i < end; i++) sequences += page->sequences[i], work += page->work[i];
  for (int i = first; i < end; i++)
    max = fmax(max, fmax(page->sequences[i] / sequences, page->work[i] / work));
  fputs("<figure><figcaption>", out);
  put_key(out, GREY, "share of sequences");
  put_key(out, BLUE, "share of attention's work");
  fputs("</figcaption>", out);
  const chart c = begin_chart(out, WIDTH, max, in_percent, "length, up to");
  const double slot = 1.0 / (end - first);
  for (int i = first; i < end; i++) {
    const double middle = (i - first + 0.5) * slot;
    chart_bar(&c, middle - 0.4 * slot, middle, page->sequences[i] / sequences, GREY);
    chart_bar(&c, middle, middle + 0.4 * slot, page->work[i] / work, BLUE);
    if ((end - 1 - i) % ((end - first + 10) / 11) == 0) chart_tick(&c, middle, name_octave(i).text);
  }
  end_chart(&c);
  fputs("</figure>", out);
}

static void draw_gains(FILE *out, const record *ours, const record *rival, bool measured) {
  const int64_t count = ours->count, bars = smaller(count, MAX_BARS);
  double *gains = allocate(count, sizeof *gains);
  for (int64_t i = 0; i < count; i++)
    gains[i] = ours->seconds[i][measured] > 0 ? rival->seconds[i][measured] / ours->seconds[i][measured] : 1;
  const double middle = median(gains, count), gap = bars <= 50 ? 0.08 : 0;
  fprintf(out,
          "<figure><figcaption>Gain by batch: %.2f at least, %.2f at the median, %.2f at most</figcaption>",
          gains[0], middle, gains[count - 1]);
  const chart c = begin_chart(out, WIDTH, fmax(gains[count - 1], 1), in_times,
                              "batches, from the least gain to the most");
  for (int64_t i = 0; i < bars; i++)
    chart_bar(&c, ((double)i + gap) / (double)bars, ((double)i + 1 - gap) / (double)bars + (gap ? 0 : 0.001),
              gains[bars > 1 ? i * (count - 1) / (bars - 1) : 0], BLUE);
  chart_level(&c, 1, rival->name);
  end_chart(&c);
  fputs("</figure>", out);
  free(gains);
}

static void draw_batch(FILE *out, report *page, comparison c) {
  drawn_plan plans[2] = {record_of(page, c.ours->name)->drawn};
  if (!plans[0].plan) return;
  if (c.rival) plans[1] = record_of(page, c.rival->name)->drawn;
  const int count = plans[1].plan && plans[1].info.devices == plans[0].info.devices &&
                            plans[1].info.nodes == plans[0].info.nodes
                        ? 2
                        : 1;
  const dcp_batch *batch = dcp_plan_batch(plans->plan);
  fprintf(out,
          "<h2>Batch %" PRId64
          "</h2><p>Sequences: %s. Tokens: %s. <code>--report-batch</code> chooses another.</p>",
          page->drawn_batch + 1, with_commas(dcp_batch_sequences(batch)).text,
          with_commas(dcp_batch_tokens(batch)).text);
  draw_masks(out, plans);
  draw_timelines(out, plans, count);
  draw_loads(out, plans, count);
  if (plans->info.devices > 1) draw_traffic(out, plans, count);
}

void finish_report(report *page, const summary *r, const char *where) {
  FILE *out = page->file->stream;
  const comparison c = comparison_of(r);
  if (page->drawn_batch >= r->batches)
    quit(EXIT_BAD_INPUT,
         "--report-batch is %" PRId64 ", but the input ends with batch %" PRId64 "; choose an earlier one",
         page->drawn_batch + 1, r->batches);
  fprintf(out,
          "<!doctype html><html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" "
          "content=\"width=device-width\">"
          "<title>DCP report</title><style>%s</style></head><body>",
          STYLE);
  put_headline(out, r, c, where);
  fputs("<h2>Lengths</h2><div class=\"pair\">", out);
  draw_lengths(out, page);
  if (c.rival && r->batches > 1)
    draw_gains(out, record_of(page, c.ours->name), record_of(page, c.rival->name), c.measured);
  fputs("</div>", out);
  put_strategies(out, r, c, where != NULL);
  draw_batch(out, page, c);
  fputs("</body></html>\n", out);
  finish_file(page->file);
  for (record *each = page->records; each < page->records + MAX_STRATEGIES; each++) {
    free(each->seconds);
    dcp_plan_release(each->drawn.plan);
    for (int pass = 0; pass < 2; pass++) free(each->drawn.timelines[pass]);
  }
  free(page);
}
