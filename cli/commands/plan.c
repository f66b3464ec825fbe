#include "commands/commands.h"
#include "results.h"

int plan_command(const options *o) {
  setting s;
  results r;
  read_setting(o, NULL, &s);
  plan_source *plans = open_plans(o, &s);
  open_results(&r, o, &s);
  for (planned p; next_plan(plans, &p);) add_result(&r, &p, NULL);
  close_plans(plans);
  close_results(&r, NULL);
  return EXIT_SUCCESS;
}
