#include "input/mapped.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

bool map_file(const char *path, mapped_file *file, dcp_error *error) {
  struct stat about;
  *file = (mapped_file){"", 0};
  if (stat(path, &about) != 0) return complain(error, "%s: %s", path, strerror(errno));
  if (!S_ISREG(about.st_mode))
    return complain(error, "%s: not a regular file; give the path of one, and not of a folder or a pipe",
                    path);
  if (about.st_size == 0) return true;
  const int descriptor = open(path, O_RDONLY);
  void *data =
      descriptor < 0 ? MAP_FAILED : mmap(NULL, (size_t)about.st_size, PROT_READ, MAP_PRIVATE, descriptor, 0);
  const int cause = errno;
  if (descriptor >= 0) close(descriptor);
  if (data == MAP_FAILED) return complain(error, "%s: %s", path, strerror(cause));
  *file = (mapped_file){data, about.st_size};
  return true;
}

void unmap_file(mapped_file *file) {
  if (file->bytes > 0) munmap((void *)file->data, (size_t)file->bytes);
  *file = (mapped_file){0};
}

bool file_starts_with(const char *path, const char *magic) {
  mapped_file file;
  dcp_error ignored;
  const bool found = map_file(path, &file, &ignored) && (size_t)file.bytes >= strlen(magic) &&
                     memcmp(file.data, magic, strlen(magic)) == 0;
  unmap_file(&file);
  return found;
}
