#include "planner/cost/cluster.h"

#include "core/names.h"

/* Bandwidths are the makers' specifications. The rest are estimates; docs/planner.md gives the reasons. */
#define COMMON                                                                                               \
  .size = sizeof(dcp_cluster), .devices = 1, .intra_node_latency = 5e-6, .inter_node_latency = 20e-6,        \
  .launch_seconds = 5e-6, .tile_seconds = 0.2e-6, .edge_pairs = 16, .overlap_share = 0.5,                    \
  .round_seconds = 50e-6

static const char *const PRESET_NAMES[] = {"p4de", "h100", "b200", NULL};
static const dcp_cluster PRESETS[] = {
    {COMMON, .forward_tflops = 200, .backward_tflops = 170, .memory_gbs = 2039, .intra_node_gbs = 300,
     .inter_node_gbs = 50, .fill_rows = 108 * 128},
    {COMMON, .forward_tflops = 585, .backward_tflops = 425, .memory_gbs = 3350, .intra_node_gbs = 450,
     .inter_node_gbs = 400, .fill_rows = 132 * 128, .nics_per_node = 8},
    {COMMON, .forward_tflops = 1200, .backward_tflops = 790, .memory_gbs = 8000, .intra_node_gbs = 900,
     .inter_node_gbs = 400, .fill_rows = 148 * 128, .nics_per_node = 8},
};

void dcp_cluster_init(dcp_cluster *cluster, size_t size) {
  dcp_sized_export(cluster, size, &PRESETS[0], sizeof PRESETS[0]);
}

dcp_status dcp_cluster_preset(dcp_cluster *cluster, const char *name, dcp_error *error) {
  dcp_cluster old;
  DCP_TRY(dcp_sized_import(&old, sizeof old, cluster, "dcp_cluster", error));
  if (!name) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the preset's name is NULL");
  const int index = dcp_find_name(PRESET_NAMES, name, strlen(name), "preset", error);
  if (index < 0) return DCP_ERR_ARGUMENT;
  dcp_cluster fresh = PRESETS[index];
  fresh.devices = old.devices;
  fresh.devices_per_node = old.devices_per_node;
  fresh.nodes = old.nodes;
  *cluster = fresh;
  return DCP_OK;
}

dcp_status dcp_cluster_import(const dcp_cluster *theirs, dcp_cluster *c, dcp_error *error) {
  DCP_TRY(dcp_sized_import(c, sizeof *c, theirs, "dcp_cluster", error));
  if (c->devices < 1 || c->devices > DCP_MAX_DEVICES)
    return DCP_FAIL(error, c->devices < 1 ? DCP_ERR_ARGUMENT : DCP_ERR_LIMIT,
                    "devices (%d) must be from 1 to %d", c->devices, DCP_MAX_DEVICES);
  if (c->devices_per_node < 0)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "devices_per_node (%d) is negative", c->devices_per_node);
  const struct {
    const char *name;
    double value, min, max;
  } rates[] = {{"forward_tflops", c->forward_tflops, 1e-9, 1e9},
               {"backward_tflops", c->backward_tflops, 1e-9, 1e9},
               {"memory_gbs", c->memory_gbs, 1e-9, 1e9},
               {"intra_node_gbs", c->intra_node_gbs, 1e-9, 1e9},
               {"inter_node_gbs", c->inter_node_gbs, 1e-9, 1e9},
               {"intra_node_latency", c->intra_node_latency, 0, 100},
               {"inter_node_latency", c->inter_node_latency, 0, 100},
               {"launch_seconds", c->launch_seconds, 0, 100},
               {"tile_seconds", c->tile_seconds, 0, 100},
               {"edge_pairs", c->edge_pairs, 0, 1e6},
               {"overlap_share", c->overlap_share, 0, 1},
               {"round_seconds", c->round_seconds, 0, 100},
               {"fill_rows", c->fill_rows, 0, 1e9},
               {"nics_per_node", c->nics_per_node, 0, 1e6},
               {"link_groups", c->link_groups, 0, 1e6}};
  for (int i = 0; i < DCP_COUNT(rates); i++)
    if (!(rates[i].value >= rates[i].min && rates[i].value <= rates[i].max))
      return DCP_FAIL(error, DCP_ERR_ARGUMENT, "%s (%g) must be from %g to %g", rates[i].name, rates[i].value,
                      rates[i].min, rates[i].max);
  return DCP_OK;
}
