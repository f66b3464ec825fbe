/* Cluster profiles. The planner must be able to work with any that is accepted. */
#include "input/profile.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  FILE *file = as_file(data, size);
  text t;
  dcp_cluster cluster;
  dcp_operator op;
  dcp_error error = {""};
  dcp_cluster_init(&cluster, sizeof cluster);
  dcp_operator_init(&op, sizeof op);
  cluster.devices = 4;
  cluster.devices_per_node = 2;
  open_text(&t, file, "name");
  if (read_profile(&t, &cluster, &error)) {
    dcp_batch *batch;
    dcp_plan *plan;
    dcp_plan_options options;
    dcp_plan_options_init(&options, sizeof options);
    options.effort = DCP_EFFORT_LOW;
    EXPECT(dcp_batch_create(&batch, &error) == DCP_OK && dcp_batch_add(batch, 5000, NULL, &error) == DCP_OK);
    EXPECT(dcp_plan_create(batch, &op, &cluster, &options, &plan, &error) == DCP_OK);
    EXPECT(dcp_plan_verify(plan, &error) == DCP_OK);
    dcp_plan_release(plan);
    dcp_batch_destroy(batch);
  } else {
    EXPECT(strncmp(error.message, "name:", strlen("name:")) == 0);
  }
  close_text(&t);
  fclose(file);
  return 0;
}
