"""How rows travel between ranks: over gloo, over NCCL, or from a GPU by way of the host."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributed import AllToAllOptions
from torch.utils import dlpack

from .. import _native
from .._torch.distributed import coalesced, new_nccl
from .._torch.trace import span
from .control import Control

#: For each message of a round: whether it is a send, the peer, and its bytes of the workspace.
Messages = list[tuple[bool, int, slice]]

_TAGS = 2**31 - 19  # a prime. The first two tags are the control channel's.


def messages_of(table: Any, launch: _native.Instruction) -> Messages:
    """Receives come first, so that no send finds its receiver unprepared."""
    found = table[launch.first : launch.first + launch.count]
    return sorted(((bool(m.is_send), m.peer, slice(m.offset, m.offset + m.bytes)) for m in found), key=lambda m: m[:2])


class Transport:
    """For one exchange. This one is for plans without messages."""

    def launch(self, workspace: Tensor, messages: Messages) -> None:
        """Starts a round, after what the current stream holds."""
        raise _native.DCPError("the plan has messages, and this process has no other ranks")

    def wait(self) -> None:
        """Orders what follows after the round."""

    def all_to_all(self, x: Tensor, sent_counts: list[int], received_counts: list[int]) -> Tensor:
        """Sends consecutive rows to the ranks in turn, and returns what they sent."""
        raise NotImplementedError

    def sum(self, x: Tensor) -> Tensor:
        """Over the ranks."""
        raise NotImplementedError


class OverGloo(Transport):
    """A GPU's rows go by way of the host, which then waits for the GPU in each round. So ranks can share one GPU.

    Only messages of the same `tag` and size meet. So a pass can start before it is known that the other ranks are in
    the same one. `check` finds that out, before each wait.
    """

    def __init__(self, control: Control, timeout: float, what: str, tag: int, check: Callable[[], object]) -> None:
        self._control, self._gloo, self._timeout = control, control.gloo(timeout), timeout
        self._what, self._tag, self._check = what, tag, check
        self._requests: list[Any] = []
        self._arrivals: list[tuple[Tensor, Tensor]] = []

    @staticmethod
    def _is_staged(x: Tensor) -> bool:
        return x.device.type != "cpu"

    def _post(self, is_send: bool, peer: int, data: Tensor) -> None:
        if is_send and self._is_staged(data):
            data = data.to("cpu", copy=True)
        elif self._is_staged(data):
            self._arrivals.append((data, data := torch.empty_like(data, device="cpu")))
        tag = (self._tag + data.nbytes * 0x9E3779B1) % _TAGS + 2
        try:
            self._requests.append((self._gloo.send if is_send else self._gloo.recv)([data], peer, tag))
        except RuntimeError as error:
            self._check()  # which may know why
            raise self._control.lost(self._what, error) from error

    def launch(self, workspace: Tensor, messages: Messages) -> None:
        for is_send, peer, where in messages:
            self._post(is_send, peer, workspace[where])

    def wait(self) -> None:
        self._check()
        with span("wait"):
            if self._requests:
                self._control.wait_for(self._requests, self._what, self._timeout)
            for place, arrived in self._arrivals:
                place.copy_(arrived)
        self._requests, self._arrivals = [], []

    def _swap(self, sent: Sequence[Tensor], received: Sequence[Tensor]) -> None:
        me = self._control.rank
        for is_send, peer in itertools.product((False, True), range(self._control.size)):
            if peer != me and (part := (sent if is_send else received)[peer]).numel():
                self._post(is_send, peer, part)
        received[me].copy_(sent[me])
        self.wait()

    def all_to_all(self, x: Tensor, sent_counts: list[int], received_counts: list[int]) -> Tensor:
        received = x.new_empty(sum(received_counts), *x.shape[1:])
        self._swap(x.contiguous().split(sent_counts), received.split(received_counts))
        return received

    def sum(self, x: Tensor) -> Tensor:
        parts = x.new_empty(self._control.size, *x.shape)
        self._swap([x.contiguous()] * len(parts), parts.unbind())
        return parts.sum(0, dtype=x.dtype)


class Nccl:
    """A communicator of DCP's own, from PyTorch's NCCL, so that the process has only one. Making it is collective."""

    def __init__(self, store: Any, rank: int, size: int, device: torch.device, timeout: float) -> None:
        self.backend = new_nccl(store, rank, size, timeout)
        # All ranks must take part in NCCL's first call, and some may have no message.
        self.backend.allreduce([torch.zeros(1, device=device)]).wait()

    def abort(self, reason: str = "") -> None:
        """Frees a GPU that waits for a message which will never come."""
        with contextlib.suppress(RuntimeError):
            self.backend.abort()


class OverNccl(Transport):
    """The host never waits. PyTorch's watchdog ends the process if a round takes longer than the time-out."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend
        self._alias: Tensor | None = None
        self._requests: list[Any] = []

    def launch(self, workspace: Tensor, messages: Messages) -> None:
        # PyTorch would keep the workspace from reuse until the host has seen the round end, which may be many layers
        # later. Every round is waited for, so that is not needed, and its allocator does not know an alias.
        if self._alias is None:
            self._alias = dlpack.from_dlpack(dlpack.to_dlpack(workspace))  # type: ignore[attr-defined]
        alias, post = self._alias, (self._backend.recv, self._backend.send)
        with coalesced(self._backend, self._requests):
            for is_send, peer, where in messages:
                post[is_send]([alias[where]], peer, 0)

    def wait(self) -> None:
        while self._requests:
            self._requests.pop().wait()

    def all_to_all(self, x: Tensor, sent_counts: list[int], received_counts: list[int]) -> Tensor:
        received = x.new_empty(sum(received_counts), *x.shape[1:])
        self._backend.alltoall_base(received, x.contiguous(), received_counts, sent_counts, AllToAllOptions()).wait()
        return received

    def sum(self, x: Tensor) -> Tensor:
        total = x.clone(memory_format=torch.contiguous_format)
        self._backend.allreduce([total]).wait()
        return total
