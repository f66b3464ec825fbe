/* Shared memory, with a record of who used each word when. So a missing barrier or wait shows in whatever
 * order the threads happen to run. */
#include "block.h"
#include <string.h>

enum { SEVERAL = 255 };

uint32_t emulated_shared_base(void) { return SHARED_BASE; }

/* The first word's index; 0 if there is no such. */
static uint32_t locate(uint32_t address, uint32_t words) {
  const uint32_t offset = address - SHARED_BASE;
  if (offset < running->launch->shared_bytes && offset + 4 * words <= running->launch->shared_bytes &&
      (offset & (4 * words - 1)) == 0)
    return offset / 4;
  break_rule("shared memory is used out of bounds or not aligned, at byte %u", offset);
  return 0;
}

const uint32_t *read_shared(uint32_t address, uint32_t words, bool by_warp) {
  block *b = running;
  const uint32_t first = locate(address, words);
  const uint8_t self = by_warp ? SEVERAL : (uint8_t)b->current->index;
  for (history *h = b->histories + first; h < b->histories + first + words; h++) {
    if (h->awaited) break_rule("shared memory is read before a wait for the copy into it");
    if (h->written_in < b->first_epoch) break_rule("shared memory is read that was never written");
    if (h->written_in == b->epoch && h->writer != self)
      break_rule("shared memory is read with no barrier since another thread wrote it");
    h->reader = h->read_in == b->epoch && h->reader != self ? SEVERAL : self;
    h->read_in = b->epoch;
  }
  return b->shared + first;
}

static void note_write(uint32_t first, uint32_t words, bool awaited) {
  block *b = running;
  const uint8_t self = (uint8_t)b->current->index;
  for (history *h = b->histories + first; h < b->histories + first + words; h++) {
    if (h->awaited) break_rule("shared memory is written before a wait for the copy into it");
    if ((h->written_in == b->epoch && h->writer != self) || (h->read_in == b->epoch && h->reader != self))
      break_rule("shared memory is written with no barrier since another thread used it");
    *h = (history){b->epoch, h->read_in, self, h->reader, awaited};
  }
}

uint32_t emulated_load_shared(uint32_t from) { return *read_shared(from, 1, false); }

void emulated_store_shared(uint32_t to, uint32_t word) {
  note_write(locate(to, 1), 1, false);
  running->shared[locate(to, 1)] = word;
}

void emulated_copy(uint32_t to, const void *from, uint32_t bytes, bool present) {
  thread *t = running->current;
  struct copy c = {locate(to, bytes / 4), bytes / 4};
  if (present) memcpy(c.data, emulated_reach(from, bytes, bytes), bytes);
  note_write(c.word, c.words, true);
  if (t->copy_count < MOST_COPIES)
    t->copies[t->copy_count++] = c;
  else
    break_rule("a thread never waits for its copies");
}

void emulated_await_copies(emulated_site site) {
  block *b = running;
  thread *t = b->current;
  if (reach_site(site)) return;
  for (const struct copy *c = t->copies; c < t->copies + t->copy_count; c++)
    for (uint32_t i = 0; i < c->words; i++) {
      b->shared[c->word + i] = c->data[i];
      b->histories[c->word + i].awaited = false;
      b->histories[c->word + i].written_in = b->epoch;
    }
  t->copy_count = 0;
}
