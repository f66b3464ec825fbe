"""Which rows of an optimizer step run together. docs/planner.md describes the method.

A pass is one run of the model's layers on all ranks. A pool is a run of consecutive ranks that share their tokens in
a pass. A group is a set of rows that must stay in one micro-batch.
"""

from ctypes import byref, c_int64
from typing import Any, NamedTuple

import numpy as np

from .. import _native
from ..masks.forest import Ints
from ..masks.prefixes import MIN_SHARED_TOKENS

_BLOCKS = 1 << 16  # for all ranks' rows of one micro-batch


class StepPlan(NamedTuple):
    passes: Ints  # for each group, in running order
    ranks: Ints  # for each group
    calls: Ints  # for each group: which of its rank's calls has it
    pool_ranks: int
    pass_count: int
    tokens: Ints  # [pass_count, pools] distinct tokens: exact if `block_tokens` is 1, and else upper bounds


class DoesNotFit(ValueError):
    """One group, or else any micro-batch that could be formed, has more tokens than the largest pool holds."""

    def __init__(self, message: str, tokens: int, capacity: int, is_one_group: bool) -> None:
        super().__init__(message)
        self.tokens, self.capacity, self.is_one_group = tokens, capacity, is_one_group

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.tokens, self.capacity, self.is_one_group)


def _array(name: str, values: Ints, count: int | None = None) -> Any:
    """The values as the library reads them. It keeps them alive."""
    array = np.asarray(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu") or count not in (None, len(array)):
        wanted = "a list of" if count is None else count
        raise ValueError(f"{name} must be {wanted} integers, not {array.dtype} of shape {list(array.shape)}")
    return (c_int64 * len(array)).from_buffer(np.require(array, np.int64, ["C", "W"]).data)


def _blocks(lengths: Ints, block_tokens: int) -> int:
    if block_tokens < 1:
        raise ValueError(f"block_tokens ({block_tokens}) must be at least 1")
    return int(-(-np.maximum(lengths, 0) // block_tokens).sum())


def _rows(keys: Ints | None, lengths: Ints, block_tokens: int) -> _native.StepRows:
    values = {"count": len(lengths), "lengths": _array("lengths", lengths), "block_tokens": block_tokens}
    if keys is not None:
        values["keys"] = _array("keys", keys, _blocks(lengths, block_tokens))
    return _native.sized(_native.StepRows, values | {"min_tokens": MIN_SHARED_TOKENS})


def block_tokens_for(tokens: int, micro_batches: int) -> int:
    """In a trainer's step of so many tokens. The larger it is, the more of them a hash stands for."""
    return -(-tokens // (_BLOCKS * micro_batches)) or 1


def block_keys(tokens: Ints, lengths: Ints, block_tokens: int = 16) -> Ints:
    """For each block of each row, a 64-bit hash of the row up to the block's end. `tokens` is row after row.

    The keys only steer which rows meet, but a false match could overfill a pass. Among R rows of B blocks its chance
    is below R * R * B / 2^65: 2e-8 for 16,384 rows of 2,048 blocks.
    """
    sizes, keys = _array("lengths", lengths), np.empty(_blocks(lengths, block_tokens), np.int64)
    given = _array("tokens", tokens, _blocks(lengths, 1))
    _native.call("dcp_block_keys", given, sizes, len(sizes), block_tokens, _array("keys", keys))
    return keys


def count_tokens(keys: Ints | None, lengths: Ints, block_tokens: int = 16) -> int:
    """What one pass over these rows computes: exactly if `block_tokens` is 1, and else at most."""
    tokens = c_int64()
    _native.call("dcp_step_count", byref(_rows(keys, lengths, block_tokens)), byref(tokens))
    return tokens.value


def plan_step(
    keys: Ints | None,
    lengths: Ints,
    groups: Ints | None = None,
    *,
    ranks: int,
    max_tokens: int,
    batch_size: int = 0,
    passes: int = 0,
    block_tokens: int = 16,
    pool_ranks: int = 0,
    ranks_per_node: int = 8,
    owners: Ints | None = None,
    pair_cost: float = 0.0,
) -> StepPlan:
    """Equal arguments give an equal plan on every rank. include/dcp/step.h describes them.

    Without `keys` nothing is shared. `groups` numbers each row's group from 0, and `owners` has each group's rank.
    """
    rows, count = _rows(keys, lengths, block_tokens), len(lengths)
    if groups is not None:
        rows.groups = _array("groups", groups, count)
        count = rows.group_count = int(np.max(groups, initial=-1)) + 1 if owners is None else len(owners)
    if owners is not None:
        rows.owners = _array("owners", owners, count)
    values = {"ranks": ranks, "ranks_per_node": ranks_per_node, "pool_ranks": pool_ranks, "max_tokens": max_tokens}
    more = {"passes": passes, "batch_size": batch_size, "pair_cost": pair_cost}
    options, places, info = (
        _native.sized(_native.StepOptions, values | more),
        (_native.StepPlace * count)(),
        _native.StepInfo(),
    )
    try:
        _native.call("dcp_step_plan", byref(rows), byref(options), places, byref(info))
    except ValueError as error:
        if not info.unfit_groups:
            raise
        raise DoesNotFit(str(error), info.unfit_tokens, info.capacity, info.unfit_groups == 1) from None
    pass_of, rank_of, call_of, pool_tokens = np.frombuffer(bytes(places), np.int64).reshape(-1, 4).T.copy()
    tokens = np.zeros((info.passes, ranks // info.pool_ranks), np.int64)
    tokens[pass_of, rank_of // info.pool_ranks] = pool_tokens
    return StepPlan(pass_of, rank_of, call_of, info.pool_ranks, info.passes, tokens)
