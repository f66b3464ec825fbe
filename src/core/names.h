/* Looking a name up in a list, with a helpful error. Header only, so that the command can share it. */
#ifndef DCP_CORE_NAMES_H
#define DCP_CORE_NAMES_H

#include <ctype.h>
#include <dcp/dcp.h>
#include <stdio.h>
#include <string.h>

enum { DCP_NAME_CHARS = 48 };

/* Edits (insert, delete, change) between two names, ignoring case. */
static inline size_t dcp_name_distance(const char *a, size_t a_length, const char *b) {
  size_t row[DCP_NAME_CHARS + 1];
  if (a_length > DCP_NAME_CHARS) return a_length;
  for (size_t i = 0; i <= a_length; i++) row[i] = i;
  for (; *b; b++) {
    size_t diagonal = row[0]++;
    for (size_t i = 1; i <= a_length; i++) {
      size_t best = diagonal + (tolower((unsigned char)a[i - 1]) != tolower((unsigned char)*b));
      diagonal = row[i];
      if (row[i] + 1 < best) best = row[i] + 1;
      row[i] = row[i - 1] + 1 < best ? row[i - 1] + 1 : best;
    }
  }
  return row[a_length];
}

/* The index of name[0..length) among `names`, which end with NULL. If it is not there, -1 and a message
 * that calls it a `kind` and offers the nearest name, or else all of them. */
static inline int dcp_find_name(const char *const *names, const char *name, size_t length, const char *kind,
                                dcp_error *error) {
  const char *nearest = NULL;
  size_t min_distance = length < 4 ? 2 : 3;
  for (int i = 0; names[i]; i++) {
    const int starts_alike = strncmp(names[i], name, length) == 0;
    if (starts_alike && !names[i][length]) return i;
    const size_t distance = starts_alike && length >= 4 ? 2 : dcp_name_distance(name, length, names[i]);
    if (distance < min_distance) {
      min_distance = distance;
      nearest = names[i];
    }
  }
  if (!error) return -1;
  char *const message = error->message;
  const size_t room = sizeof error->message;
  const int shown = length < DCP_NAME_CHARS ? (int)length : DCP_NAME_CHARS;
  size_t used = (size_t)snprintf(message, room, "unknown %.40s '%.*s'", kind, shown, name);
  if (nearest) snprintf(message + used, room - used, "; did you mean '%s'?", nearest);
  for (int i = 0; !nearest && names[i] && used < room; i++)
    used += (size_t)snprintf(message + used, room - used, "%s%s", i ? ", " : "; choose from ", names[i]);
  return -1;
}

#endif
