#include "output/file.h"

#include <errno.h>
#include <fcntl.h>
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

/* stdio forgets why a write failed, so the stream writes through these. */
static ssize_t write_all(void *file, const char *bytes, size_t count) {
  const output_file *f = file;
  for (size_t done = 0; done < count && !quitting();) {
    const ssize_t written = write(f->descriptor, bytes + done, count - done);
    if (written < 0 && errno != EINTR) quit_writing(f->path, errno);
    done += written > 0 ? (size_t)written : 0;
  }
  return (ssize_t)count;
}

static int seek(void *file, off64_t *offset, int whence) {
  *offset = lseek(((const output_file *)file)->descriptor, *offset, whence);
  return *offset < 0 ? -1 : 0;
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
  f->descriptor = open(f->draft ? f->draft : path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
  if (f->descriptor < 0) quit_writing(path, errno);
  f->stream = fopencookie(f, "w", (cookie_io_functions_t){.write = write_all, .seek = seek});
  if (!f->stream) quit(EXIT_FAILED, "out of memory");
  return f;
}

void finish_file(output_file *f) {
  if (!f) return;
  if (fclose(f->stream) != 0 || close(f->descriptor) != 0 || (f->draft && rename(f->draft, f->path) != 0))
    quit_writing(f->path, errno);
  output_file *volatile *link = &unfinished;
  while (*link != f) link = &(*link)->next;
  *link = f->next;
  free(f->draft);
  free(f->path);
  free(f);
}
