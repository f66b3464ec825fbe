/* One page of HTML with the gain, each strategy's figures, and pictures of one batch. It has no script and
 * needs no other file. Each picture has a bounded size, whatever the devices and batches. */
#ifndef DCP_CLI_REPORT_REPORT_H
#define DCP_CLI_REPORT_REPORT_H

#include "output/totals.h"

typedef struct report report;

/* `rates` are for the modelled timelines, and must outlive the report. */
report *open_report(const options *o, const dcp_cluster *rates);
void add_to_report(report *page, const planned *p, const measurement *m);
/* Writes and frees it. */
void finish_report(report *page, const summary *r, const char *where);

#endif
