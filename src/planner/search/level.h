/* One level of the search: groups, which are nodes or devices, and the pieces of sequences that they get. */
#ifndef DCP_PLANNER_SEARCH_LEVEL_H
#define DCP_PLANNER_SEARCH_LEVEL_H

#include "planner/search/summary.h"

/* Tokens [start, end) lie with `owner`, and `worker` computes their ordinary rows. A sequence may be split by
 * heads. Then the worker stands for its team: the `head_groups` groups from a multiple of that number on. */
typedef struct dcp_piece {
  int32_t sequence, start, end;
  int16_t owner, worker, head_groups;
} dcp_piece;

typedef DCP_LIST(dcp_piece) dcp_pieces;

static inline uint64_t dcp_piece_order(const void *item) {
  const dcp_piece *p = item;
  return (uint64_t)p->sequence << 32 | (uint64_t)p->start;
}

/* The first group of the team that computes a piece. */
static inline int32_t dcp_team_of(const dcp_piece *p) {
  return p->head_groups == 1 ? p->worker : p->worker - p->worker % p->head_groups;
}

typedef struct dcp_group {
  int32_t devices;
  int64_t quota, max_tokens;
  double work; /* that it has besides the pieces, under the first mask */
} dcp_group;

/* What a group can run short of: its devices in both passes, and its link in each. */
enum { DCP_COMPUTE, DCP_FORWARD_LINK, DCP_BACKWARD_LINK, DCP_RESOURCES };

/* The search's own estimate of a solution. */
typedef struct dcp_estimate {
  double seconds;
  double fullest;                               /* tokens for each device of a group, if they are priced */
  double busiest[DCP_MAX_MASKS][DCP_RESOURCES]; /* seconds, of the group that uses most of each */
} dcp_estimate;

typedef struct dcp_level {
  const dcp_summaries *summaries;
  int32_t count; /* as an owner and a worker, it stands for all groups outside the level */
  const dcp_group *groups;
  bool between_nodes;
  bool fixed_owners;
  int64_t spare_tokens;    /* that a device may hold beyond its quota */
  double token_seconds;    /* of a device's token in all layers, if uneven tokens are priced; groups are then
                              alike */
  double tokens_elsewhere; /* as many on a device cost nothing, since a device outside has them */
  double elsewhere[DCP_MAX_MASKS][DCP_RESOURCES]; /* what takes this long outside need not be shorter here */
} dcp_level;

/* Whether teams of this many groups can share the heads evenly. */
static inline bool dcp_can_split_heads(const dcp_level *level, int32_t head_groups) {
  const dcp_operator *op = &level->summaries->problem->op;
  return level->summaries->masks == 1 && level->count % head_groups == 0 && op->heads % head_groups == 0 &&
         (op->kv_heads % head_groups == 0 || head_groups % op->kv_heads == 0);
}

#endif
