"""How a pass's results reach the ranks that asked for them, and where the head runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._comm.group import Group
from ..._comm.route import Route
from ..._native import DCPError
from ..._torch.upload import Indices
from ...masks.forest import Ints

FEW_LOGITS = 1 << 22  # 16 MB in fp32, for which the model's own loss is as good
_TOLERATED_SURPLUS = 0.02  # a share of the mean that is not worth an exchange
_DROPPED = (
    "a gradient reached an output at padding, which DCP did not compute because the labels, the trainer or "
    "drop_padding=True said that nothing reads it. Mask that padding out of the loss before any division or logarithm, "
    "or pass drop_padding=False to parallelize"
)


class Gate:
    """Backward passes it on its way into a call's exchanges. The ranks check there, once, that they are in the same."""

    def __init__(self, group: Group, timeout: float, what: str, dropped: Ints | None = None) -> None:
        self._group, self._timeout, self._what, self._call = group, timeout, f"the backward of {what}", group.rounds
        self._dropped = Indices(dropped) if dropped is not None and len(dropped) else None
        #: Whether code that DCP does not know may have read the outputs.
        self.is_exposed = True

    def __call__(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Each has [tokens, ...] of the flattened rows, and gets a gradient if any does."""
        is_needed = self._group.size > 1 or self._dropped is not None
        return list(_Gated.apply(self, *tensors) if is_needed and torch.is_grad_enabled() else tensors)

    def check(self, gradients: Sequence[Tensor]) -> None:
        fault = None
        if self._dropped is not None and self.is_exposed:
            reached = [self._dropped.select(x).ne(0).any() for x in gradients]
            fault = ValueError(_DROPPED) if torch.stack(reached).any() else None
        calls = self._group.gather(self._what, fault or self._call, self._timeout)
        for rank in (rank for rank, call in enumerate(calls) if call != calls[0]):
            raise DCPError(
                f"ranks 0 and {rank} are in the backward of different calls of the model. Every rank's loss must "
                "depend on the same calls"
            )


class _Gated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gate: Gate, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.gate, results = gate, tuple(x.detach() for x in tensors)
        ctx.mark_non_differentiable(*(y for x, y in zip(tensors, results, strict=True) if not x.requires_grad))
        return results

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        ctx.gate.check([x for x, is_needed in zip(gradients, ctx.needs_input_grad[1:], strict=True) if is_needed])
        return None, *gradients


class Labelled(NamedTuple):
    """A call's tokens that have a label."""

    is_labelled: Any  # for each token that is kept
    labels: Any


class Targets:
    """The labelled tokens of a pool, spread evenly for the head, which may be a quarter of the work.

    A rank keeps its own, up to the mean, and lends the rest. One whose call is a copy of another's has none.
    """

    def __init__(
        self, group: Group, timeout: float, everyone: Sequence[Labelled], same_as: Sequence[int], places: Ints
    ) -> None:
        counts = np.array([len(each.labels) * (same_as[rank] == rank) for rank, each in enumerate(everyone)])
        mean = -(-counts.sum() // len(counts))
        surplus = (counts - mean) * ((counts - mean).max() > _TOLERATED_SURPLUS * mean)
        # Lay the surpluses end to end, and likewise the room that others have, and see what overlaps.
        lent, room = np.cumsum([0, *surplus.clip(min=0)]), np.cumsum([0, *(-surplus).clip(min=0)])
        table = (np.minimum.outer(lent[1:], room[1:]) - np.maximum.outer(lent[:-1], room[:-1])).clip(min=0)
        table += np.diag(counts - surplus.clip(min=0))  # [the rank that has a token, the rank whose head takes it]
        firsts, offsets = np.cumsum(table, 1) - table, np.cumsum(table, 0) - table
        self._askers, self._heads = np.nonzero(table)
        self._sizes, self._firsts = table[table > 0], firsts[table > 0]
        self._group, self._timeout, me = group, timeout, group.rank
        parts = [
            each.labels[first:][:size] for each, first, size in zip(everyone, firsts[:, me], table[:, me], strict=True)
        ]
        self.labels = Indices(np.concatenate(parts).astype(np.int64))
        #: Of the head's rows, those whose results only this rank wants.
        self.own = slice(offsets[me, me], offsets[me, me] + table[me, me] * (len(set(same_as)) == len(same_as)))
        self.places = Indices(places[everyone[me].is_labelled])  # of this rank's labelled tokens, in its rows
        askers, heads = np.nonzero(wanted := table[list(same_as)])
        rows, sizes = offsets[list(same_as)][wanted > 0], wanted[wanted > 0]
        self._back = Route(group, heads, rows, askers, timeout, "the head's results", sizes=sizes, agreed=True)

    def head_ranks(self) -> Ints:
        """For each labelled token of each rank in turn."""
        return np.repeat(self._heads, self._sizes)

    def spread(self, x: Tensor) -> Tensor:
        """From this rank's [rows, tokens, ...] to the rows for its head."""
        entries = self._askers, self._firsts, self._heads, self._timeout, "the head's inputs"
        route = Route(self._group, *entries, sizes=self._sizes, agreed=True)
        return route(self.places.select(x.flatten(0, 1)))

    def give_back(self, values: Tensor) -> Tensor:
        """From the head's rows to this rank's labelled tokens."""
        own = self._back(values)
        return Gate(self._group, self._timeout, "the head")([own])[0] if self._back.travels else own

    def in_rows(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """From the head's rows to [rows, tokens, ...], with zeros where there is no label."""
        rows = scattered(self.give_back(values), self.places, shape[0] * shape[1])
        return torch.unflatten(rows, 0, tuple(shape))


class Answer(NamedTuple):
    """What the backbone tells a head that DCP runs."""

    targets: Targets
    gate: Gate


def scattered(x: Tensor, places: Indices, rows: int) -> Tensor:
    return x if len(x) == rows else x.new_zeros(rows, *x.shape[1:]).index_copy(0, places.on(x.device), x)
