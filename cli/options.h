/* The command line. */
#ifndef DCP_CLI_OPTIONS_H
#define DCP_CLI_OPTIONS_H

#include "common.h"

typedef enum command { PLAN, RUN, SHOW, BENCH, CALIBRATE, SELFTEST, COMMANDS } command;

/* What was not given is NULL, -1 or NaN. */
typedef struct options {
  command command;
  const char *input, *lengths, *column, *mask, *load;
  int64_t batch_tokens, max_length, batches;
  double length_scale;

  int64_t devices, nodes, devices_per_node;
  const char *profile;
  double device_tflops, intra_node_gbs, inter_node_gbs;
  int64_t link_groups;

  int64_t heads, kv_heads, head_dim, value_dim;
  const char *dtype;
  bool fp32_partials;

  const char *strategy, *effort;
  bool estimate;
  int64_t threads, max_tokens, token_multiple, scratch_bytes, block_size, divisions;
  double token_flops, token_imbalance, inter_node_imbalance, intra_node_imbalance;

  char planning_flags[1024]; /* the names of those given above that say how to make plans */

  const char *backend, *transport, *isa, *inputs, *outputs;
  double softmax_scale, softcap, timeout;
  int64_t repeat, seed, device;
  bool no_check, fused_backward;

  bool json;
  const char *placement, *save, *trace, *output, *report;
  int64_t report_batch;
} options;

/* Quits on a mistake, and after --help or --version. */
void parse_options(int argc, char **argv, options *o);

static inline int64_t or_else(int64_t given, int64_t fallback) { return given >= 0 ? given : fallback; }
static inline double real_or_else(double given, double fallback) { return given == given ? given : fallback; }

/* The index of `value` among `names`, which end with NULL. Quits if it is not there. */
int choose_name(const char *flag, const char *value, const char *const *names);

#endif
