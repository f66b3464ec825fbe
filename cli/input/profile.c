#include "input/profile.h"

#include "core/names.h"
#include "input/object.h"
#include <errno.h>
#include <stddef.h>

enum { PROFILE_VERSION = 1 };

static const struct {
  const char *name;
  size_t offset;
  double min, max;
} RATES[] = {
#define RATE(field, min, max)                                                                                \
  { #field, offsetof(dcp_cluster, field), min, max }
    RATE(forward_tflops, 1e-9, 1e9),  RATE(backward_tflops, 1e-9, 1e9), RATE(memory_gbs, 1e-9, 1e9),
    RATE(intra_node_gbs, 1e-9, 1e9),  RATE(inter_node_gbs, 1e-9, 1e9),  RATE(intra_node_latency, 0, 100),
    RATE(inter_node_latency, 0, 100), RATE(launch_seconds, 0, 100),     RATE(tile_seconds, 0, 100),
    RATE(edge_pairs, 0, 1e6),         RATE(overlap_share, 0, 1),        RATE(round_seconds, 0, 100),
    RATE(fill_rows, 0, 1e9),          RATE(nics_per_node, 0, 1e6),      RATE(link_groups, 0, 1e6)};

void clear_optional_rates(dcp_cluster *cluster) {
  cluster->round_seconds = cluster->fill_rows = cluster->nics_per_node = cluster->link_groups = 0;
}

static bool read_rates(json_t *object, dcp_cluster *cluster, dcp_error *error) {
  const char *names[COUNT(RATES) + 3] = {[COUNT(RATES)] = "version", "note"}, *key;
  for (int i = 0; i < COUNT(RATES); i++) names[i] = RATES[i].name;
  json_t *value = json_object_get(object, "version");
  if (value && json_number_value(value) != PROFILE_VERSION)
    return complain(error, "this DCP reads only profiles of version %d; write a new one with dcp calibrate",
                    PROFILE_VERSION);
  json_object_foreach(object, key, value) {
    const int i = dcp_find_name(names, key, strlen(key), "key", error);
    if (i < 0) return false;
    if (i >= COUNT(RATES)) continue;
    const double rate = json_number_value(value);
    if (!json_is_number(value) || rate < RATES[i].min || rate > RATES[i].max)
      return complain(error, "\"%s\" must be a number from %g to %g", key, RATES[i].min, RATES[i].max);
    memcpy((char *)cluster + RATES[i].offset, &rate, sizeof rate);
  }
  return true;
}

bool read_profile(text *t, dcp_cluster *cluster, dcp_error *error) {
  json_t *object;
  if (!check_encoding(t, error)) return false;
  clear_optional_rates(cluster);
  skip_blank(t);
  const int64_t line = t->line;
  if (peek_char(t) != '{')
    return complain_at(t, line, error, "%s",
                       t->failure ? strerror(t->failure)
                                  : "a profile must be a JSON object, as dcp calibrate writes it");
  if (!take_object(t, NULL, NULL, &object, error)) return false;
  const bool good = read_rates(object, cluster, error) || complain_at(t, line, error, "%s", error->message);
  json_decref(object);
  skip_blank(t);
  return good && (peek_char(t) == EOF ||
                  complain_at(t, t->line, error, "unexpected text after the profile's closing brace"));
}

bool load_profile(const char *name, dcp_cluster *cluster, dcp_error *error) {
  if (dcp_cluster_preset(cluster, name, error) == DCP_OK) return true;
  FILE *file = fopen(name, "rb");
  if (!file)
    return strpbrk(name, "./")
               ? complain(error, "%s: %s", name, strerror(errno))
               : complain(error, "--profile names neither a file nor a preset: %s", error->message);
  text t;
  open_text(&t, file, name);
  const bool good = read_profile(&t, cluster, error);
  close_text(&t);
  fclose(file);
  return good;
}

void write_profile(FILE *file, const dcp_cluster *cluster, const char *note) {
  json_t *object = json_pack("{s:i, s:s}", "version", PROFILE_VERSION, "note", note);
  for (int i = 0; i < COUNT(RATES); i++) {
    double rate;
    memcpy(&rate, (const char *)cluster + RATES[i].offset, sizeof rate);
    if (rate == 0 && RATES[i].offset >= offsetof(dcp_cluster, round_seconds)) continue;
    json_object_set_new(object, RATES[i].name, json_real(rate));
  }
  json_dumpf(object, file, JSON_INDENT(2) | JSON_REAL_PRECISION(4));
  fputc('\n', file);
  json_decref(object);
}
