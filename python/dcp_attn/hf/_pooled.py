"""The backbone under `parallelize`: the ranks pool their tokens, share them out anew, and return the results."""

import dataclasses
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._attention.layers import ForestPlan
from .._attention.options import Options
from .._comm.group import Group, group_of
from .._torch.compiler import eager, eager_frame
from .._torch.trace import span
from ..masks import prefixes as _prefixes
from ..masks.forest import Forest, Ints
from . import _families, _rows, _sharing
from ._attention import attention_dtype
from ._backbone import move_outputs, note_stats, run_stock
from ._masks import MaskToken
from ._state import Arguments, Call, Pooling, State

_KEPT_PLANS = 16  # a reference model sees the same batches again, up to a step later
_plans: "weakref.WeakKeyDictionary[Group, OrderedDict[Any, ForestPlan]]" = weakref.WeakKeyDictionary()
_alone: "OrderedDict[Any, ForestPlan]" = OrderedDict()


class Pool:
    """The kept tokens of all ranks' batches, one rank after another. Making it is a collective call."""

    @eager
    def __init__(self, state: State, arguments: Arguments, group: Group, timeout: float, share: bool) -> None:
        mine: _rows.Documents | Exception
        try:
            self.batch = _rows.read(state, arguments)
            mine = self.batch.documents
            if share and _sharing.may_share(state, arguments):
                mine.keys = _sharing.keys_of(state, self.batch, group.rank)
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            mine = error
        self.group = group
        self.everyone: list[_rows.Documents] = _rows.gather(group, "a call of the model", mine, timeout)
        _rows.check_alike(self.everyone)
        self.ranks = np.repeat(np.arange(group.size), [len(each.places) for each in self.everyone])
        self.places, self.lengths = self.joined("places"), self.joined("lengths")

    def joined(self, name: str) -> Ints:
        return np.concatenate([getattr(each, name) for each in self.everyone])

    @eager
    def mark(self, forest: Forest, sources: Ints) -> None:
        """Tells the forest of its padding and blocks. `sources` are its tokens' places in the pool."""
        sizes = np.array(forest.sizes, np.int64)
        forest.blocks = _sharing.block_ranges(self.joined("blocks")[sources], sizes)
        forest.unseen = _sharing.block_ranges(self.joined("is_padding")[sources] - 1, sizes)

    def _whole_numbers(self, name: str, sources: Ints) -> Tensor:
        parts = [each.whole_numbers[name] for each in self.everyone]
        planes = max(part.shape[1:] for part in parts)
        if len({part.shape[1:] for part in parts} - {()}) > 1:
            raise ValueError(f"the ranks' {name} have different numbers of planes")
        values = np.concatenate([np.broadcast_to(part.T, (*planes, len(part))).T for part in parts])[sources]
        # A rank without tokens computes a dummy.
        local = torch.from_numpy(values.T.copy() if len(values) else np.zeros((*planes, 1), np.int64))
        return local.unsqueeze(-2).to(self.batch.device, non_blocking=True)

    def _tensors(self, batch: ForestPlan, sources: Ints) -> Arguments:
        specs = {name: spec for each in self.everyone for name, spec in each.tensors.items()}
        route, found = (
            specs and batch.route("the inputs", self.ranks[sources], self.places[sources], batch.owners[0]),
            {},
        )
        for name, (shape, dtype, _) in sorted(specs.items()):
            x = self.batch.tensors.get(name)
            if x is None:
                x = torch.zeros(shape, dtype=dtype, device=self.batch.device).expand(self.batch.documents.given, *shape)
            if not x.requires_grad and any(each.tensors.get(name, [False])[-1] for each in self.everyone):
                x = x.detach().requires_grad_()  # so that this rank takes part in the exchange's backward
            local = route(x)  # type: ignore[operator]
            found[name] = (local if len(local) else torch.cat([local, local.new_zeros(1, *shape)]))[None]
        return found

    @eager
    def share_out(
        self, state: State, batch: ForestPlan, sources: Ints, dtype: torch.dtype | None
    ) -> tuple[Call, Arguments]:
        """The backbone's arguments for this rank's part of the plan."""
        mine = sources[batch.token_indices.numpy()]
        arguments = {name: self._whole_numbers(name, mine) for name in self.batch.documents.whole_numbers}
        positions = arguments["position_ids"]
        call = Call(batch, positions.flatten(0, -2)[0], max(each.last_position for each in self.everyone), dtype)
        # Only ranks with images may have made the masks that have their blocks.
        masks = max(self.everyone, key=lambda each: (each.blocks >= 0).any()).masks
        more: Arguments = {}
        if isinstance(masks, dict):
            more["attention_mask"] = {name: mask and MaskToken(mask, call) for name, mask in masks.items()}
        else:
            call.mask = masks
        return call, _families.collect(self.batch.others | arguments | self._tensors(batch, sources) | more)


def _plan(
    state: State, pooling: Pooling, group: Group, forest: Forest, device: torch.device
) -> tuple[ForestPlan, bool]:
    assert state.proof is not None
    dtype = pooling.options.dtype
    layers = [layer._replace(dtype=dtype or attention_dtype(layer.dtype, device)) for layer in state.proof.layers]
    parts: tuple[Any, ...] = forest.sizes, forest.parents, forest.blocks, forest.unseen, layers
    key = (*map(tuple, parts), repr(pooling.options))
    kept = _plans.setdefault(group, OrderedDict()) if group.size > 1 else _alone
    is_reused = key in kept
    if not is_reused:
        options = dataclasses.replace(pooling.options, group=group)
        kept[key] = ForestPlan(forest, layers, options)
    kept.move_to_end(key)
    if len(kept) > _KEPT_PLANS:
        kept.popitem(last=False)
    return kept[key], is_reused


@eager
def settings_of(pooling: Pooling) -> tuple[Group, float]:
    options: Options = pooling.options
    return group_of(pooling.group, options.timeout), options.timeout


@eager
def _prepare(state: State, arguments: Arguments) -> tuple[Call, Arguments, Callable[[Tensor], Tensor]]:
    assert state.pooling is not None
    group, timeout = settings_of(state.pooling)
    with span("pool"):
        pool = Pool(state, arguments, group, timeout, state.pooling.share_prefixes)
    with span("plan_batch"):
        start, shares = time.perf_counter(), all(each.keys is not None for each in pool.everyone)
        merged = (
            _prefixes.merge(pool.joined("keys"), pool.lengths) if shares else _prefixes.unmerged(pool.lengths.tolist())
        )
        pool.mark(merged.forest, merged.sources)
        batch, is_reused = _plan(state, state.pooling, group, merged.forest, pool.batch.device)
        given, real = sum(each.given for each in pool.everyone), int((pool.joined("is_padding") == 0).sum())
        note_stats(state, batch, given, real, time.perf_counter() - start, is_reused)
    with span("share_out"):
        call, local = pool.share_out(state, batch, merged.sources, state.pooling.options.dtype)
    ranks, rows = batch.owners
    route, shape = batch.route("the outputs", ranks[merged.indices], rows[merged.indices], pool.ranks), pool.batch.shape
    places = torch.from_numpy(pool.batch.documents.places)

    def return_rows(x: Tensor) -> Tensor:
        rows: Tensor = route(x)
        if len(rows) < shape[0] * shape[1]:
            rows = rows.new_zeros(shape[0] * shape[1], *x.shape[1:]).index_copy(0, places.to(x.device), rows)
        return rows.view(*shape, *x.shape[1:])

    return call, local, return_rows


@eager_frame
def run_backbone(state: State, stock: Callable[..., Any], arguments: Arguments) -> Any:
    call, local, return_rows = _prepare(state, arguments)
    output = run_stock(state, call, stock, local)
    with span("return_rows"):
        return move_outputs(state, output, len(call.positions), return_rows)
