/* Cluster profiles: the rates of a dcp_cluster, as a JSON object. */
#ifndef DCP_CLI_INPUT_PROFILE_H
#define DCP_CLI_INPUT_PROFILE_H

#include "input/text.h"

/* `name` is a preset or a file. Rates that a file leaves out keep their values, apart from the optional
 * ones. */
bool load_profile(const char *name, dcp_cluster *cluster, dcp_error *error);
bool read_profile(text *t, dcp_cluster *cluster, dcp_error *error);
/* Turns off the effects that a profile need not state, from round_seconds on. */
void clear_optional_rates(dcp_cluster *cluster);
void write_profile(FILE *file, const dcp_cluster *cluster, const char *note);

#endif
