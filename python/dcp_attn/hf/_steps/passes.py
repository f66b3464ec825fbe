"""The passes of a step, from the hashes of all ranks' rows. Every rank finds the same, and talks to none.

The groups of all ranks are numbered rank after rank. A group is a whole micro-batch unless rows may be regrouped.
"""

from collections.abc import Sequence
from itertools import pairwise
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
    groups: Sequence[Ints]  # for each rank
    counts: NDArray[np.bool_]  # for each rank: false if it runs a copy
    same_as: Sequence[int]  # if any does: for each rank, the one of its pool that it copies, or itself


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
    ranks, calls = int(owners[-1]) + 1, np.arange(len(owners)) % (len(owners) // (int(owners[-1]) + 1))
    blocks = -(-rows.lengths // terms.block_tokens)
    starts, row_calls = np.cumsum(blocks) - blocks, calls[rows.groups]

    def fullest(first: int, last: int, size: int) -> int:
        chosen, counts = np.flatnonzero((first <= row_calls) & (row_calls <= last)), []
        for own in np.split(chosen, np.searchsorted(owners[rows.groups[chosen]], np.arange(size, ranks, size))):
            keys = None if rows.keys is None else rows.keys[runs(starts[own], blocks[own])]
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


def _with_copies(groups: list[Ints], pool_ranks: int) -> Call:
    """All ranks make each call. A pool that has nothing to do repeats another's work."""
    counts = np.array([len(each) > 0 for each in groups])
    if counts.all():
        return Call(groups, counts, ())
    firsts = np.repeat(counts.reshape(-1, pool_ranks).argmax(1) + np.arange(0, len(groups), pool_ranks), pool_ranks)
    same_as = np.where(counts, np.arange(len(groups)), firsts)
    return Call([groups[rank if counts[rank] else counts.argmax()] for rank in same_as], counts, same_as.tolist())


def _calls(step: StepPlan, chosen: Ints, ranks: int, tokens: Ints, terms: Terms) -> list[Call]:
    """Of the pass that has those groups."""

    def by_rank(groups: Ints) -> list[Ints]:
        groups = groups[np.argsort(step.ranks[groups], kind="stable")]
        return [groups[a:b] for a, b in pairwise(np.searchsorted(step.ranks[groups], np.arange(ranks + 1)).tolist())]

    calls = [by_rank(chosen)]
    if terms.is_packed and terms.runs_ahead:  # in parts, since a call's outputs have a row for each of its tokens
        needed = max(-(-int(tokens[each].sum()) // terms.max_tokens) for each in calls[0])
        parts = [np.array_split(each, max(min(needed, *map(len, calls[0])), 1)) for each in calls[0]]
        calls = [list(each) for each in zip(*parts, strict=True)]
    elif not terms.merges:
        calls = [by_rank(chosen[step.calls[chosen] == call]) for call in np.unique(step.calls[chosen])]
    return [_with_copies(each, step.pool_ranks) for each in calls]


def plan(everyone: Sequence[Rows], terms: Terms, reason: str | None) -> Plan:
    """`reason` says why no more may be regrouped."""
    counts = [int(each.groups_in.sum()) for each in everyone]
    owners, firsts = np.repeat(np.arange(len(everyone)), counts), np.cumsum([0, *counts])
    keys, lengths, _, groups_in = (None if x[0] is None else np.concatenate(x) for x in zip(*everyone, strict=True))
    groups = np.concatenate([each.groups + first for each, first in zip(everyone, firsts, strict=False)])
    rows = Rows(keys, lengths, groups, groups_in)  # type: ignore[arg-type]
    step = _in_order(rows, owners, terms, reason) if terms.regroup == "none" else _regrouped(rows, owners, terms)
    tokens = np.bincount(groups, rows.lengths).astype(np.int64)
    passes = [
        _calls(step, np.flatnonzero(step.passes == each), len(everyone), tokens, terms)
        for each in np.unique(step.passes)
    ]
    moves_any = bool((step.ranks != owners).any()) or any(calls[0].same_as for calls in passes)
    shares_any = count_tokens(keys, rows.lengths, terms.block_tokens) < tokens.sum()
    return Plan(passes, owners, step.pool_ranks, int(rows.groups_in[0]), bool(shares_any), moves_any)
