"""The gathers of gather.h, run on tensors."""

import functools
import weakref
from collections.abc import Callable, Iterable, Sequence
from ctypes import c_void_p
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _native
from .._attention.layers import ForestPlan, masks_of
from .._attention.plan import Layout
from .._torch.upload import Indices
from ..masks.builders import slices_in
from ..masks.forest import CAUSAL, Ints, runs

_COPY = np.dtype(_native.GatherCopy)

P = ParamSpec("P")
T = TypeVar("T")


def cached_per_plan(function: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
    """Keeps a result as long as its plan lives, for the other layers. The result must not refer to the plan."""
    results: weakref.WeakKeyDictionary[Layout, dict[Any, T]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(plan: Layout, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        known, key = results.setdefault(plan, {}), (*arguments, *keywords.items())
        if key not in known:
            with torch.inference_mode(False):
                known[key] = function(plan, *arguments, **keywords)
        return known[key]

    return cached


def check(x: Tensor, plan: Layout, what: str, argument: object) -> None:
    """A collective call: what is wrong on one rank is an error on all."""
    kind = list(x.shape[1:]), x.dtype, x.device.type
    mine = len(x) if x.dim() else None, plan.num_tokens, plan.identity, argument, kind
    found = plan.group.gather(what, mine, plan.timeout)
    for rank, (rows, tokens, *rest) in enumerate(found):
        if rows != tokens:
            raise ValueError(f"{what} needs a row for each of the {tokens} tokens of rank {rank}, which gave {rows}")
        if tuple(rest) != found[0][2:]:
            raise _native.DCPError(f"rank {rank} and rank 0 call {what} with different plans, k, shapes or types")


def _branches_of_masks(lengths: Sequence[int], slices: Sequence[Iterable[Any]]) -> tuple[Ints, Ints]:
    before, first = np.full(sum(lengths), -1), 0
    for length, own in zip(lengths, slices, strict=True):
        for q0, q1, k0, k1, lo, hi in own:
            queries = np.arange(q0, q1)
            keys = np.minimum(queries + max(min(hi, -1), -length), k1 - 1)
            is_seen = (keys >= k0) & (keys - queries >= lo)
            np.maximum.at(before, first + queries[is_seen], first + keys[is_seen])
        first += length
    starts = np.flatnonzero((before < 0) | (before != np.arange(len(before)) - 1))
    return starts, before[starts]


@cached_per_plan
def branches(plan: Layout) -> tuple[Ints, Ints]:
    """Rising tokens of the batch, and the token that each follows or -1. All others follow the one before them."""
    if not isinstance(plan, ForestPlan):
        batch = _native.batch_of(plan.first.runtime.plan)
        return _branches_of_masks(plan.lengths, [slices_in(batch, number) for number in range(len(plan.lengths))])
    if plan.own_masks is not None:
        return _branches_of_masks(plan.lengths, masks_of(plan.forest, CAUSAL, plan.own_masks))
    forest, found = plan.forest, []
    lasts: list[int] = []  # of each segment, or of its nearest ancestor that is not empty
    for start, size, parent in zip(forest.starts, forest.sizes, forest.parents, strict=False):
        follows = lasts[parent] if parent >= 0 else -1
        lasts.append(start + size - 1 if size else follows)
        found += [(start, follows)] * bool(size)
    starts, parents = np.array(found, np.int64).reshape(-1, 2).T
    return starts, parents


@cached_per_plan
def is_seen(plan: ForestPlan) -> NDArray[np.bool_]:
    """For each token of the batch: false at padding that was kept."""
    seen = np.ones(sum(plan.lengths), bool)
    for start, end in plan.forest.unseen:
        seen[start:end] = False
    return seen


@cached_per_plan
def seen(plan: ForestPlan) -> Indices:
    """For each of this rank's rows: 0 at padding that was kept, and else 1."""
    return Indices(is_seen(plan)[plan.token_indices.numpy()].astype(np.int64))


def _layout(plan: Layout) -> c_void_p:
    return _native.layout_of(plan.first.runtime.plan)


def _listed(name: str, native: _native.Handle) -> Any:
    return np.frombuffer(bytes(_native.array_of(_native.GatherCopy, name, native)), _COPY)


class Gather:
    """Runs a native gather. It takes this rank's rows, and ignores any padding after them."""

    def __init__(self, native: _native.Handle, plan: Layout, what: str) -> None:
        me, copies = plan.group.rank, _listed("dcp_gather_copies", native)
        mine = np.sort(copies[copies["target"] == me], order="result_row")
        ends = np.append(0, mine["result_row"] + mine["rows"])
        gaps = runs(ends, np.append(mine["result_row"], _native.library.dcp_gather_rows(native, me)) - ends)
        # Each row that no copy fills is row -1, which will be zeros.
        zeros = np.array([(-1, 0, 1, me, me)], _COPY).repeat(len(gaps))
        zeros["result_row"] = gaps
        copies = np.concatenate([copies, zeros])
        copies = copies[np.argsort(copies["result_row"], kind="stable")]
        sources, targets = copies["source"].astype(np.int64), copies["target"].astype(np.int64)
        self._route = plan.route(what, sources, copies["input_row"] + 1, targets, copies["rows"])

    def __call__(self, x: Tensor, checked: bool = False) -> Tensor:
        return self._route.apply([torch.cat([x.new_zeros(1, *x.shape[1:]), x])], checked)[0]


class Halo(NamedTuple):
    """`gather` gives this rank's rows with their neighbours around them. Row `rows[i]` is then at `places[i]`."""

    gather: Gather
    rows: Indices
    places: Indices


@cached_per_plan
def halo(plan: Layout, side: str, reach: int) -> Halo:
    """`side` is "previous" or "next"."""
    starts, parents = branches(plan)
    firsts = np.cumsum([0, *plan.lengths])
    sequences = np.searchsorted(firsts, starts, "right") - 1
    table = np.stack([sequences, starts - firsts[sequences], np.maximum(parents - firsts[sequences], -1)], 1)
    arguments = _layout(plan), c_void_p(table.ctypes.data), len(table), max(min(reach, 1 << 62), -1)
    native = _native.Handle(f"dcp_gather_{side}", "dcp_gather_destroy", *arguments)
    own = _listed("dcp_gather_tokens", native)
    own = own[own["target"] == plan.group.rank]
    rows, places = runs(own["input_row"], own["rows"]), runs(own["result_row"], own["rows"])
    order = np.argsort(rows, kind="stable")
    return Halo(Gather(native, plan, f"{side}_tokens"), Indices(rows[order]), Indices(places[order]))


def move(source: Layout, target: Layout) -> Gather:
    return Gather(
        _native.Handle("dcp_gather_move", "dcp_gather_destroy", _layout(source), _layout(target)), source, "move"
    )


def padded(x: Tensor, rows: int) -> Tensor:
    """With zeros, for the tokens that an adapter added after the plan's."""
    return x if len(x) == rows else torch.cat([x, x.new_zeros(rows - len(x), *x.shape[1:])])
