/* What all of the command needs: errors, memory and the clock. */
#ifndef DCP_CLI_COMMON_H
#define DCP_CLI_COMMON_H

#include <dcp/dcp.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { EXIT_FAILED = 1, EXIT_BAD_INPUT = 2 };

#define PRINTF(format_index) __attribute__((format(printf, format_index, (format_index) + 1)))
#define COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))

/* Prints "dcp: ..." to standard error and exits. Unfinished output files are removed. */
_Noreturn void quit(int status, const char *format, ...) PRINTF(2);
/* For an errno of making or writing a file. A bad path is bad input, and a full disk is a failure. */
_Noreturn void quit_writing(const char *path, int cause);
/* Whether quit has been called. Streams are flushed after that, and must not quit again. */
bool quitting(void);
/* Flushes standard output, and quits if anything that was printed has not arrived. */
void flush_output(void);
void warn(const char *format, ...) PRINTF(1);
/* For all ranks of a job but the first, which would only repeat its warnings and progress. */
void stay_quiet(void);

/* For readers, which leave it to their caller to quit. Returns false. */
bool complain(dcp_error *error, const char *format, ...) PRINTF(2);

/* Quits unless `status` is DCP_OK: with EXIT_BAD_INPUT if the user can mend it by other input. */
void require(dcp_status status, const dcp_error *error);

/* Zeroed. These quit if memory runs out. */
void *allocate(int64_t count, size_t item_bytes);
/* Makes room for item `count` of an array that has `*capacity`. */
void *make_room(void *items, int64_t count, int64_t *capacity, size_t item_bytes);

double seconds_now(void);
/* Sorts the values. */
double median(double *values, int64_t count);

/* Says what the command is doing. If standard error is a terminal, it shows there, with a count of seconds
 * that a thread keeps running. Clear it before printing. */
void show_progress(const char *format, ...) PRINTF(1);
void clear_progress(void);

static inline int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }

#endif
