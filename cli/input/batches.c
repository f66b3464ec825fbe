#include "input/batches.h"

#include "input/described.h"
#include "input/field.h"
#include "input/lengths.h"
#include <errno.h>
#include <math.h>
#include <sys/stat.h>

enum { DEFAULT_BATCH_TOKENS = 131072 };

struct batch_reader {
  const options *options;
  FILE *file;
  length_reader lengths;
  entry ahead;
  bool has_ahead, ended;
  int64_t batch_tokens, cap, batches, packed, cut, file_bytes;
};

batch_reader *open_batches(const options *o) {
  batch_reader *r = allocate(1, sizeof *r);
  r->options = o;
  r->batch_tokens = or_else(o->batch_tokens, larger(DEFAULT_BATCH_TOKENS, o->max_length));
  r->cap = o->lengths ? or_else(o->max_length, INT64_MAX)
                      : smaller(or_else(o->max_length, INT64_MAX), r->batch_tokens);
  dcp_batch *trial;
  dcp_error error;
  require(dcp_batch_create(&trial, &error), &error);
  require(dcp_batch_add(trial, 1, o->mask, &error), &error);
  dcp_batch_destroy(trial);
  if (o->lengths) return r;
  const bool piped = strcmp(o->input, "-") == 0;
  r->file = piped ? stdin : fopen(o->input, "rb");
  if (!r->file) quit(EXIT_BAD_INPUT, "%s: %s", o->input, strerror(errno));
  struct stat about;
  if (fstat(fileno(r->file), &about) == 0 && S_ISREG(about.st_mode)) r->file_bytes = about.st_size;
  show_progress("reading the input");
  open_lengths(&r->lengths, r->file, piped ? "standard input" : o->input, o->column);
  return r;
}

/* Scaled and rounded down, but never to nothing. */
static int64_t scaled(const batch_reader *r, int64_t length) {
  return larger((int64_t)fmin((double)length * real_or_else(r->options->length_scale, 1) + 1e-6, 1e18),
                length > 0);
}

static dcp_status add_length(batch_reader *r, dcp_batch *batch, int64_t length, dcp_error *error) {
  r->packed++;
  r->cut += scaled(r, length) > r->cap;
  return dcp_batch_add(batch, smaller(scaled(r, length), r->cap), r->options->mask, error);
}

static void add_listed(batch_reader *r, dcp_batch *batch) {
  for (const char *at = r->options->lengths; at; at = strchr(at, ',') ? strchr(at, ',') + 1 : NULL) {
    char word[64];
    int64_t length;
    dcp_error error;
    at += strspn(at, " ");
    snprintf(word, sizeof word, "%.*s", (int)strcspn(at, ","), at);
    if (word[0] == '0' && strspn(word, "0123456789") == 3)
      quit(EXIT_BAD_INPUT,
           "--lengths: '%s' looks like part of a number with separators; commas divide lengths", word);
    if (!parse_length(word, &length, &error) || add_length(r, batch, length, &error) != DCP_OK)
      quit(EXIT_BAD_INPUT, "--lengths: %s", error.message);
  }
  r->ended = true;
}

static const entry *look_ahead(batch_reader *r) {
  dcp_error error;
  if (!r->has_ahead && !next_entry(&r->lengths, &r->ahead, &error)) quit(EXIT_BAD_INPUT, "%s", error.message);
  r->has_ahead = true;
  return &r->ahead;
}

static void fill(batch_reader *r, dcp_batch *batch) {
  const text *t = &r->lengths.text;
  dcp_error error;
  for (const entry *e; (e = look_ahead(r))->kind != END_OF_INPUT; r->has_ahead = false) {
    bool good =
        (e->kind == BATCH ? r->packed == 0 : r->packed > 0 || r->batches == 0) ||
        complain(&error, "the file mixes batches and single lengths; give each kind a file of its own");
    if (good && e->kind == LENGTH &&
        (dcp_batch_tokens(batch) + smaller(scaled(r, e->length), r->cap) > r->batch_tokens ||
         dcp_batch_sequences(batch) == DCP_MAX_SEQUENCES))
      return;
    good = good && (e->kind == BATCH ? add_described(batch, e->batch, r->options->mask, &error)
                                     : add_length(r, batch, e->length, &error) == DCP_OK);
    if (!good) quit(EXIT_BAD_INPUT, "%s:%" PRId64 ": %s", t->name, e->line, error.message);
    if (e->kind == LENGTH) continue;
    json_decref(e->batch);
    r->has_ahead = false;
    return;
  }
}

progress_text share_read(const batch_reader *r) {
  progress_text share = {""};
  if (r->file_bytes > TEXT_BUFFER && r->options->batches < 0)
    snprintf(share.text, sizeof share.text, "%.0f%% read, ",
             100.0 * (double)ftello(r->file) / (double)r->file_bytes);
  return share;
}

dcp_batch *next_batch(batch_reader *r) {
  if (r->ended || r->batches == r->options->batches) return NULL;
  show_progress("%sbatch %" PRId64 ": reading the input", share_read(r).text, r->batches + 1);
  if (r->file && look_ahead(r)->kind == END_OF_INPUT) {
    if (r->batches == 0)
      quit(EXIT_BAD_INPUT, "%s: it has no lengths; expected one on each line, a table, JSON or .npy",
           r->lengths.text.name);
    return NULL;
  }
  dcp_batch *batch;
  dcp_error error;
  require(dcp_batch_create(&batch, &error), &error);
  if (r->file)
    fill(r, batch);
  else
    add_listed(r, batch);
  r->batches++;
  return batch;
}

void close_batches(batch_reader *r) {
  if (r->cut > 0)
    warn("cut %" PRId64 " of %" PRId64 " lengths to %" PRId64
         " tokens; --max-length and --batch-tokens set the cap",
         r->cut, r->packed, r->cap);
  if (r->has_ahead) json_decref(r->ahead.batch);
  if (r->file && r->file != stdin) fclose(r->file);
  if (!r->options->lengths) close_lengths(&r->lengths);
  free(r);
}
