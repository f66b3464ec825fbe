"""Gathers whole documents, each on one rank, for what mixes tokens in a way that DCP cannot split."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from .._attention.layers import ForestPlan
from .._torch.upload import Indices
from ..masks.forest import Ints, runs
from .gathers import branches, cached_per_plan, is_seen, padded
from .recurrence import by_length


def _documents(plan: ForestPlan) -> list[list[tuple[int, int]]]:
    """The starts and sizes of each document's ranges of the batch. A shared prefix is in all of its documents."""
    starts, parents = branches(plan)
    ends, found = np.append(starts[1:], sum(plan.lengths)), []
    for branch in np.flatnonzero(~np.isin(ends[: len(starts)] - 1, parents)):
        path = [(starts[branch], ends[branch] - starts[branch])]
        while (parent := parents[branch]) >= 0:
            branch = np.searchsorted(starts, parent, "right") - 1
            path.append((starts[branch], parent + 1 - starts[branch]))
        found.append(path[::-1])
    return found


def _columns(rows: Iterable[tuple[int, ...]], count: int) -> Ints:
    return np.array(list(rows), np.int64).reshape(-1, count).T


def _ranks_of(plan: ForestPlan, documents: list[list[tuple[int, int]]], lengths: Ints) -> Ints:
    """Longest first. Each goes where most of it is, among the ranks that it does not make busier than need be."""
    numbers, starts, sizes = _columns(((i, *each) for i, ranges in enumerate(documents) for each in ranges), 3)
    owners, _, sizes, which = plan.locate(starts, sizes)
    held = np.zeros((len(documents), plan.group.size), np.int64)
    np.add.at(held, (numbers[which], owners), sizes)
    loads, chosen = np.zeros(plan.group.size, np.int64), np.zeros(len(documents), np.int64)
    bound = max(lengths.max(initial=0), -(-lengths.sum() // plan.group.size))
    for index in np.argsort(-lengths, kind="stable"):
        has_room = loads <= max(bound - lengths[index], loads.min())
        chosen[index] = np.where(has_room, held[index], -1).argmax()
        loads[chosen[index]] += lengths[index]
    return chosen


def _equal(lengths: Ints) -> list[Ints]:
    return [np.flatnonzero(lengths == length) for length in np.unique(lengths)[::-1]]


def _imbalance(chosen: Ints, work: Ints, ranks: int) -> float:
    return float(np.bincount(chosen, work, 1).max() * ranks / work.sum()) if work.sum() else 1.0


class WholeDocuments:
    """This rank's documents, as batches of rows. With `pads`, a shorter row ends in copies of its last token.

    All ranks have equally many batches, as FSDP needs, and at least one. Those to make up the number have one token.
    """

    def __init__(self, plan: ForestPlan, pads: bool) -> None:
        group, documents = plan.group, _documents(plan)
        lengths = np.array([sum(size for _, size in each) for each in documents], np.int64)
        chosen = _ranks_of(plan, documents, lengths)
        own = [np.flatnonzero(chosen == rank) for rank in range(group.size)]
        batches = [[each[alike] for alike in (by_length if pads else _equal)(lengths[each])] for each in own]
        fillers = max(1, *map(len, batches)) - len(batches[group.rank])
        wanted = []  # a range's start and size, the rank that wants it, and how many times
        computed: dict[int, tuple[int, int, int]] = {}  # by a branch's start: its size, a rank that has it, and the row
        for rank, its_batches in enumerate(batches):
            row = 0
            for index, longest in ((index, lengths[batch[0]]) for batch in its_batches for index in batch):
                for start, size in documents[index]:
                    wanted.append((start, size, rank, 1))
                    computed[start], row = max(computed.get(start, (0, 0, 0)), (size, rank, row)), row + size
                wanted.append((start + size - 1, 1, rank, longest - lengths[index]))
                row += longest - lengths[index]
        *ranges, times = _columns(wanted, 4)
        starts, sizes, targets = (x.repeat(times) for x in ranges)
        sources, rows, sizes, which = plan.locate(starts, sizes)
        entries = np.hstack(
            [[sources, rows, targets[which], sizes], _columns([(group.rank, 0, group.rank, 1)] * fillers, 4)]
        )
        self._there = plan.route("a layer that takes whole documents", *entries)
        starts, sizes, sources, rows = _columns(((start, *computed[start]) for start in sorted(computed)), 4)
        targets, _, sizes, which = plan.locate(starts, sizes)
        rows = (rows - starts)[which] + np.cumsum(sizes) - sizes
        self._back = plan.route("the outputs of whole documents", sources[which], rows, targets, sizes)

        def mask_of(batch: Ints) -> Indices:
            mask = np.zeros((len(batch), lengths[batch[0]]), np.int64)
            for row, index in zip(mask, batch, strict=True):
                row[: lengths[index]] = is_seen(plan)[runs(*_columns(documents[index], 2))]
            return Indices(mask)

        #: For each batch, 0 at padding and else 1.
        self.masks = [*map(mask_of, batches[group.rank]), *[Indices(np.ones((1, 1), np.int64))] * fillers]
        self.shapes = [(len(mask), mask.host.shape[1]) for mask in self.masks]
        self.stats = {
            "tokens_computed": int(lengths.sum()),
            "token_imbalance": _imbalance(chosen, lengths, group.size),
            "compute_imbalance": _imbalance(chosen, lengths**2, group.size),
        }

    def gather(self, x: Tensor) -> list[Tensor]:
        """From [tokens, ...], of at least one row, to a [rows, tokens, ...] for each batch."""
        parts = self._there(x).split([rows * tokens for rows, tokens in self.shapes])
        return [part.unflatten(0, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def scatter(self, batches: list[Tensor], rows: int) -> Tensor:
        """The way back, padded with zeros to that many rows."""
        return padded(self._back(torch.cat([batch.flatten(0, 1) for batch in batches])), rows)


@cached_per_plan
def whole_documents(plan: ForestPlan, pads: bool = True) -> WholeDocuments:
    return WholeDocuments(plan, pads)
