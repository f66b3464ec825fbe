#include "commands/commands.h"
#include <signal.h>

int main(int argc, char **argv) {
  static int (*const ACTIONS[COMMANDS])(const options *) = {
      plan_command, run_command, show_command, bench_command, calibrate_command, selftest_command};
  signal(SIGXFSZ, SIG_IGN); /* past a limit on file sizes, fail with a message and leave no half file */
  options o;
  parse_options(argc, argv, &o);
  show_progress("starting");
  const int status = ACTIONS[o.command](&o);
  clear_progress();
  flush_output();
  return status;
}
