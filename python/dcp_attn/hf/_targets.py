"""The labelled tokens of all ranks, spread evenly for the output layer, which may be a quarter of the work."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._batch.samples import IGNORED
from .._comm.group import Group
from .._comm.route import all_to_all
from .._torch.compiler import eager
from ._rows import gather
from ._state import Arguments

_TOLERATED_SURPLUS = 0.02  # a share of the mean that is not worth an exchange


def shifted_labels(arguments: Arguments) -> Tensor:
    """[rows, tokens]: what each token should predict."""
    given = arguments.get("shift_labels")
    return pad(arguments["labels"], (0, 1), value=IGNORED)[..., 1:] if given is None else given


def _loans(counts: list[int]) -> np.ndarray:
    """[lender, borrower] rows, which bring every rank to the mean."""
    mean = -(-sum(counts) // len(counts))
    surplus = np.array(counts) - mean
    if surplus.max() <= _TOLERATED_SURPLUS * mean:
        surplus[:] = 0
    # Lay the surpluses end to end, and likewise the room that others have, and see what overlaps.
    lent, room = np.cumsum([0, *surplus.clip(min=0)]), np.cumsum([0, *(-surplus).clip(min=0)])
    loans: np.ndarray = (np.minimum.outer(lent[1:], room[1:]) - np.maximum.outer(lent[:-1], room[:-1])).clip(min=0)
    return loans


class Targets:
    """A rank keeps its own labelled rows, up to the mean, and lends the rest. Making one is a collective call."""

    @eager
    def __init__(self, group: Group, arguments: Arguments, timeout: float) -> None:
        labels = shifted_labels(arguments)
        self.is_labelled, self._group, self._timeout = labels != IGNORED, group, timeout
        self._places = self.is_labelled.flatten().nonzero()[:, 0]
        self.count = len(self._places)
        counts, sizes = zip(
            *gather(group, "a call of the model with labels", (self.count, labels.numel()), timeout), strict=True
        )
        #: The tokens of the largest batch, with its padding.
        self.largest_batch: int = max(sizes)
        loans = _loans(list(counts))
        self._lent, self._borrowed = loans[group.rank].tolist(), loans[:, group.rank].tolist()
        self._travels, self.kept = bool(loans.any()), self.count - sum(self._lent)
        self._labels = labels

    def _exchange(self, x: Tensor, sent: list[int], received: list[int]) -> Tensor:
        return all_to_all(x, sent, received, self._group, self._timeout, "the loss") if self._travels else x

    @eager
    def spread(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """[rows, tokens, ...] to the rows that this rank keeps, and those that it borrows."""
        if x.shape[:2] != self.is_labelled.shape:
            raise ValueError(f"the labels are {list(self.is_labelled.shape)}, and the tokens {list(x.shape[:2])}")
        kept, lent = (
            x.flatten(0, 1).index_select(0, self._places.to(x.device)).split([self.kept, self.count - self.kept])
        )
        return kept, self._exchange(lent, self._lent, self._borrowed)

    def labels(self, device: torch.device) -> tuple[Tensor, Tensor]:
        return self.spread(self._labels.to(device))

    def give_back(self, borrowed: Tensor) -> Tensor:
        """Results for the borrowed rows, to those for the rows that this rank lent."""
        return self._exchange(borrowed, self._borrowed, self._lent)

    @eager
    def in_rows(self, values: Tensor) -> Tensor:
        """Results for the kept and the borrowed rows, to [rows, tokens], with zeros where there is no label."""
        own = torch.cat([values[: self.kept], self.give_back(values[self.kept :])])
        rows = own.new_zeros(self.is_labelled.numel()).index_copy(0, self._places.to(own.device), own)
        return rows.view(self.is_labelled.shape)
