#include "results.h"

#include "output/json_line.h"
#include "output/placement.h"
#include "output/table.h"

void open_results(results *r, const options *o, const setting *s) {
  *r = (results){.summary.options = o, .placement = begin_file(o->placement), .saved = begin_file(o->save)};
  if (o->report) r->report = open_report(o, &s->cluster);
}

static void save_plan(FILE *file, const dcp_plan *plan) {
  const int64_t bytes = dcp_plan_saved_bytes(plan);
  void *data = allocate(bytes, 1);
  dcp_error error;
  require(dcp_plan_save(plan, data, bytes, &error), &error);
  fwrite(data, 1, (size_t)bytes, file);
  free(data);
}

void add_result(results *r, const planned *p, const measurement *m) {
  add_to_summary(&r->summary, p, m);
  if (r->report) add_to_report(r->report, p, m);
  if (p->baseline) return;
  if (r->summary.options->json) print_json(p, m);
  if (r->placement) write_placement(r->placement->stream, p);
  if (r->saved) save_plan(r->saved->stream, p->plan);
}

void close_results(results *r, const char *where) {
  if (r->summary.strategies == 0)
    quit(EXIT_BAD_INPUT, "no strategy could plan this input; the warnings above say why");
  show_progress("writing the results");
  if (r->report) finish_report(r->report, &r->summary, where);
  finish_file(r->placement);
  finish_file(r->saved);
  clear_progress();
  if (!r->summary.options->json) print_table(&r->summary, where);
}
