/* Memory that is taken piece by piece and given back in one step, and growing lists on top of it. */
#ifndef DCP_CORE_ARENA_H
#define DCP_CORE_ARENA_H

#include "core/status.h"

/* Zero is an empty arena. Each piece is a malloc of its own, so sanitizers see its bounds. */
typedef struct dcp_arena {
  struct dcp_arena_piece *newest;
} dcp_arena;

/* Zeroed. NULL only if memory runs out or the size overflows. */
void *dcp_arena_array(dcp_arena *arena, int64_t count, size_t item_bytes);
void dcp_arena_clear(dcp_arena *arena);

/* Points `pointer` at `count` zeroed items, and evaluates to a status. */
#define DCP_NEW(arena, pointer, count)                                                                       \
  (((pointer) = dcp_arena_array(arena, count, sizeof *(pointer))) ? DCP_OK : DCP_ERR_MEMORY)

/* Zero is an empty list. It must always grow in the same arena, and growing moves its items. */
#define DCP_LIST(type)                                                                                       \
  struct {                                                                                                   \
    type *items;                                                                                             \
    int64_t count, capacity;                                                                                 \
  }

/* Returns the items at their new place. If memory runs out, they and `*capacity` stay as they were. */
void *dcp_arena_grow(dcp_arena *arena, void *items, int64_t *capacity, int64_t wanted, size_t item_bytes);

/* Afterwards the items are not NULL, even if none are wanted. */
#define DCP_RESERVE(arena, list, wanted)                                                                     \
  (((list).items && (wanted) <= (list).capacity) ||                                                          \
           ((list).items =                                                                                   \
                dcp_arena_grow(arena, (list).items, &(list).capacity, wanted, sizeof *(list).items),         \
            (list).items && (wanted) <= (list).capacity)                                                     \
       ? DCP_OK                                                                                              \
       : DCP_ERR_MEMORY)

/* Appends a value, which must not mention the list, and evaluates to a status. */
#define DCP_PUSH(arena, list, ...)                                                                           \
  (DCP_RESERVE(arena, list, (list).count + 1) == DCP_OK                                                      \
       ? ((list).items[(list).count++] = (__VA_ARGS__), DCP_OK)                                              \
       : DCP_ERR_MEMORY)

/* Loops over a list that does not grow meanwhile. */
#define DCP_EACH(item, list)                                                                                 \
  for (__typeof__(&*(list).items) item = (list).items; item && item < (list).items + (list).count; item++)

#endif
