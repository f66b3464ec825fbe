"""The passes of a step, from the hashes of all ranks' rows. Every rank finds the same, and talks to none.

The groups of all ranks are numbered rank after rank. A group is a whole micro-batch unless rows may be regrouped.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._batch.steps import DoesNotFit, StepPlan, count_tokens, plan_step
from ...masks.forest import Ints, runs

#: What may go to another place in the step: single rows, whole micro-batches, or nothing.
Regroup = Literal["rows", "batches", "none"]


class Rows(NamedTuple):
    """One rank's."""

    keys: Ints | None
    lengths: Ints
    groups: Ints  # for each row
    groups_in: Ints  # each micro-batch

    def packed(self) -> tuple[bytes, ...]:
        """Bytes are unpickled many times faster than arrays."""
        return tuple(b"" if x is None else x.astype(np.int64).tobytes() for x in self)


class Terms(NamedTuple):
    regroup: Regroup
    is_packed: bool  # whether a call takes any number of groups
    runs_ahead: bool
    merges: bool  # whether the calls of a pass become one
    max_tokens: int
    pool_ranks: int  # 0 to choose
    ranks_per_node: int
    block_tokens: int
    pair_cost: float


class Call(NamedTuple):
    groups: Ints
    ranks: Ints  # for each of those, in order
    sources: Ints  # for each rank, the one whose groups it runs
    counts: NDArray[np.bool_]  # for each rank: false if it runs a copy
    same_as: Sequence[int]  # if any does: for each rank, the one of its pool that it copies, or itself

    def of(self, rank: int) -> Ints:
        first, last = np.searchsorted(self.ranks, [self.sources[rank], self.sources[rank] + 1])
        return self.groups[first:last]


class Plan(NamedTuple):
    passes: list[list[Call]]
    owners: Ints  # for each group, the rank that has it now
    pool_ranks: int
    batch_size: int  # the groups in a micro-batch that was given
    shares_any: bool
    moves_any: bool


def _too_long(tokens: int, ranks: int, max_tokens: int, remedy: str) -> ValueError:
    return ValueError(
        f"{tokens} tokens of this step must be computed together, and {ranks} rank{'s' * (ranks > 1)} with max_tokens="
        f"{max_tokens} can hold {ranks * max_tokens}. Raise max_tokens to {-(-tokens // ranks)}, use "
        f"{-(-tokens // max_tokens)} ranks, or {remedy}"
    )


def _in_order(rows: Rows, owners: Ints, terms: Terms, reason: str | None) -> StepPlan:
    """A pass takes the next calls of all ranks while they fit."""
    ranks = int(owners[-1]) + 1
    calls = np.repeat(np.arange(len(rows.groups_in)) % (len(rows.groups_in) // ranks), rows.groups_in)
    blocks = -(-rows.lengths // terms.block_tokens)
    starts, row_calls = np.cumsum(blocks) - blocks, calls[rows.groups]

    def fullest(first: int, last: int, size: int) -> int:
        chosen, counts = np.flatnonzero((first <= row_calls) & (row_calls <= last)), []
        if rows.keys is None:
            return int(np.bincount(owners[rows.groups[chosen]] // size, rows.lengths[chosen]).max())
        for own in np.split(chosen, np.searchsorted(owners[rows.groups[chosen]], np.arange(size, ranks, size))):
            keys = rows.keys[runs(starts[own], blocks[own])]
            counts.append(count_tokens(keys, rows.lengths[own], terms.block_tokens))
        return max(counts)

    count = int(calls[-1]) + 1
    for size in (terms.pool_ranks or (terms.ranks_per_node if ranks % terms.ranks_per_node == 0 else ranks), ranks):
        if (most := max(fullest(call, call, size) for call in range(count))) <= size * terms.max_tokens:
            break
    else:
        remedy = f"pass regroup='batches' if that is exact. Micro-batches cannot take turns, because {reason}"
        raise _too_long(most, ranks, terms.max_tokens, remedy if reason else "pass regroup='batches'")
    firsts = [0]
    for call in range(1, count):
        if not terms.runs_ahead or fullest(firsts[-1], call, size) > size * terms.max_tokens:
            firsts.append(call)
    return StepPlan(
        np.searchsorted(firsts, calls, "right") - 1, owners, calls, size, len(firsts), np.zeros(0, np.int64)
    )


def _regrouped(rows: Rows, owners: Ints, terms: Terms) -> StepPlan:
    """A micro-batch that is too large for all ranks together is taken apart."""
    ranks, size = int(owners[-1]) + 1, 0 if terms.is_packed else int(rows.groups_in[0])
    options: dict[str, Any] = {name: getattr(terms, name) for name in Terms._fields[4:]}
    options |= {"ranks": ranks, "owners": owners}
    if not terms.runs_ahead and not terms.merges:
        options["passes"] = len(owners) // ranks if size else len(rows.groups_in) // ranks
    try:
        try:
            return plan_step(rows.keys, rows.lengths, rows.groups, batch_size=size, **options)
        except DoesNotFit as error:
            if error.is_one_group or size < 2:
                raise
            return plan_step(rows.keys, rows.lengths, rows.groups, batch_size=1, **options)
    except DoesNotFit as error:
        remedy = "shorten the rows" if terms.regroup == "rows" else "put fewer or shorter rows in a micro-batch"
        raise _too_long(error.tokens, ranks, terms.max_tokens, remedy) from None


def _with_copies(groups: Ints, step: StepPlan, ranks: int) -> Call:
    """All ranks make each call. A pool that has nothing to do repeats another's work."""
    size, everyone = step.pool_ranks, np.arange(ranks)
    counts = np.bincount(step.ranks[groups], minlength=ranks) > 0
    same_as = np.where(counts, everyone, np.repeat(counts.reshape(-1, size).argmax(1) + everyone[::size], size))
    sources = np.where(counts[same_as], same_as, counts.argmax())
    return Call(groups, step.ranks[groups], sources, counts, () if counts.all() else same_as.tolist())


def _calls(step: StepPlan, chosen: Ints, ranks: int, tokens: Ints, terms: Terms) -> list[Call]:
    """Of the pass that has those groups."""
    chosen = chosen[np.argsort(step.ranks[chosen], kind="stable")]
    at, calls = step.ranks[chosen], step.calls[chosen] * (not terms.merges)
    if terms.is_packed and terms.runs_ahead:  # in parts, since a call's outputs have a row for each of its tokens
        sizes, needed = np.bincount(at, minlength=ranks), -(-np.bincount(at, tokens[chosen]).max() // terms.max_tokens)
        places = np.arange(len(chosen)) - np.searchsorted(at, at)
        calls = places * max(min(int(needed), sizes.min()), 1) // sizes[at]
    return [_with_copies(chosen[calls == call], step, ranks) for call in np.unique(calls)]


def plan(everyone: Sequence[tuple[bytes, ...]], terms: Terms, reason: str | None) -> Plan:
    """From each rank's packed Rows. `reason` says why no more may be regrouped."""
    keys, lengths, groups, groups_in = (
        np.frombuffer(bytearray().join(x), np.int64) for x in zip(*everyone, strict=True)
    )
    counts = groups_in.reshape(len(everyone), -1).sum(1)
    owners = np.repeat(np.arange(len(everyone)), counts)
    groups = groups + np.repeat(np.cumsum(counts) - counts, [len(each[1]) // 8 for each in everyone])
    rows = Rows(keys if len(keys) else None, lengths, groups, groups_in)
    tokens = np.bincount(groups, rows.lengths).astype(np.int64)
    shares_any = count_tokens(rows.keys, rows.lengths, terms.block_tokens) < tokens.sum()
    rows = rows if shares_any else rows._replace(keys=None)
    step = _in_order(rows, owners, terms, reason) if terms.regroup == "none" else _regrouped(rows, owners, terms)
    fullest = np.add.reduceat(tokens, np.cumsum(rows.groups_in) - rows.groups_in).max()
    if step.pass_count > len(groups_in) // len(everyone) and fullest <= terms.max_tokens:
        step = _in_order(rows, owners, terms, reason)  # full micro-batches leave the planner no room
    passes = [
        _calls(step, np.flatnonzero(step.passes == each), len(everyone), tokens, terms)
        for each in np.unique(step.passes)
    ]
    moves_any = bool((step.ranks != owners).any()) or any(calls[0].same_as for calls in passes)
    return Plan(passes, owners, step.pool_ranks, int(rows.groups_in[0]), bool(shares_any), moves_any)
