/* Pictures of one batch. Where several plans are given, they are drawn to one scale. */
#ifndef DCP_CLI_REPORT_PICTURES_H
#define DCP_CLI_REPORT_PICTURES_H

#include "report/html.h"

typedef struct drawn_plan {
  dcp_plan *plan;
  dcp_plan_info info;
  dcp_interval *timelines[2]; /* by pass; of all devices in turn */
  bool measured;
} drawn_plan;

/* masks.c */
void draw_masks(FILE *out, const drawn_plan *s);
/* Unmasked pairs of a slice inside a box. */
int64_t pairs_in(const dcp_slice *s, int64_t q0, int64_t q1, int64_t k0, int64_t k1);
colour colour_of(const drawn_plan *s, int32_t device);

/* loads.c */
void draw_loads(FILE *out, const drawn_plan *plans, int count);
void draw_traffic(FILE *out, const drawn_plan *plans, int count);

/* timelines.c */
void draw_timelines(FILE *out, const drawn_plan *plans, int count);

#endif
