#include "output/units.h"

#include "common.h"

static phrase with_unit(double value, const char *const *units, int count) {
  int unit = 0;
  for (; unit + 1 < count && value >= 999.5; unit++) value /= 1000;
  phrase p;
  snprintf(p.text, sizeof p.text, "%.*f %s",
           value >= 99.95 || value == 0 ? 0
           : value >= 9.995             ? 1
                                        : 2,
           value, units[unit]);
  return p;
}

phrase in_seconds(double seconds) {
  static const char *const UNITS[] = {"us", "ms", "s"};
  return with_unit(1e6 * seconds, UNITS, COUNT(UNITS));
}

phrase in_bytes(double bytes) {
  static const char *const UNITS[] = {"B", "kB", "MB", "GB", "TB"};
  return with_unit(bytes, UNITS, COUNT(UNITS));
}
