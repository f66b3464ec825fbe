"""From FlexAttention's masks to slices, without asking about every pair.

Boxes of pairs are halved until interval arithmetic shows each to be full or empty. Only the small boxes along the
mask's edges are left, and are evaluated. Their rows and the full boxes are then joined into few slices.
"""

import warnings
from collections import OrderedDict
from collections.abc import Iterator
from threading import Lock
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .._native import MAX_SLICES
from .intervals import MaskMod, NotPairwiseError, Trace, bound, fingerprint

Table = NDArray[np.int64]  # of boxes [q0, q1, k0, k1], or of slices, which add lo and hi

_LEAF = 16  # boxes of this side are evaluated
_BOXES_AT_A_TIME = 1 << 14
_PAIRS_WORTH_A_WARNING = 1 << 28  # about a second
_CACHE_BYTES = 64 << 20

_cache: OrderedDict[object, Table] = OrderedDict()
_cache_lock = Lock()


def _runs(table: Table, continues: NDArray[np.bool_]) -> tuple[Table, Table]:
    """The first and the last row of each run. `continues` compares each row but the first with the one before."""
    return table[np.r_[True, ~continues][: len(table)]], table[np.r_[~continues, True][: len(table)]]


def _join_across(boxes: Table) -> Table:
    """Of boxes whose rows are equal or disjoint."""
    boxes = boxes[np.argsort(boxes[:, 0] << 32 | boxes[:, 2])]
    first, last = _runs(boxes, (boxes[1:, 0] == boxes[:-1, 0]) & (boxes[1:, 2] == boxes[:-1, 3]))
    first[:, 3] = last[:, 3]
    return first


def _join_down(slices: Table) -> Table:
    """Joins tight slices that continue each other's left and right edges, which are upright or diagonal."""
    for left_upright, right_upright in ((True, True), (True, False), (False, False), (False, True)):
        q0, q1, k0, k1, lo, hi = slices.T
        fits = (lo == k0 - q1 + 1 if left_upright else k0 == q0 + lo) & (
            hi == k1 - 1 - q0 if right_upright else k1 == q1 + hi
        )
        edges = (((k0 if left_upright else lo) << 32) + (k1 if right_upright else hi))[fits]
        order = np.lexsort((q0[fits], edges))
        some, edges = slices[fits][order], edges[order]
        first, last = _runs(some, (edges[1:] == edges[:-1]) & (some[1:, 0] == some[:-1, 1]))
        first[:, [1, 3, 4]] = last[:, [1, 3, 4]]
        slices = np.concatenate([slices[~fits], first])
    return slices


def _cut_rows(boxes: Table, height: int) -> Table:
    counts = -((boxes[:, 0] - boxes[:, 1]) // height)
    parts = np.repeat(boxes, counts, axis=0)
    parts[:, 0] += (np.arange(len(parts)) - np.repeat(np.cumsum(counts) - counts, counts)) * height
    parts[:, 1] = np.minimum(parts[:, 1], parts[:, 0] + height)
    return parts


def _rows_between(boxes: Table, start: int, end: int) -> Table:
    part: Table = np.concatenate([boxes[:, :2].clip(start, end), boxes[:, 2:]], axis=1)
    return part[part[:, 0] < part[:, 1]]


def _split(boxes: Table, axis: int, side: int) -> Table:
    first, second = boxes.copy(), boxes.copy()
    first[:, 2 * axis + 1] = second[:, 2 * axis] = np.minimum(boxes[:, 2 * axis] + side, boxes[:, 2 * axis + 1])
    return np.concatenate([first, second[second[:, 2 * axis] < second[:, 2 * axis + 1]]])


class _Converter:
    def __init__(self, mask_mod: MaskMod, length: int, device: torch.device) -> None:
        self.mask_mod, self.length, self.device = mask_mod, length, device
        self.trace, self.pairwise, self.evaluated = Trace([]), True, 0
        try:
            bound(mask_mod, np.array([[0, 1, 0, 1]]), device, self.trace)
        except NotPairwiseError as error:
            self.pairwise, self.trace = False, Trace(None, {str(error)})

    def evaluate(self, boxes: Table, sides: tuple[int, int]) -> tuple[Table, Table]:
        """The boxes that are full after all, and the runs of keys in the rows of the others."""
        corners = torch.from_numpy(boxes).to(self.device)[:, :, None, None]
        q = corners[:, 0] + torch.arange(sides[0], device=self.device)[:, None]
        k = corners[:, 2] + torch.arange(sides[1], device=self.device)
        zero, last = corners.new_zeros(()), self.length - 1
        seen = torch.as_tensor(self.mask_mod(zero, zero, q.clamp(max=last), k.clamp(max=last))).bool()
        pairs = seen.expand(len(boxes), *sides).cpu().numpy()
        before, self.evaluated = self.evaluated, self.evaluated + pairs.size
        if before <= _PAIRS_WORTH_A_WARNING < self.evaluated and self.trace.without_rule:
            warnings.warn(
                f"from_flex must ask about most pairs of {self.length} tokens, because it cannot bound "
                f"{', '.join(sorted(self.trace.without_rule))}; pass a BlockMask, or use masks.from_slices",
                stacklevel=2,
            )
        full = pairs.all((1, 2))
        mixed = pairs.any((1, 2)) & ~full
        edges = np.nonzero(np.diff(pairs[mixed], axis=2, prepend=False, append=False))
        corner = boxes[mixed][edges[0][::2]]
        rows, ends = corner[:, 0] + edges[1][::2], corner[:, 2:3] + edges[2].reshape(-1, 2)
        runs = np.column_stack([rows, rows + 1, np.minimum(ends, self.length)])
        return boxes[full], runs[(rows < self.length) & (runs[:, 2] < runs[:, 3])]

    def finish(self, full: Table, undecided: Table, sides: tuple[int, int]) -> Table:
        more, runs = self.evaluate(undecided, sides) if len(undecided) else (undecided, undecided)
        bands = _join_across(_cut_rows(np.concatenate([full, more]), sides[0]))
        # Only a band that a run extends need be taken row by row.
        corner = (runs[:, 0] - runs[:, 0] % sides[0]) << 32
        extended = np.isin(bands[:, 0] << 32 | bands[:, 3], corner | runs[:, 2])
        extended |= np.isin(bands[:, 0] << 32 | bands[:, 2], corner | runs[:, 3])
        rows = _join_across(np.concatenate([runs, _cut_rows(bands[extended], 1)]))
        q0, q1, k0, k1 = np.concatenate([bands[~extended], rows]).T
        return _join_down(np.column_stack([q0, q1, k0, k1, k0 - q1 + 1, k1 - 1 - q0]))

    def descend(self, full: Table, undecided: Table, sides: tuple[int, int]) -> Iterator[Table]:
        """The undecided boxes are cells of a grid with these sides, cut off at the sequence's end."""
        halves = [side // 2 if side > _LEAF and side % 2 == 0 else side for side in sides]
        if len(undecided) > _BOXES_AT_A_TIME and undecided[:, 0].min() < undecided[:, 0].max():
            middle = ((undecided[:, 0].min() + undecided[:, 0].max()) // (2 * sides[0]) + 1) * sides[0]
            for rows in ((0, middle), (middle, self.length)):
                yield from self.descend(_rows_between(full, *rows), _rows_between(undecided, *rows), sides)
        elif tuple(halves) == sides:
            yield self.finish(full, undecided, sides)
        else:
            for axis in (0, 1):
                undecided = _split(undecided, axis, halves[axis])
            if self.pairwise and len(undecided):
                all_seen, any_seen = bound(self.mask_mod, undecided, self.device, Trace())
                full, undecided = np.concatenate([full, undecided[all_seen]]), undecided[any_seen & ~all_seen]
            yield from self.descend(full, undecided, (halves[0], halves[1]))

    def convert(self, full: Table, undecided: Table, sides: tuple[int, int]) -> Table:
        parts: list[Table] = []
        for part in self.descend(full, undecided, sides):
            parts.append(part)
            if sum(map(len, parts)) > MAX_SLICES:
                parts = [_join_down(np.concatenate(parts))]
            if len(parts[0]) > MAX_SLICES:
                raise ValueError(f"the mask of {self.length} tokens is past the limit of {MAX_SLICES} slices")
        return np.ascontiguousarray(_join_down(np.concatenate(parts)))

    def cached(self, full: Table, undecided: Table, sides: tuple[int, int]) -> Table:
        """The key is what the function computes, so a table that has changed in place does no harm."""
        if self.trace.steps is None:
            return self.convert(full, undecided, sides)
        key = (*self.trace.steps, self.length, fingerprint([torch.from_numpy(full), torch.from_numpy(undecided)]))
        with _cache_lock:
            slices = _cache.pop(key, None)
        if slices is None:
            slices = self.convert(full, undecided, sides)
        with _cache_lock:
            _cache[key] = slices
            while len(_cache) > 1024 or sum(each.nbytes for each in _cache.values()) > _CACHE_BYTES:
                _cache.popitem(last=False)
        return slices


def slices_of_function(mask_mod: MaskMod, length: int) -> Table:
    if length <= 0:
        return np.zeros((0, 6), np.int64)
    side, whole = max(1 << (length - 1).bit_length(), _LEAF), np.array([[0, length, 0, length]])
    return _Converter(mask_mod, length, torch.device("cpu")).cached(whole[:0], whole, (side, side))


def _listed_blocks(counts: torch.Tensor, indices: torch.Tensor, sides: tuple[int, int], length: int) -> Table:
    listed = np.arange(indices.shape[-1]) < counts.cpu().numpy().reshape(-1, 1)
    q0 = np.nonzero(listed)[0] * sides[0]
    k0 = indices.cpu().numpy().reshape(listed.shape)[listed].astype(np.int64) * sides[1]
    boxes: Table = np.minimum(np.column_stack([q0, q0 + sides[0], k0, k0 + sides[1]]), length)
    return boxes[(q0 < length) & (k0 < length)]


def slices_of_block_mask(block_mask: Any) -> Table:
    """As in FlexAttention, the mask's function is asked only about the blocks that it lists as partial."""
    *leading, length, keys = block_mask.shape
    if length != keys or any(size != 1 for size in leading):
        raise ValueError(
            f"the BlockMask is {list(block_mask.shape)}, and must be [1, 1, tokens, tokens]: "
            "make one for each sequence, with B=None and H=None"
        )
    sides = block_mask.BLOCK_SIZE
    partial = _listed_blocks(block_mask.kv_num_blocks, block_mask.kv_indices, sides, length)
    full = partial[:0]
    if block_mask.full_kv_num_blocks is not None:
        full = _listed_blocks(block_mask.full_kv_num_blocks, block_mask.full_kv_indices, sides, length)
    return _Converter(block_mask.mask_mod, length, block_mask.kv_indices.device).cached(full, partial, sides)
