"""The gathers of gather.h, run on tensors."""

import functools
import pickle
import weakref
from collections.abc import Callable, Iterable, Sequence
from ctypes import c_int64, c_void_p
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _native
from .._attention.layers import ForestPlan, _masks_of
from .._attention.plan import Plan
from .._comm.route import Route
from ..masks.forest import CAUSAL, Ints, runs

_COPY = np.dtype([("input_row", "i8"), ("result_row", "i8"), ("rows", "i8"), ("source", "i4"), ("target", "i4")])

P = ParamSpec("P")
T = TypeVar("T")


def for_each_plan(function: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
    """Keeps a result as long as its plan lives, for the other layers. The result must not refer to the plan."""
    results: weakref.WeakKeyDictionary[Plan, dict[Any, T]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(plan: Plan, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        known, key = results.setdefault(plan, {}), (*arguments, *keywords.items())
        if key not in known:
            with torch.inference_mode(False):
                known[key] = function(plan, *arguments, **keywords)
        return known[key]

    return cached


@for_each_plan
def agree(plan: ForestPlan) -> None:
    """A collective call. Attention compares the ranks' batches too, but may come after the first mixer, or never."""
    found = plan._group.exchange("a recurrent layer", b"%d %b" % (plan._info.hash, plan._digest), plan._runtime.timeout)
    for rank in (rank for rank, theirs in enumerate(found) if theirs != found[0]):
        raise _native.DCPError(f"rank {rank} and rank 0 have different samples or plans; all must give the same batch")


def check(x: Tensor, plan: Plan, what: str, argument: int) -> None:
    """A collective call: what is wrong on one rank is an error on all."""
    mine = (len(x) if x.dim() else None, plan.num_tokens, plan._info.hash, argument, list(x.shape[1:]), x.dtype)
    found = [pickle.loads(each) for each in plan._group.exchange(what, pickle.dumps(mine), plan._runtime.timeout)]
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


@for_each_plan
def branches(plan: Plan) -> tuple[Ints, Ints]:
    """Rising tokens of the batch, and the token that each follows or -1. All others follow the one before them."""
    if not isinstance(plan, ForestPlan):
        batch, numbers = c_void_p(_native.library.dcp_plan_batch(plan._native)), range(len(plan.lengths))
        slices = [_native.array_of(c_int64 * 6, "dcp_batch_slices", batch, c_int64(number)) for number in numbers]
        return _branches_of_masks(plan.lengths, slices)
    if plan._own_masks is not None:
        return _branches_of_masks(plan.lengths, _masks_of(plan.forest, CAUSAL, plan._own_masks))
    forest, found = plan.forest, []
    lasts: list[int] = []  # of each segment, or of its nearest ancestor that is not empty
    for start, size, parent in zip(forest.starts, forest.sizes, forest.parents, strict=False):
        follows = lasts[parent] if parent >= 0 else -1
        lasts.append(start + size - 1 if size else follows)
        found += [(start, follows)] * bool(size)
    starts, parents = np.array(found, np.int64).reshape(-1, 2).T
    return starts, parents


@for_each_plan
def is_seen(plan: ForestPlan) -> NDArray[np.bool_]:
    """For each token of the batch: false at padding that was kept."""
    seen = np.ones(sum(plan.lengths), bool)
    for start, end in plan.forest.unseen:
        seen[start:end] = False
    return seen


def _layout(plan: Plan) -> c_void_p:
    return _native.layout_of(plan._native)


def _listed(name: str, native: _native.Handle) -> Any:
    return np.frombuffer(bytes(_native.array_of(c_int64 * 4, name, native)), _COPY)


class Gather:
    """Runs a native gather. It takes this rank's rows, and ignores any padding after them."""

    def __init__(self, native: _native.Handle, plan: Plan) -> None:
        group, copies = plan._group, _listed("dcp_gather_copies", native)
        _native.library.dcp_gather_rows.restype = c_int64
        size = _native.library.dcp_gather_rows(native, group.rank)
        # Row 0 of the input will be zeros. Whatever crosses between other ranks stays in, so that all know of it.
        sources, rows = np.full(size, group.rank), np.zeros(size, np.int64)
        mine = copies[copies["target"] == group.rank]
        places = runs(mine["result_row"], mine["rows"])
        sources[places], rows[places] = mine["source"].repeat(mine["rows"]), runs(mine["input_row"] + 1, mine["rows"])
        far = copies[(copies["target"] != group.rank) & (copies["target"] != copies["source"])]
        self._route = Route(
            group,
            np.append(sources, far["source"].repeat(far["rows"])),
            np.append(rows, runs(far["input_row"] + 1, far["rows"])),
            np.append(np.full(size, group.rank), far["target"].repeat(far["rows"])),
        )

    def __call__(self, x: Tensor) -> Tensor:
        return self._route(torch.cat([x.new_zeros(1, *x.shape[1:]), x]))


class Halo(NamedTuple):
    """`gather` gives this rank's rows with their neighbours around them. Row `rows[i]` is then at `places[i]`."""

    gather: Gather
    rows: Tensor
    places: Tensor


@for_each_plan
def halo(plan: Plan, side: str, reach: int) -> Halo:
    """`side` is "previous" or "next"."""
    starts, parents = branches(plan)
    firsts = np.cumsum([0, *plan.lengths])
    sequences = np.searchsorted(firsts, starts, "right") - 1
    table = np.stack([sequences, starts - firsts[sequences], np.maximum(parents - firsts[sequences], -1)], 1)
    arguments = _layout(plan), c_void_p(table.ctypes.data), c_int64(len(table)), c_int64(max(min(reach, 1 << 62), -1))
    native = _native.Handle(f"dcp_gather_{side}", "dcp_gather_destroy", *arguments)
    own = _listed("dcp_gather_tokens", native)
    own = own[own["target"] == plan._group.rank]
    rows, places = runs(own["input_row"], own["rows"]), runs(own["result_row"], own["rows"])
    order = np.argsort(rows, kind="stable")
    return Halo(Gather(native, plan), torch.from_numpy(rows[order]), torch.from_numpy(places[order]))


def move(source: Plan, target: Plan) -> Gather:
    return Gather(_native.Handle("dcp_gather_move", "dcp_gather_destroy", _layout(source), _layout(target)), source)


def padded(x: Tensor, rows: int) -> Tensor:
    """With zeros, for the tokens that an adapter added after the plan's."""
    return x if len(x) == rows else torch.cat([x, x.new_zeros(rows - len(x), *x.shape[1:])])
