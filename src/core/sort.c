#include "core/sort.h"

#include <stdlib.h>
#include <string.h>

enum { SHORT_LIST = 48, DIGIT_BITS = 8, DIGITS = 1 << DIGIT_BITS };

static void insertion_sort(dcp_keyed *items, int64_t count) {
  for (int64_t i = 1; i < count; i++) {
    const dcp_keyed item = items[i];
    int64_t at = i;
    for (; at > 0 && items[at - 1].key > item.key; at--) items[at] = items[at - 1];
    items[at] = item;
  }
}

static void sort_by_digit(const dcp_keyed *from, dcp_keyed *to, int64_t count, int shift) {
  int64_t next[DIGITS + 1] = {0};
  for (int64_t i = 0; i < count; i++) next[(from[i].key >> shift) % DIGITS + 1]++;
  for (int digit = 0; digit < DIGITS; digit++) next[digit + 1] += next[digit];
  for (int64_t i = 0; i < count; i++) to[next[(from[i].key >> shift) % DIGITS]++] = from[i];
}

dcp_status dcp_sort(dcp_keyed *items, int64_t count) {
  if (count <= SHORT_LIST) {
    insertion_sort(items, count);
    return DCP_OK;
  }
  uint64_t varying = 0;
  bool sorted = true;
  for (int64_t i = 1; i < count; i++) {
    varying |= items[i].key ^ items[0].key;
    sorted &= items[i - 1].key <= items[i].key;
  }
  if (sorted) return DCP_OK;
  dcp_keyed *spare = malloc((size_t)count * sizeof *spare), *from = items, *to = spare;
  if (!spare) return DCP_ERR_MEMORY;
  while (varying) {
    const int shift = __builtin_ctzll(varying);
    sort_by_digit(from, to, count, shift);
    varying &= ~((uint64_t)(DIGITS - 1) << shift);
    dcp_keyed *const swap = from;
    from = to;
    to = swap;
  }
  if (from != items) memcpy(items, from, (size_t)count * sizeof *items);
  free(spare);
  return DCP_OK;
}

dcp_status dcp_sort_by(void *items, int64_t count, size_t item_bytes, uint64_t (*key_of)(const void *item)) {
  char *const base = items;
  int64_t sorted = 1;
  while (sorted < count && key_of(base + (sorted - 1) * item_bytes) <= key_of(base + sorted * item_bytes))
    sorted++;
  if (sorted >= count) return DCP_OK;
  dcp_keyed *order = malloc((size_t)count * (sizeof *order + item_bytes));
  if (!order) return DCP_ERR_MEMORY;
  char *const copy = memcpy(order + count, base, (size_t)count * item_bytes);
  for (int64_t i = 0; i < count; i++) order[i] = (dcp_keyed){key_of(base + i * item_bytes), i};
  const dcp_status status = dcp_sort(order, count);
  for (int64_t i = 0; i < count; i++)
    memcpy(base + i * item_bytes, copy + order[i].index * item_bytes, item_bytes);
  free(order);
  return status;
}

uint64_t dcp_falling_key(double value) {
  const float rounded = (float)value;
  uint32_t bits;
  memcpy(&bits, &rounded, sizeof bits);
  return UINT32_MAX - bits;
}
