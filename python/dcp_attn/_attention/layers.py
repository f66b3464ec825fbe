"""One layout of a batch, with a plan for each kind of layer."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from ctypes import c_int64
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import _native, masks
from ..masks.forest import FAR, Forest, Ints, LayerMask, Slice, intersect
from .plan import Plan
from .planner import Options, make_plans, plan

_MAX_MASKS = 8  # DCP_MAX_MASKS


class Layer(NamedTuple):
    """One kind of attention."""

    mask: LayerMask
    heads: int
    kv_heads: int
    head_dim: int
    value_dim: int
    dtype: torch.dtype
    #: If it only stands in for a layer that is not attention: what that sends for each cut of a document.
    cut_bytes: int | None = None

    @property
    def shape(self) -> Options:
        sizes: Options = {"heads": self.heads, "kv_heads": self.kv_heads, "head_dim": self.head_dim}
        return sizes | {"value_dim": self.value_dim, "dtype": self.dtype}


def slices_of(lengths: Sequence[int], mask: masks.MaskLike) -> list[list[Slice]]:
    """For each sequence."""
    batch = masks._batch_of(lengths, mask)
    return [
        [tuple(s) for s in _native.array_of(c_int64 * 6, "dcp_batch_slices", batch, c_int64(i))]
        for i in range(len(lengths))
    ]


def _masks_of(forest: Forest, mask: LayerMask, own: list[list[Slice]] | None) -> list[Any]:
    """The caller's own mask says whether queries see later keys. The layer adds its windows and chunks."""
    if own is None:
        return forest.masks(mask)
    if mask.block_back is not None and forest.blocks:
        raise ValueError("this model lets the tokens of an image see one another, so it cannot take a mask_fn as well")
    found = []
    for tree, slices in zip(forest.trees, own, strict=True):
        looks_ahead = any(hi > 0 for *_, hi in slices)
        found.append(intersect(slices, list(forest.slices(tree, mask._replace(ahead=mask.ahead or looks_ahead * FAR)))))
    return found


class ForestPlan(Plan):
    """It is itself the first layer's plan. `layers` has one for each layer that was expected."""

    _seconds: float  # that planning took

    def __init__(
        self,
        forest: Forest,
        layers: Sequence[Layer],
        options: Options,
        own_masks: list[list[Slice]] | None = None,
        planner: Callable[..., Any] = plan,
        digest: bytes = b"",
    ) -> None:
        start = time.perf_counter()
        cut_bytes = sum(layer.cut_bytes or 0 for layer in layers)
        layers = [layer for layer in layers if layer.cut_bytes is None] or layers[:1]
        # The layout is chosen for the layers of the most common shape.
        shape = Counter(layer[1:] for layer in layers).most_common(1)[0][0]
        counts = dict(Counter(layer for layer in layers if layer[1:] == shape).most_common(_MAX_MASKS))
        by_name = {str(layer.mask): _masks_of(forest, layer.mask, own_masks) for layer in counts}
        weights = {str(layer.mask): count for layer, count in counts.items()}
        chosen: Any = {"cut_bytes": cut_bytes // sum(counts.values())} | options | next(iter(counts)).shape
        made = planner(forest.lengths, by_name, layers=weights, **chosen)
        self._plans: dict[Layer, Plan] = {layer: made[str(layer.mask)] for layer in counts}
        for each in self._plans.values():
            each._vouch(digest)
        self.forest, self._own_masks, self._digest = forest, own_masks, digest
        self._choices: Options = options.copy()
        self._choices.pop("group", None)  # it cannot be pickled
        self.layers = [self.plan_for(layer) for layer in layers]
        vars(self).update(vars(self.layers[0]), _seconds=time.perf_counter() - start)

    def plan_for(self, layer: Layer) -> Plan:
        """A kind of layer that was not expected is planned now, on the same layout."""
        if layer not in self._plans:
            first = next(iter(self._plans.values()))
            options: Any = self._choices | layer.shape | {"group": first._group}
            mask = _masks_of(self.forest, layer.mask, self._own_masks)
            self._plans[layer] = make_plans(self.forest.lengths, {"": mask}, None, options, first)[""]
            self._plans[layer]._vouch(self._digest)
        return self._plans[layer]

    @cached_property
    def _owners(self) -> tuple[Ints, Ints]:
        """For each token of the batch, the rank that holds it and its row there."""
        rank, shift, size = (x.numpy() for x in self._places)
        return np.repeat(rank, size), np.repeat(shift, size) + np.arange(size.sum())
