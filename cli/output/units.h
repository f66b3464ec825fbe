/* Numbers with their units, such as "12.3 ms" and "4.56 MB". */
#ifndef DCP_CLI_OUTPUT_UNITS_H
#define DCP_CLI_OUTPUT_UNITS_H

typedef struct phrase {
  char text[32];
} phrase;
phrase in_seconds(double seconds);
phrase in_bytes(double bytes);

#endif
