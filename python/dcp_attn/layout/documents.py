"""Brings whole documents together, each on one rank, for what mixes tokens in a way that DCP cannot split."""

import numpy as np
import torch
from torch import Tensor

from .._attention.layers import ForestPlan
from .._comm.route import Route
from ..masks.forest import Ints, runs
from .gathers import branches, for_each_plan, is_seen, padded
from .recurrence import by_length


def _documents(plan: ForestPlan) -> list[Ints]:
    """Each document's tokens in the batch. A shared prefix is in all of its documents."""
    starts, parents = branches(plan)
    ends, found = np.append(starts[1:], sum(plan.lengths)), []
    for branch in np.flatnonzero(~np.isin(ends[: len(starts)] - 1, parents)):
        path, lasts = [branch], [ends[branch] - 1]
        while (parent := parents[path[-1]]) >= 0:
            path.append(np.searchsorted(starts, parent, "right") - 1)
            lasts.append(parent)
        firsts = starts[path[::-1]]
        found.append(runs(firsts, np.array(lasts[::-1]) + 1 - firsts))
    return found


def _ranks_of(documents: list[Ints], lengths: Ints, owners: Ints, ranks: int) -> Ints:
    """Longest first. Each goes where most of it is, among the ranks that it does not make busier than need be."""
    loads, chosen = np.zeros(ranks, np.int64), np.zeros(len(documents), np.int64)
    bound = max(lengths.max(initial=0), -(-lengths.sum() // ranks))
    for index in np.argsort(-lengths, kind="stable"):
        has_room = loads <= max(bound - lengths[index], loads.min())
        chosen[index] = np.where(has_room, np.bincount(owners[documents[index]], minlength=ranks), -1).argmax()
        loads[chosen[index]] += lengths[index]
    return chosen


def _equal(lengths: Ints) -> list[Ints]:
    return [np.flatnonzero(lengths == length) for length in np.unique(lengths)[::-1]]


def _rows_of(documents: list[Ints]) -> Ints:
    """The first is the longest."""
    return np.stack([np.pad(each, (0, len(documents[0]) - len(each)), "edge") for each in documents])


def _imbalance(chosen: Ints, work: Ints, ranks: int) -> float:
    return float(np.bincount(chosen, work, 1).max() * ranks / work.sum()) if work.sum() else 1.0


class Together:
    """This rank's documents, as batches of rows. With `pads`, a shorter row ends in copies of its last token.

    All ranks have equally many batches, as FSDP needs, and at least one. Those to make up the number have one token.
    """

    def __init__(self, plan: ForestPlan, pads: bool) -> None:
        group, (owners, rows), documents = plan._group, plan._owners, _documents(plan)
        lengths = np.array([len(each) for each in documents], np.int64)
        chosen = _ranks_of(documents, lengths, owners, group.size)
        own = [np.flatnonzero(chosen == rank) for rank in range(group.size)]
        numbers = [[each[alike] for alike in (by_length if pads else _equal)(lengths[each])] for each in own]
        count = max(1, *map(len, numbers))
        wanted: list[tuple[Ints, Ints, Ints]] = []
        returned = np.zeros((2, len(owners)), np.int64)  # for each token, a rank that computes it and its row there
        for rank, alike in enumerate(numbers):
            batches, fillers = [_rows_of([documents[i] for i in each]) for each in alike], count - len(alike)
            tokens = np.concatenate([np.zeros(0, np.int64), *(batch.ravel() for batch in batches)])
            wanted.append((owners[tokens], rows[tokens], np.full(len(tokens), rank)))
            wanted.append((np.full(fillers, rank), np.zeros(fillers, np.int64), np.full(fillers, rank)))
            computed, firsts = np.unique(tokens, return_index=True)  # a token's padding comes after it
            returned[0, computed], returned[1, computed] = rank, firsts
            if rank == group.rank:
                pairs = zip(batches, alike, strict=True)
                real = [is_seen(plan)[x] & (np.arange(x.shape[1]) < lengths[each, None]) for x, each in pairs]
                #: For each batch, 0 at padding and else 1.
                self.masks = [torch.from_numpy(x).long() for x in real + [np.ones((1, 1))] * fillers]
        self.shapes = [(len(mask), mask.shape[1]) for mask in self.masks]
        self._there = Route(group, *map(np.concatenate, zip(*wanted, strict=True)))
        self._back = Route(group, returned[0], returned[1], owners)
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


@for_each_plan
def together(plan: ForestPlan, pads: bool = True) -> Together:
    return Together(plan, pads)
