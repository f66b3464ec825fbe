#include "common.h"

#include <errno.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <time.h>
#include <unistd.h>

static pthread_mutex_t terminal = PTHREAD_MUTEX_INITIALIZER;
static bool quiet, on_terminal, progress_shown;
static double start_seconds;
static char activity[72]; /* with the seconds, it fits a line of 80 columns */
static atomic_bool has_quit;

static void erase_progress(void) {
  if (progress_shown) fputs("\r\033[K", stderr);
  progress_shown = false;
}

/* Control characters from users' files would act on the terminal, so they are shown as '?'. */
static void say(const char *prefix, const char *format, va_list arguments) {
  char text[2048];
  vsnprintf(text, sizeof text, format, arguments);
  for (char *c = text; *c; c++)
    if ((unsigned char)*c < ' ' || *c == 0x7f) *c = '?';
  erase_progress();
  fprintf(stderr, "dcp: %s%s\n", prefix, text);
}

void quit(int status, const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  pthread_mutex_lock(&terminal); /* for good: only one thread may exit */
  say("", format, arguments);
  va_end(arguments);
  has_quit = true;
  exit(status);
}

bool quitting(void) { return has_quit; }

void quit_writing(const char *path, int cause) {
  if (cause == ENOSPC || cause == EDQUOT)
    quit(EXIT_FAILED, "cannot write %s: the disk is full (%s); free some space, or write elsewhere", path,
         strerror(cause));
  const bool bad_path = cause == ENOENT || cause == ENOTDIR || cause == EISDIR || cause == EACCES ||
                        cause == EPERM || cause == EROFS || cause == ENAMETOOLONG || cause == ELOOP;
  quit(bad_path ? EXIT_BAD_INPUT : EXIT_FAILED, "cannot write %s: %s", path, strerror(cause));
}

void flush_output(void) {
  if (fflush(stdout) != 0 || ferror(stdout)) quit_writing("to standard output", errno);
}

void warn(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  pthread_mutex_lock(&terminal);
  if (!quiet) say("warning: ", format, arguments);
  pthread_mutex_unlock(&terminal);
  va_end(arguments);
}

void stay_quiet(void) {
  pthread_mutex_lock(&terminal);
  quiet = true;
  pthread_mutex_unlock(&terminal);
}

bool complain(dcp_error *error, const char *format, ...) {
  dcp_error fresh;
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(fresh.message, sizeof fresh.message, format, arguments);
  va_end(arguments);
  *error = fresh;
  return false;
}

void require(dcp_status status, const dcp_error *error) {
  const bool bad_input =
      status == DCP_ERR_ARGUMENT || status == DCP_ERR_LIMIT || status == DCP_ERR_UNSUPPORTED;
  if (status != DCP_OK) quit(bad_input ? EXIT_BAD_INPUT : EXIT_FAILED, "%s", error->message);
}

void *allocate(int64_t count, size_t item_bytes) {
  void *items = calloc((size_t)larger(count, 1), item_bytes);
  if (!items)
    quit(EXIT_FAILED, "out of memory for %" PRId64 " items of %zu bytes; try a lower --batch-tokens", count,
         item_bytes);
  return items;
}

void *make_room(void *items, int64_t count, int64_t *capacity, size_t item_bytes) {
  if (count < *capacity) return items;
  *capacity = 2 * count + 16;
  void *grown = realloc(items, (size_t)*capacity * item_bytes);
  if (!grown) quit(EXIT_FAILED, "out of memory");
  return grown;
}

double seconds_now(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static int rising(const void *a, const void *b) {
  return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

double median(double *values, int64_t count) {
  qsort(values, (size_t)count, sizeof *values, rising);
  return (values[(count - 1) / 2] + values[count / 2]) / 2;
}

static void draw_progress(void) {
  static double next_draw;
  const double now = seconds_now();
  if (quiet || !on_terminal || !activity[0] || now < next_draw) return;
  fprintf(stderr, "\r\033[K%s (%.0f s)", activity, now - start_seconds);
  progress_shown = true;
  next_draw = now + 0.002;
}

static void *keep_drawing(void *unused) {
  for (;;) {
    nanosleep(&(struct timespec){.tv_nsec = 500000000}, NULL);
    pthread_mutex_lock(&terminal);
    draw_progress();
    pthread_mutex_unlock(&terminal);
  }
  return unused;
}

static void start_drawing(void) {
  pthread_t thread;
  start_seconds = seconds_now();
  on_terminal = isatty(STDERR_FILENO);
  if (on_terminal && pthread_create(&thread, NULL, keep_drawing, NULL) == 0) pthread_detach(thread);
}

void show_progress(const char *format, ...) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, start_drawing);
  va_list arguments;
  va_start(arguments, format);
  pthread_mutex_lock(&terminal);
  vsnprintf(activity, sizeof activity, format, arguments);
  draw_progress();
  pthread_mutex_unlock(&terminal);
  va_end(arguments);
}

void clear_progress(void) {
  pthread_mutex_lock(&terminal);
  erase_progress();
  activity[0] = 0;
  pthread_mutex_unlock(&terminal);
}
