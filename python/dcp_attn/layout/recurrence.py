"""A linear recurrence over documents whose tokens lie on several ranks.

A run is a stretch of one document on one rank. Its last state is `state + transition @ first`, where `first` is the
state that it begins with, and its outputs are linear in `first` too. So every rank scans its own runs at once, as if
each began with zeros. Only states travel: each rank chains them up for some of the heads and sends them back, and the
outputs are then corrected. No rank waits for another's scan to begin its own, and no token moves.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._attention.plan import Layout
from .._torch.upload import Indices
from ..masks.forest import Ints
from .gathers import branches, cached_per_plan, padded

_SHORT = 64  # runs of up to so many tokens share a call, since kernels work in chunks of about that size
_ALIKE = 0.8  # a longer run shares a call with those that have this share of its tokens


class Scanned(NamedTuple):
    """A kernel's results for rows that begin with zeros. The last two are only for rows that continue another run."""

    outputs: Tensor  # [rows, tokens, heads, values]
    state: Tensor  # [rows, heads, keys, values]
    transition: Tensor | None = None  # [rows, heads, keys, keys], or [rows, heads, 1, 1] for a multiple of the identity
    outputs_of: Callable[[Tensor], Tensor] | None = None  # what the first state adds to the outputs


#: Takes whether the rows continue others, and inputs [rows, tokens, ...]. Their padding, zeros, must change no state.
Kernel = Callable[..., Scanned]


def by_length(lengths: Ints) -> list[Ints]:
    """Groups of indices, each of which is padded to its first one's length for one call of a kernel."""
    order, groups = np.argsort(-lengths, kind="stable"), []
    while len(order):
        longest = lengths[order[0]]
        count = len(order) if longest <= _SHORT else np.count_nonzero(lengths[order] >= _ALIKE * longest)
        groups.append(order[:count])
        order = order[count:]
    return groups


class _Call(NamedTuple):
    runs: Ints
    tokens: int
    continues: bool


class _Runs:
    """The runs of all ranks, in batch order, and this rank's calls of the kernel."""

    def __init__(self, plan: Layout) -> None:
        self.group = plan.group
        (rank, row, span_starts, size, _), (branch_starts, branch_parents) = plan.spans, branches(plan)
        starts = np.unique(np.concatenate([span_starts, branch_starts, branch_parents[branch_parents >= 0] + 1]))
        lengths, spans = np.diff(starts, append=size.sum()), np.searchsorted(span_starts, starts, "right") - 1
        follows = starts - 1
        follows[np.searchsorted(starts, branch_starts)] = branch_parents
        self.ranks, self.parents = rank[spans], np.searchsorted(starts, follows, "right") - 1
        mine = np.flatnonzero(self.ranks == self.group.rank)
        self.calls = [
            _Call(kind[group], int(lengths[kind[group[0]]]), continues)
            for continues in (False, True)
            for kind in [mine[(self.parents[mine] >= 0) == continues]]
            for group in by_length(lengths[kind])
        ]
        # The calls' rows, one after another, as 1 + the token's row or 0 for padding; and the way back.
        padded = [np.zeros(0, np.int64)]
        for call in self.calls:
            first, along = (starts + (row - span_starts)[spans])[call.runs, None], np.arange(call.tokens)
            padded.append(np.where(along < lengths[call.runs, None], first + along + 1, 0).ravel())
        rows = np.concatenate(padded)
        self.rows = Indices(rows)
        self.places = Indices(np.argsort(rows, kind="stable")[len(rows) - plan.num_tokens :])


class _Chain:
    """Turns the states and transitions of the runs that others continue into the states that those begin with."""

    def __init__(self, plan: Layout, runs: _Runs, heads: int) -> None:
        group, parents, ranks = runs.group, runs.parents, runs.ranks
        depths = np.zeros(len(parents), np.int64)
        for run in np.flatnonzero(parents >= 0):
            depths[run] = depths[parents[run]] + 1
        continued = np.unique(parents[parents >= 0])
        by_depth = continued[np.argsort(depths[continued], kind="stable")]
        place = np.zeros(len(parents), np.int64)
        place[by_depth] = np.arange(len(by_depth))
        self._levels = np.bincount(depths[continued]).tolist()
        #: For each of those runs, where its parent is in the level before.
        above = place[parents[by_depth]] - np.cumsum([0, 0, *self._levels])[depths[by_depth]]
        self._above = Indices(above)

        # A row is one head of one run. A rank's rows are in batch order; each head has a rank that chains it.
        head = np.arange(heads)
        chainer = head * group.size // heads
        counts = np.bincount(chainer, minlength=group.size)
        self._heads, self._own_heads = heads, int(counts[group.rank])
        row = np.zeros(len(parents), np.int64)
        by_rank = continued[np.argsort(ranks[continued], kind="stable")]
        row[by_rank] = np.arange(len(by_rank)) - np.searchsorted(ranks[by_rank], ranks[by_rank])
        sources, rows = ranks[by_depth].repeat(heads), (row[by_depth, None] * heads + head).ravel()
        self._there = plan.route("a recurrent layer's states", sources, rows, np.tile(chainer, len(by_depth)))
        later = np.flatnonzero(parents >= 0)
        rows = place[parents[later], None] * counts[chainer] + head - np.searchsorted(chainer, chainer)
        self._back = plan.route(
            "a recurrent layer's states", np.tile(chainer, len(later)), rows.ravel(), ranks[later].repeat(heads)
        )

        own = later[ranks[later] == group.rank]
        #: For each call: which of its rows others continue, and where its first states are among this rank's.
        self.sent = [Indices(np.flatnonzero(np.isin(call.runs, continued))) for call in runs.calls]
        self.received = [Indices(np.searchsorted(own, call.runs)) for call in runs.calls]
        sent_runs = [call.runs[rows.host.numpy()] for call, rows in zip(runs.calls, self.sent, strict=True)]
        self._batch_order = Indices(np.argsort(np.concatenate([np.zeros(0, np.int64), *sent_runs])))

    def __call__(self, summaries: Tensor, keys: int, values: int, side: int) -> Tensor:
        """A summary is a state and a transition, flat: [runs, heads, keys * values + side * side]."""
        device = summaries.device
        rows = self._there(self._batch_order.select(summaries).flatten(0, 1))
        rows = rows.unflatten(0, (sum(self._levels), self._own_heads))
        lasts: list[Tensor] = []
        for level, above in zip(rows.split(self._levels), self._above.on(device).split(self._levels), strict=True):
            state, transition = level.split([keys * values, side * side], 2)
            state, transition = state.unflatten(2, (keys, values)), transition.unflatten(2, (side, side))
            if lasts:
                first = lasts[-1].index_select(0, above)
                state = state + (transition * first if side == 1 else transition @ first)
            lasts.append(state)
        firsts = self._back(torch.cat(lasts).flatten(0, 1))
        return firsts.view(len(firsts) // self._heads, self._heads, keys, values)


@cached_per_plan
def _runs_of(plan: Layout) -> _Runs:
    return _Runs(plan)


@cached_per_plan
def _chain_of(plan: Layout, heads: int) -> _Chain | None:
    runs = _runs_of(plan)
    return _Chain(plan, runs, heads) if (runs.parents >= 0).any() else None


def _depending_on(x: Tensor, other: Tensor) -> Tensor:
    """`x`, with a backward that goes on to `other`, so that a rank with no use for an exchange still takes part."""
    return x + other[:0].sum().to(x.dtype)


def cut_bytes(sizes: tuple[int, int, int], side: int) -> int:
    """What `scan` and its backward send for each run that continues one of another rank, in fp32."""
    heads, keys, values = sizes
    return 2 * 4 * heads * (2 * keys * values + side * side)


def scan(plan: Layout, kernel: Kernel, inputs: Sequence[Tensor], sizes: tuple[int, int, int], side: int) -> Tensor:
    """The outputs, in the type of the first input, for inputs [tokens, ...] of at least one row.

    `sizes` are the heads, keys and values of a state, and a transition is `side` by `side`. Rows past the plan's
    tokens are padding, and get zeros.
    """
    runs, chain, (heads, keys, values) = _runs_of(plan), _chain_of(plan, sizes[0]), sizes
    device, dtype = inputs[0].device, inputs[0].dtype
    if runs.calls:
        rows, counts = runs.rows.on(device), [len(call.runs) * call.tokens for call in runs.calls]
        parts = [torch.cat([torch.zeros_like(x[:1]), x]).index_select(0, rows).split(counts) for x in inputs]
        scanned = [
            kernel(call.continues, *(x.unflatten(0, (-1, call.tokens)) for x in each))
            for call, *each in zip(runs.calls, *parts, strict=True)
        ]
    else:
        scanned = [kernel(False, *(0 * x[None, :1] for x in inputs))]
    outputs = [each.outputs for each in scanned]
    if chain:
        summaries = [_depending_on(torch.zeros(0, heads, keys * values + side * side, device=device), outputs[0])]
        for each, sent in zip(scanned, chain.sent, strict=False):
            if len(sent):
                state = sent.select(each.state).float().flatten(2)
                transition = state.new_zeros(len(sent), heads, side, side)
                if each.transition is not None:
                    transition = sent.select(each.transition).float()
                summaries.append(torch.cat([state, transition.flatten(2)], 2))
        with torch.autocast(device.type, enabled=False):
            firsts = chain(torch.cat(summaries), keys, values, side)
        for index, (each, received) in enumerate(zip(scanned, chain.received, strict=False)):
            if each.outputs_of:
                outputs[index] = outputs[index] + each.outputs_of(received.select(firsts))
        outputs[0] = _depending_on(outputs[0], firsts)
    own = runs.places.select(torch.cat([each.flatten(0, 1).to(dtype) for each in outputs]))
    return padded(own, len(inputs[0]))
