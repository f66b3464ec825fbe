"""One layout of a batch, with a plan for each kind of layer."""

import dataclasses
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from .. import _native
from ..masks.builders import MaskLike, batch_of, slices_in
from ..masks.forest import FAR, Forest, LayerMask, Slice, intersect
from .options import Options
from .plan import Layout, Plan
from .planner import Planner, make_plans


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

    def shaping(self, options: Options) -> Options:
        """Those options, for this layer's tensors."""
        names = ("heads", "kv_heads", "head_dim", "value_dim", "dtype")
        return dataclasses.replace(options, **{name: getattr(self, name) for name in names})


def slices_of(lengths: Sequence[int], mask: MaskLike) -> list[list[Slice]]:
    """For each sequence."""
    batch = batch_of(lengths, mask)
    return [slices_in(batch, number) for number in range(len(lengths))]


def masks_of(forest: Forest, mask: LayerMask, own: list[list[Slice]] | None) -> list[Any]:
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


class ForestPlan(Layout):
    """`layers` has a plan for each layer that was expected. Where one plan is wanted, it stands for the first.

    Making it is no collective call if `options.group` is a Group. With `agreed`, see `mark_agreed`.
    """

    def __init__(
        self,
        forest: Forest,
        layers: Sequence[Layer],
        options: Options,
        own_masks: list[list[Slice]] | None = None,
        planner: Planner = make_plans,
        digest: bytes = b"",
        agreed: bool = False,
    ) -> None:
        start = time.perf_counter()
        cut_bytes = sum(layer.cut_bytes or 0 for layer in layers)
        layers = [layer for layer in layers if layer.cut_bytes is None] or layers[:1]
        # The layout is chosen for the layers of the most common shape.
        shape = Counter(layer[1:] for layer in layers).most_common(1)[0][0]
        counts = dict(Counter(layer for layer in layers if layer[1:] == shape).most_common(_native.MAX_MASKS))
        by_name = {str(layer.mask): masks_of(forest, layer.mask, own_masks) for layer in counts}
        weights = {str(layer.mask): count for layer, count in counts.items()}
        chosen = next(iter(counts)).shaping(options).with_defaults({"cut_bytes": cut_bytes // sum(counts.values())})
        made = planner(forest.lengths, by_name, weights, chosen)
        self._plans: dict[Layer, Plan] = {layer: made[str(layer.mask)] for layer in counts}
        self._searched = searched = next(iter(self._plans.values()))
        for each in self._plans.values():
            each.runtime.samples, each.runtime.agreed = digest, agreed
        super().__init__(searched.spans, searched.lengths, dataclasses.replace(options, group=searched.group))
        self.forest, self.own_masks, self.digest = forest, own_masks, digest
        self.layers = [self.plan_for(layer) for layer in layers]
        self.dtype, self.predicted_seconds = self.first.dtype, self.first.predicted_seconds
        #: What planning took.
        self.seconds = time.perf_counter() - start

    @property
    def first(self) -> Plan:
        """:meta private:"""
        return self.layers[0]

    @property
    def identity(self) -> object:
        """:meta private:"""
        return tuple(dict.fromkeys(each.info.hash for each in self.layers)), self.digest

    def plan_for(self, layer: Layer) -> Plan:
        """A kind of layer that was not expected is planned now, on the same layout. :meta private:"""
        if layer not in self._plans:
            masks = {"": masks_of(self.forest, layer.mask, self.own_masks)}
            made = self._plans[layer] = make_plans(
                self.lengths, masks, None, layer.shaping(self.options), self._searched
            )[""]
            made.runtime.samples, made.runtime.agreed = self.digest, self._searched.agreed
        return self._plans[layer]

    def mark_agreed(self) -> None:
        """From now on its exchanges make no control round: all ranks' callers compare them instead. :meta private:"""
        for each in self._plans.values():
            each.runtime.agreed = True

    def stats(self) -> dict[str, int | float | str]:
        """Those of the first layer's plan."""
        return self.first.stats()

    def __repr__(self) -> str:
        return repr(self.first)

    def _repr_html_(self) -> str:
        return self.first._repr_html_()
