/* A stable sort. Plans must not depend on how a C library orders ties. */
#ifndef DCP_CORE_SORT_H
#define DCP_CORE_SORT_H

#include "core/arena.h"

typedef struct dcp_keyed {
  uint64_t key;
  int64_t index;
} dcp_keyed;

/* By rising key. Equal keys keep their order, so sorting twice sorts by two keys. */
dcp_status dcp_sort(dcp_keyed *items, int64_t count);

/* Sorts items of any type by the key that `key_of` gives. */
dcp_status dcp_sort_by(void *items, int64_t count, size_t item_bytes, uint64_t (*key_of)(const void *item));

/* A key that sorts numbers that are not negative from the largest down. */
uint64_t dcp_falling_key(double value);

#endif
