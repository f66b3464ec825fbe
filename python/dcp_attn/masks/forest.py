"""How a batch's tokens hang together, and what they see in one layer."""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .builders import MaskLike, prefix_tree

Ints = NDArray[np.int64]
Slice = tuple[int, int, int, int, int, int]
FAR = 1 << 40  # more than any distance between tokens


class LayerMask(NamedTuple):
    """What a query sees of its own document in one layer. The default is causal.

    It sees `back` keys before its own and `ahead` after it, within chunks of `chunk` tokens. If `block_back` is not
    None, it also sees its whole block (an image), but for keys more than that far back.
    """

    back: int = FAR
    ahead: int = 0
    chunk: int = FAR
    block_back: int | None = None


CAUSAL = LayerMask()


def runs(starts: Ints, sizes: Ints) -> Ints:
    """The ranges of those starts and sizes, joined."""
    joined: Ints = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
    joined += np.arange(len(joined))
    return joined


class Forest:
    """The batch as segments: runs of consecutive tokens, each of which continues its parent, or starts a document.

    A root and its descendants lie side by side, with parents first, and are one sequence of the plan. A plain document
    is one segment. A segment may be empty.
    """

    def __init__(self, sizes: Iterable[int], parents: Iterable[int]) -> None:
        self.sizes, self.parents = list(sizes), list(parents)
        #: Ranges of the batch, each in one segment: blocks whose tokens see one another, and padding that none sees.
        self.blocks: list[tuple[int, int]] = []
        self.unseen: list[tuple[int, int]] = []
        #: Each segment's first token in the batch, and then the batch's tokens.
        self.starts = [0, *itertools.accumulate(self.sizes)]
        #: The tokens of each segment's ancestors.
        self.depths: list[int] = []
        for parent in self.parents:
            self.depths.append(0 if parent < 0 else self.depths[parent] + self.sizes[parent])
        roots = [index for index, parent in enumerate(self.parents) if parent < 0]
        #: The segments of each sequence.
        self.trees = [range(*pair) for pair in itertools.pairwise([*roots, len(self.sizes)])]
        self.lengths = [self.starts[tree.stop] - self.starts[tree.start] for tree in self.trees]

    @cached_property
    def positions(self) -> Ints:
        """For each token, the number of tokens before it in its document."""
        return runs(np.array(self.depths, np.int64), np.array(self.sizes, np.int64))

    @cached_property
    def leaves(self) -> list[int]:
        """For each segment, the number of documents that pass through it."""
        counts = [0] * len(self.sizes)
        for index in reversed(range(len(counts))):
            counts[index] = counts[index] or 1
            if self.parents[index] >= 0:
                counts[self.parents[index]] += counts[index]
        return counts

    def masks(self, mask: LayerMask) -> list[MaskLike]:
        """For each sequence."""
        blocks = self._by_tree([] if mask.block_back is None else self.blocks)
        found: list[MaskLike] = []
        for tree, own, unseen in zip(self.trees, blocks, self._by_tree(self.unseen), strict=True):
            if mask[:3] == CAUSAL[:3] and not own and not unseen:
                found.append(self._causal(tree))
                continue
            slices = [*self.slices(tree, mask), *((*block, *block, -(mask.block_back or 0), FAR) for block in own)]
            edges = [0, *itertools.chain(*unseen), FAR]
            seen = [(0, FAR, start, end, -FAR, FAR) for start, end in zip(edges[::2], edges[1::2], strict=True)]
            found.append(intersect(slices, seen))
        return found

    def _by_tree(self, ranges: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
        """Counted from the start of each."""
        firsts = [self.starts[tree.start] for tree in self.trees]
        found: list[list[tuple[int, int]]] = [[] for _ in firsts]
        for start, end in ranges:
            index = bisect.bisect_right(firsts, start) - 1
            found[index].append((start - firsts[index], end - firsts[index]))
        return found

    def _causal(self, tree: range) -> MaskLike:
        if len(tree) == 1:
            return "causal"
        parents = [max(parent - tree.start, -1) for parent in self.parents[tree.start : tree.stop]]
        return prefix_tree(self.sizes[tree.start : tree.stop], parents)

    def slices(self, tree: range, mask: LayerMask) -> Iterator[Slice]:
        """Of one sequence, without its blocks. Windows and chunks count positions, and so skip other branches."""
        if mask.ahead and len(tree) > 1:
            raise ValueError("a prompt cannot be shared where queries see later keys: give whole sequences instead")
        for index in tree:
            first, end = self.depths[index], self.depths[index] + self.sizes[index]
            to_query = self.starts[index] - self.starts[tree.start] - first
            for chunk in range(first - first % mask.chunk, end, mask.chunk):
                q0, q1, seen = max(first, chunk), min(end, chunk + mask.chunk), index
                while seen >= 0 and self.depths[seen] + self.sizes[seen] > max(chunk, q0 - mask.back):
                    k0, k1 = max(self.depths[seen], chunk), min(self.depths[seen] + self.sizes[seen], q1)
                    to_key = self.starts[seen] - self.starts[tree.start] - self.depths[seen]
                    band = to_key - to_query - mask.back, to_key - to_query + mask.ahead
                    yield q0 + to_query, q1 + to_query, k0 + to_key, k1 + to_key, *band
                    seen = self.parents[seen]


def intersect(these: Sequence[Slice], those: Sequence[Slice]) -> list[Slice]:
    both = (
        (max(a[0], b[0]), min(a[1], b[1]), max(a[2], b[2]), min(a[3], b[3]), max(a[4], b[4]), min(a[5], b[5]))
        for a in these
        for b in those
    )
    return [s for s in both if s[0] < s[1] and s[2] < s[3] and s[4] <= s[5]]
