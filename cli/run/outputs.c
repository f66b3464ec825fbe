/* The first rank writes each file. The others send it their rows a batch of chunks at a time, so that no rank
 * holds more than its own tokens and they need no shared file system. */
#include "output/file.h"
#include "run/shard.h"
#include <errno.h>
#include <sys/stat.h>

enum { GATHERED_VALUES = 1 << 22 };

static output_file *begin_array(const char *folder, const char *name, const int64_t *shape, int axes) {
  char path[4096], header[NPY_WRITTEN_HEADER];
  snprintf(path, sizeof path, "%s/%s.npy", folder, name);
  output_file *file = begin_file(path);
  format_npy_header(shape, axes, header);
  fwrite(header, 1, sizeof header, file->stream);
  return file;
}

/* `all` has rows [first, first + rows) of each rank in turn. */
static void write_chunks(const shard *s, FILE *file, const float *all, int64_t first, int64_t rows,
                         int64_t width) {
  int64_t count;
  const dcp_span *spans = dcp_layout_spans(dcp_plan_layout(s->plan), &count);
  for (int64_t i = 0; i < count; i++) {
    const dcp_span *span = &spans[i];
    const int64_t start = larger(span->row, first),
                  end = smaller(span->row + span->end - span->start, first + rows);
    if (start >= end) continue;
    const int64_t token = s->first_token[span->sequence] + span->start + start - span->row;
    if (fseeko(file, NPY_WRITTEN_HEADER + token * width * (int64_t)sizeof *all, SEEK_SET) != 0)
      quit_writing("the outputs", errno);
    fwrite(all + (span->device * rows + start - first) * width, sizeof *all, (size_t)((end - start) * width),
           file);
  }
}

static void write_tensor(const shard *s, const char *folder, const char *name, const dcp_tensor *t,
                         int axes) {
  const rank *r = s->rank;
  const int64_t shape[] = {dcp_batch_tokens(dcp_plan_batch(s->plan)), t->heads, t->dim},
                width = t->heads * t->dim;
  output_file *file = r->index == 0 ? begin_array(folder, name, shape, axes) : NULL;
  double max = (double)s->tokens;
  largest_of_all(r, &max, 1);
  const int64_t rows = larger(smaller(GATHERED_VALUES / width / r->count / r->count, (int64_t)max), 1);
  float *mine = allocate(rows * width, sizeof *mine);
  for (int64_t first = 0; first < (int64_t)max; first += rows) {
    for (int64_t row = first; row < smaller(first + rows, s->tokens); row++)
      for (int64_t head = 0; head < t->heads; head++)
        read_result(t, row, head, mine + (row - first) * width + head * t->dim);
    float *all = gather(r, mine, rows * width * (int64_t)sizeof *mine);
    if (file) write_chunks(s, file->stream, all, first, rows, width);
    free(all);
  }
  free(mine);
  finish_file(file);
}

static void write_dsinks(const shard *s, const char *folder) {
  const int64_t heads = s->op->heads;
  double sums[DCP_MAX_HEADS];
  for (int64_t h = 0; h < heads; h++) sums[h] = s->call.dsinks[h];
  sum_of_all(s->rank, sums, (int)heads);
  if (s->rank->index != 0) return;
  output_file *file = begin_array(folder, "dsinks", &heads, 1);
  for (int64_t h = 0; h < heads; h++) fwrite(&(float){(float)sums[h]}, sizeof(float), 1, file->stream);
  finish_file(file);
}

static void make_folder(const char *folder) {
  char path[4096];
  for (size_t end = 1; end <= strlen(folder); end++) {
    if (folder[end] && folder[end] != '/') continue;
    snprintf(path, sizeof path, "%.*s", (int)end, folder);
    if (mkdir(path, 0777) != 0 && errno != EEXIST) quit_writing(path, errno);
  }
}

void write_outputs(const shard *s, const char *folder) {
  if (s->rank->index == 0) make_folder(folder);
  write_tensor(s, folder, "o", &s->call.o, 3);
  write_tensor(s, folder, "lse", &s->call.lse, 2);
  write_tensor(s, folder, "dq", &s->call.dq, 3);
  write_tensor(s, folder, "dk", &s->call.dk, 3);
  write_tensor(s, folder, "dv", &s->call.dv, 3);
  if (s->call.dsinks) write_dsinks(s, folder);
}
