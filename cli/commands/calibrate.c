#include "commands/commands.h"
#include "input/profile.h"
#include "output/file.h"
#include "run/rates.h"
#include "setting.h"

typedef struct calibration {
  setting setting;
  dcp_cluster measured; /* written by the first local rank */
  const rank *first;
} calibration;

static void calibrate_rank(const rank *r, void *context) {
  calibration *all = context;
  dcp_cluster c = all->setting.cluster;
  clear_optional_rates(&c);
  show_progress("measuring the kernels");
  measure_kernels(r, &all->setting.op, &c);
  show_progress("measuring the links");
  measure_links(r, &c);
  if (r == all->first) all->measured = c;
}

int calibrate_command(const options *o) {
  world w;
  calibration all;
  open_world(&w, o);
  read_setting(o, w.job, &all.setting);
  output_file *file = begin_file(leads(&w) ? o->output : NULL);
  size_world(&w, all.setting.cluster.devices);
  all.first = w.ranks;
  on_each_rank(&w, calibrate_rank, &all);
  char where[256], note[512];
  const dcp_operator *op = &all.setting.op;
  describe_world(&w, where, sizeof where);
  snprintf(note, sizeof note, "Measured %s, for %d query and %d KV heads of %d in %s.", where, op->heads,
           op->kv_heads, op->head_dim, DTYPE_NAMES[op->dtype]);
  clear_progress();
  if (leads(&w)) write_profile(file ? file->stream : stdout, &all.measured, note);
  finish_file(file);
  flush_output();
  close_world(&w);
  return EXIT_SUCCESS;
}
