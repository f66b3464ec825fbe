#include "output/file.h"

#include <errno.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

static output_file *volatile unfinished;

static void remove_drafts(void) {
  for (const output_file *f = unfinished; f; f = f->next)
    if (f->draft) unlink(f->draft);
}

static void on_signal(int number) {
  remove_drafts();
  signal(number, SIG_DFL);
  raise(number);
}

static void guard_drafts(void) {
  static const int SIGNALS[] = {SIGINT, SIGTERM, SIGHUP, SIGPIPE};
  static bool guarded;
  if (guarded) return;
  guarded = true;
  atexit(remove_drafts);
  for (int i = 0; i < COUNT(SIGNALS); i++)
    if (signal(SIGNALS[i], on_signal) == SIG_IGN) signal(SIGNALS[i], SIG_IGN);
}

output_file *begin_file(const char *path) {
  if (!path) return NULL;
  struct stat about;
  const bool exists = stat(path, &about) == 0;
  output_file *f = allocate(1, sizeof *f);
  /* A link keeps pointing at its file. */
  f->path = exists && S_ISREG(about.st_mode) ? realpath(path, NULL) : strdup(path);
  if (!f->path || ((!exists || S_ISREG(about.st_mode)) &&
                   asprintf(&f->draft, "%s.%ld.part", f->path, (long)getpid()) < 0))
    quit(EXIT_FAILED, "%s: %s", path, strerror(errno));
  guard_drafts();
  f->next = unfinished;
  unfinished = f;
  f->stream = fopen(f->draft ? f->draft : path, "wb");
  if (!f->stream) quit(EXIT_BAD_INPUT, "cannot write %s: %s", path, strerror(errno));
  return f;
}

void finish_file(output_file *f) {
  if (!f) return;
  const bool failed = fflush(f->stream) != 0 || ferror(f->stream);
  if (fclose(f->stream) != 0 || failed || (f->draft && rename(f->draft, f->path) != 0))
    quit(EXIT_FAILED, "cannot write %s: %s", f->path, strerror(errno));
  output_file *volatile *link = &unfinished;
  while (*link != f) link = &(*link)->next;
  *link = f->next;
  free(f->draft);
  free(f->path);
  free(f);
}
