/* Measures the rates of the cost model. All ranks call these, so that what they share shows. */
#ifndef DCP_CLI_RUN_RATES_H
#define DCP_CLI_RUN_RATES_H

#include "run/world.h"

/* Sets the useful flop/s of the slowest rank, by pass, on one causal sequence. Returns its length. */
int64_t measure_attention(const rank *r, const dcp_operator *op, double flops[2]);
/* Sets all that the model knows of one device. */
void measure_kernels(const rank *r, const dcp_operator *op, dcp_cluster *c);

/* The kinds that the job has. */
typedef struct measured_links {
  bool inside_nodes, between_nodes;
} measured_links;

measured_links measure_links(const rank *r, dcp_cluster *c);

#endif
