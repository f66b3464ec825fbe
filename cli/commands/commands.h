/* Each returns the exit status. */
#ifndef DCP_CLI_COMMANDS_COMMANDS_H
#define DCP_CLI_COMMANDS_COMMANDS_H

#include "options.h"

int plan_command(const options *o);
int run_command(const options *o);
int show_command(const options *o);
int bench_command(const options *o);
int calibrate_command(const options *o);
int selftest_command(const options *o);

#endif
