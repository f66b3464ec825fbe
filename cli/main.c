#include "commands/commands.h"

int main(int argc, char **argv) {
  static int (*const ACTIONS[COMMANDS])(const options *) = {
      plan_command, run_command, show_command, bench_command, calibrate_command, selftest_command};
  options o;
  parse_options(argc, argv, &o);
  const int status = ACTIONS[o.command](&o);
  clear_progress();
  if (fflush(stdout) != 0 || ferror(stdout)) quit(EXIT_FAILED, "cannot write to standard output");
  return status;
}
