"""Brings whole documents together, each on one rank, for a layer that mixes tokens in a way that DCP cannot split."""

import numpy as np
import torch
from torch import Tensor

from ._forest import Ints, runs
from ._gathers import for_each_plan, padded
from ._layers import ForestPlan
from ._recurrence import by_length
from ._rows import Route


def _documents(plan: ForestPlan) -> list[Ints]:
    """Each document's tokens in the batch. A shared prefix is in all of its documents."""
    forest, found = plan.forest, []
    starts, sizes, has_children = np.array(forest.starts), np.array(forest.sizes), set(forest.parents)
    for leaf in range(len(sizes)):
        path = [] if leaf in has_children else [leaf]
        while path and forest.parents[path[-1]] >= 0:
            path.append(forest.parents[path[-1]])
        if sizes[path].sum():
            found.append(runs(starts[path[::-1]], sizes[path[::-1]]))
    return found


def _ranks_of(documents: list[Ints], owners: Ints, ranks: int) -> Ints:
    """Longest first. Each goes where most of it is, among the ranks that it does not make busier than need be."""
    lengths = np.array([len(each) for each in documents], np.int64)
    loads, chosen = np.zeros(ranks, np.int64), np.zeros(len(documents), np.int64)
    bound = max(lengths.max(initial=0), -(-lengths.sum() // ranks))
    for index in np.argsort(-lengths, kind="stable"):
        has_room = loads <= max(bound - lengths[index], loads.min())
        chosen[index] = np.where(has_room, np.bincount(owners[documents[index]], minlength=ranks), -1).argmax()
        loads[chosen[index]] += lengths[index]
    return chosen


def _rows_of(documents: list[Ints]) -> Ints:
    """The first is the longest."""
    return np.stack([np.pad(each, (0, len(documents[0]) - len(each)), "edge") for each in documents])


class Together:
    """This rank's documents, as batches of rows. A row is padded with its last token, so the layer must be causal."""

    def __init__(self, plan: ForestPlan) -> None:
        group, (owners, rows), documents = plan._group, plan._owners, _documents(plan)
        chosen, lengths = _ranks_of(documents, owners, group.size), np.array([len(each) for each in documents])
        wanted: list[tuple[Ints, Ints, Ints]] = []
        returned = np.zeros((2, len(owners)), np.int64)  # for each token, a rank that computes it and its row there
        for rank in range(group.size):
            own = np.flatnonzero(chosen == rank)
            batches = [_rows_of([documents[i] for i in own[alike]]) for alike in by_length(lengths[own])]
            if rank == group.rank:
                #: The rows and tokens of each batch. A rank without documents has one token, to take part in backward.
                self.shapes = [batch.shape for batch in batches] or [(1, 1)]
            if not batches:
                wanted.append((np.array([rank]), np.array([0]), np.array([rank])))
                continue
            tokens = np.concatenate([batch.ravel() for batch in batches])
            wanted.append((owners[tokens], rows[tokens], np.full(len(tokens), rank)))
            computed, firsts = np.unique(tokens, return_index=True)  # a token's padding comes after it
            returned[0, computed], returned[1, computed] = rank, firsts
        self._there = Route(group, *map(np.concatenate, zip(*wanted, strict=True)))
        self._back = Route(group, returned[0], returned[1], owners)

    def gather(self, x: Tensor) -> list[Tensor]:
        """From [tokens, ...], of at least one row, to a [rows, tokens, ...] for each batch."""
        parts = self._there(x).split([rows * tokens for rows, tokens in self.shapes])
        return [part.unflatten(0, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def scatter(self, batches: list[Tensor], rows: int) -> Tensor:
        """The way back, padded with zeros to that many rows."""
        return padded(self._back(torch.cat([batch.flatten(0, 1) for batch in batches])), rows)


@for_each_plan
def together(plan: ForestPlan) -> Together:
    return Together(plan)
