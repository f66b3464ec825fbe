/* The operator, cluster and planner options that the flags describe. */
#ifndef DCP_CLI_SETTING_H
#define DCP_CLI_SETTING_H

#include "options.h"

enum { MAX_STRATEGIES = 16 };

extern const char *const DTYPE_NAMES[];

typedef struct setting {
  dcp_operator op;
  dcp_cluster cluster;
  dcp_plan_options planner;
  int32_t own_device; /* whose instructions count in the planning time: this rank, or device 0 */
  const char *strategies[MAX_STRATEGIES];
  bool optional[MAX_STRATEGIES]; /* it is left out where it cannot apply */
  int asked, count;              /* those after the first `asked` are only there to compare with */
} setting;

/* Whether a strategy follows a fixed rule, and does not search. */
bool is_static(const char *strategy);

void read_operator(const options *o, dcp_operator *op);

/* `job` is the transport of a launched job, whose shape is the default, or NULL. */
void read_setting(const options *o, const dcp_transport *job, setting *s);

#endif
