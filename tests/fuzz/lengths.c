/* Files of lengths and of batches, in every form. */
#include "input/lengths.h"
#include "fuzz.h"
#include "input/described.h"

static void read_all(const uint8_t *data, size_t size, const char *column) {
  FILE *file = as_file(data, size);
  length_reader reader;
  dcp_error error = {""};
  entry next;
  size_t entries = 0;
  open_lengths(&reader, file, "name", column);
  for (bool more = true; more; entries++) {
    EXPECT(entries <= size);
    if (!next_entry(&reader, &next, &error)) {
      EXPECT(strncmp(error.message, "name:", strlen("name:")) == 0);
      break;
    }
    more = next.kind != END_OF_INPUT;
    EXPECT(next.kind != LENGTH || next.length >= 0);
    if (next.kind != BATCH) continue;
    dcp_batch *batch;
    EXPECT(dcp_batch_create(&batch, &error) == DCP_OK);
    EXPECT(add_described(batch, next.batch, NULL, &error) || error.message[0]);
    dcp_batch_destroy(batch);
    json_decref(next.batch);
  }
  close_lengths(&reader);
  fclose(file);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  static const char *const COLUMNS[] = {NULL, NULL, "n", "2"};
  read_all(data, size, COLUMNS[size % 4]);
  return 0;
}
