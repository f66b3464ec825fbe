"""Rows of tensors that go from rank to rank outside attention, differentiably."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._native import DCPError
from .._torch.upload import Indices
from ..masks.forest import Ints, runs
from .control import ORDER
from .group import Group
from .transport import Transport

_RANK = 1 << 40  # a rank and a row are one number: rank * _RANK + row

Connect = Callable[[], Transport]


class _Exchange:
    """A linear map over all ranks' tensors, and its adjoint. All ranks call it, and its backward, in one order.

    Each call first checks that all ranks are in the same one, in a control round. If the caller has `agreed` on the
    order of calls, there is no round: a difference then shows as the group's history says, and a failure aborts it.
    """

    #: Whether any row leaves its rank.
    travels: bool

    def __init__(self, group: Group, timeout: float, what: str, agreed: bool) -> None:
        self._group, self._timeout, self._what, self._agreed = group, timeout, what, agreed
        self.travels = group.size > 1
        self._sent_counts, self._received_counts = [0] * group.size, [0] * group.size

    def _forward(self, x: Tensor, connect: Connect) -> Tensor:
        raise NotImplementedError

    def _backward(self, gradient: Tensor, rows: int, connect: Connect) -> Tensor:
        raise NotImplementedError

    def _fault(self, rows: int, is_backward: bool) -> str | None:
        """Of an input with that many rows."""
        return None

    def _compare(self, what: str, facts: tuple[Any, ...], fault: ValueError | None) -> None:
        """A count that is sent and received cancels out, so that each rank need give only one number for them all."""
        me, counts = self._group.rank, enumerate(zip(self._sent_counts, self._received_counts, strict=True))
        balance = sum(sent * hash((me, peer)) - received * hash((peer, me)) for peer, (sent, received) in counts)
        found = self._group.gather(what, fault or (balance, *facts), self._timeout)
        for rank, (_, call, kinds) in enumerate(found):
            if call != found[0][1]:
                raise DCPError(f"ranks 0 and {rank} are in {what} for different calls. {ORDER}")
            if kinds != found[0][2]:
                raise DCPError(f"ranks 0 and {rank} have different tensors in {what}: {found[0][2]} and {kinds}")
        if sum(each[0] for each in found):
            raise DCPError(f"the ranks expect different numbers of rows from one another in {what}. {ORDER}")

    def run(self, tensors: Sequence[Tensor], rows: Sequence[int] | None, call: int, checked: bool) -> list[Tensor]:
        """With `rows`, those of the inputs, it is the adjoint. `call` is then which one it belongs to."""
        group, what = self._group, self._what if rows is None else f"the backward of {self._what}"
        faults = [ValueError(f"{what} {fault}") for x in tensors if (fault := self._fault(len(x), rows is not None))]
        facts = call, [(list(x.shape[1:]), x.dtype, x.device.type) for x in tensors]
        if self.travels and not (self._agreed or checked):
            self._compare(what, facts, faults[0] if faults else None)

        def connect(x: Tensor) -> Transport:
            return group.transport(x.device, self._timeout, what, group.record(what, facts))

        with group.aborting(), torch.no_grad():
            if faults:
                raise faults[0]
            if rows is None:
                return [self._forward(x, partial(connect, x)) for x in tensors]
            return [self._backward(x, size, partial(connect, x)) for x, size in zip(tensors, rows, strict=True)]

    def apply(self, tensors: Sequence[Tensor], checked: bool = False) -> tuple[Tensor, ...]:
        """As one node of autograd. With `checked`, the caller has just compared the ranks for this call."""
        call = self._group.exchanges
        results: tuple[Tensor, ...] = _Node.apply(self, None, call, checked, *tensors) if tensors else ()
        return results

    def __call__(self, x: Tensor) -> Tensor:
        return self.apply([x])[0]


class _Node(torch.autograd.Function):
    """Every floating tensor gets a gradient, zeros if it was not used: another rank may have used its own."""

    @staticmethod
    def forward(
        ctx: Any, exchange: _Exchange, rows: list[int] | None, call: int, checked: bool, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        results = exchange.run(tensors, rows, call, checked)
        ctx.floating = [x.is_floating_point() or x.is_complex() for x in tensors]
        sizes = [len(x) for x, is_floating in zip(tensors, ctx.floating, strict=True) if is_floating]
        ctx.back = exchange, sizes if rows is None else None, call, False
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        found = iter(_Node.apply(*ctx.back, *(x for x, flag in zip(gradients, ctx.floating, strict=True) if flag)))
        return None, None, None, None, *(next(found) if is_floating else None for is_floating in ctx.floating)


def _union(starts: Ints, sizes: Ints) -> tuple[Ints, Ints, Ints]:
    """Of ranges: the starts and sizes of its own, rising, and where each given range starts when those are joined."""
    order = np.argsort(starts, kind="stable")
    firsts, ends = starts[order], np.maximum.accumulate((starts + sizes)[order])
    is_new = firsts > np.append(-1, ends)[:-1]
    firsts, lengths = firsts[is_new], ends[np.roll(is_new, -1)] - firsts[is_new]
    within = np.searchsorted(firsts, starts, "right") - 1
    return firsts, lengths, (np.cumsum(lengths) - lengths - firsts)[within] + starts


class Route(_Exchange):
    """Gives each rank the rows that it wants of any rank's tensor, [rows, ...].

    Entry i is row `rows[i]` of rank `sources[i]`, or `sizes[i]` rows from there on, and goes to rank `targets[i]`. A
    rank gets its rows in that order. One that it wants several times travels once, and backward sums its copies'
    gradients. A rank may leave out entries between others, if `travels` is still the same on all.
    """

    def __init__(
        self,
        group: Group,
        sources: Ints,
        rows: Ints,
        targets: Ints,
        timeout: float,
        what: str,
        *,
        sizes: Ints | None = None,
        agreed: bool = False,
    ) -> None:
        super().__init__(group, timeout, what, agreed)
        sizes = np.ones_like(rows) if sizes is None else sizes
        is_far, is_own = (sources != targets) & (sizes > 0), (sources == group.rank) & (sizes > 0)
        self.travels = bool(is_far.any())
        leaving, wanted = np.flatnonzero(is_far & is_own), np.flatnonzero(targets == group.rank)
        coming = wanted[is_far[wanted]]
        sent, sent_sizes, _ = _union(targets[leaving] * _RANK + rows[leaving], sizes[leaving])
        received, received_sizes, places = _union(sources[coming] * _RANK + rows[coming], sizes[coming])
        self._sent_counts, self._received_counts = (
            np.bincount(starts // _RANK, counts, group.size).astype(np.int64).tolist()
            for starts, counts in ((sent, sent_sizes), (received, received_sizes))
        )
        self._received_rows = sum(self._received_counts)
        self._needed_rows = int((rows[is_own] + sizes[is_own]).max(initial=0))
        # A rank picks from the rows that it received, and after them its own.
        order = rows[wanted] + self._received_rows
        order[is_far[wanted]] = places
        self._sent, self._order = Indices(runs(sent % _RANK, sent_sizes)), Indices(runs(order, sizes[wanted]))

    def _fault(self, rows: int, is_backward: bool) -> str | None:
        wanted = len(self._order) if is_backward else max(rows, self._needed_rows)
        return None if rows == wanted else f"needs {wanted} rows, and was given {rows}"

    def _forward(self, x: Tensor, connect: Connect) -> Tensor:
        if self.travels:
            received = connect().all_to_all(self._sent.select(x), self._sent_counts, self._received_counts)
            x = torch.cat([received, x]) if len(received) else x
        return self._order.select(x)

    def _backward(self, gradient: Tensor, rows: int, connect: Connect) -> Tensor:
        sums = gradient.new_zeros(self._received_rows + rows, *gradient.shape[1:])
        far, own = sums.index_add_(0, self._order.on(sums.device), gradient).split([self._received_rows, rows])
        if self.travels:
            returned = connect().all_to_all(far, self._received_counts, self._sent_counts)
            own.index_add_(0, self._sent.on(own.device), returned)
        detached: Tensor = own.detach()  # autograd must not take it for a view
        return detached


class _Sum(_Exchange):
    """Of tensors with one row."""

    def _forward(self, x: Tensor, connect: Connect) -> Tensor:
        return connect().sum(x)

    def _backward(self, gradient: Tensor, rows: int, connect: Connect) -> Tensor:
        return connect().sum(gradient)


def summed(x: Tensor, group: Group, timeout: float, what: str, agreed: bool = False) -> Tensor:
    """Over the ranks, on all of them. Backward sums their gradients."""
    return _Sum(group, timeout, what, agreed)(x[None])[0] if group.size > 1 else x
