"""Rows of tensors that go from rank to rank, differentiably."""

from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..masks.forest import Ints
from .group import Group


class Route:
    """Gives each rank the rows that it wants of any rank's tensor. All ranks make it from the same arguments.

    Wanted row i is row `rows[i]` of rank `sources[i]`, and goes to rank `targets[i]`. A rank gets its rows in that
    order. One that it wants several times travels once. Backward sums the gradients of a row's copies.
    """

    def __init__(self, group: Group, sources: Ints, rows: Ints, targets: Ints) -> None:
        self._group = group
        span = int(rows.max(initial=0)) + 1
        is_far = sources != targets
        #: Whether any row leaves its rank.
        self.travels = bool(is_far.any())
        leaving, wanted = is_far & (sources == group.rank), targets == group.rank
        sent = np.unique(targets[leaving] * span + rows[leaving])
        received, places = np.unique((sources * span + rows)[wanted & is_far], return_inverse=True)
        self._sent_counts, self._received_counts = (
            np.bincount(each // span, minlength=group.size).tolist() for each in (sent, received)
        )
        #: How many rows this rank sends to others.
        self.sent_rows = len(sent)
        # A rank picks from the rows that it received, and after them its own.
        order = rows[wanted] + len(received)
        order[is_far[wanted]] = places
        self._sent, self._order = torch.from_numpy(sent % span), torch.from_numpy(order)

    def __call__(self, x: Tensor) -> Tensor:
        """All ranks call it, and its backward, with [rows, ...] of one type."""
        if self.travels:
            sent = x.index_select(0, self._sent.to(x.device, non_blocking=True))
            x = torch.cat([all_to_all(sent, self._sent_counts, self._received_counts, self._group), x])
        return x.index_select(0, self._order.to(x.device, non_blocking=True))


def all_to_all(x: Tensor, sent_counts: list[int], received_counts: list[int], group: Group) -> Tensor:
    """Sends consecutive rows of `x` to the ranks in turn, and returns what they sent."""
    result: Tensor = _AllToAll.apply(x, sent_counts, received_counts, group)
    return result


class _AllToAll(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, sent_counts: list[int], received_counts: list[int], group: Group) -> Tensor:
        ctx.back = received_counts, sent_counts, group
        received = x.new_empty(sum(received_counts), *x.shape[1:])
        dist.all_to_all_single(received, x.contiguous(), received_counts, sent_counts, group.process_group)
        return received

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return all_to_all(gradient, *ctx.back), None, None, None
