"""How rows travel between ranks: over gloo, over NCCL, or from a GPU by way of the host."""

import contextlib
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch._C._distributed_c10d import Store
from torch.utils import dlpack

from .. import _native
from .._torch.trace import span
from .control import Hosts

#: For each message of a round: whether it is a send, the peer, and its bytes of the workspace.
Messages = list[tuple[bool, int, slice]]


def messages_of(table: Any, launch: _native.Instruction) -> Messages:
    """Receives come first, so that no send finds its receiver unprepared."""
    found = table[launch.first : launch.first + launch.count]
    return sorted(((bool(m.is_send), m.peer, slice(m.offset, m.offset + m.bytes)) for m in found), key=lambda m: m[:2])


class Transport:
    """For one pass. This one is for plans without messages."""

    def launch(self, workspace: Tensor, messages: Messages) -> None:
        """Starts a round, after what the current stream holds."""
        raise _native.DCPError("the plan has messages, and this process has no other ranks")

    def wait(self) -> None:
        """Orders what follows after the round."""


class OverGloo(Transport):
    """A GPU's rows go by way of the host, which then waits for the GPU in each round. So ranks can share one GPU.

    Only messages with the same `tag`, above 0, meet. So a pass can start before it is known that the other ranks are in
    the same one. `check` finds that out, before each wait.
    """

    def __init__(self, hosts: Hosts, timeout: float, tag: int, check: Callable[[], object]) -> None:
        self._tag, self._check = tag, check
        self._hosts, self._gloo, self._timeout = hosts, hosts.gloo, timedelta(seconds=timeout)
        self._requests: list[Any] = []
        self._arrivals: list[tuple[Tensor, Tensor]] = []

    @staticmethod
    def _is_staged(workspace: Tensor) -> bool:
        return workspace.is_cuda

    def launch(self, workspace: Tensor, messages: Messages) -> None:
        is_staged = self._is_staged(workspace)
        try:
            for is_send, peer, where in messages:
                data = workspace[where]
                if is_staged and is_send:
                    data = data.to("cpu", copy=True)
                elif is_staged:
                    self._arrivals.append((data, data := torch.empty_like(data, device="cpu")))
                self._requests.append((self._gloo.send if is_send else self._gloo.recv)([data], peer, self._tag))
        except RuntimeError as error:
            self._check()  # which may know why
            raise self._hosts.lost("attention", error) from error

    def wait(self) -> None:
        self._check()
        with span("wait"):
            try:
                for request in self._requests:
                    request.wait(self._timeout)
            except RuntimeError as error:
                raise self._hosts.lost("attention", error) from error
            for place, arrived in self._arrivals:
                place.copy_(arrived)
        self._requests, self._arrivals = [], []


class Nccl:
    """A communicator of DCP's own, on a stream of high priority. Making one is a collective call.

    It is PyTorch's NCCL, so that the process has only one. It is made directly, since `new_group` must be called by
    ranks outside the group too.
    """

    def __init__(self, store: Store, rank: int, size: int, device: torch.device, timeout: float) -> None:
        nccl: Any = dist.ProcessGroupNCCL
        options = nccl.Options()
        options.is_high_priority_stream, options._timeout = True, timedelta(seconds=timeout)
        self.backend = nccl(store, rank, size, options)
        # All ranks must take part in NCCL's first call, and some may have no message.
        self.backend.allreduce([torch.zeros(1, device=device)]).wait()

    def abort(self) -> None:
        """Frees a GPU that waits for a message which will never come."""
        with contextlib.suppress(RuntimeError):
            self.backend.abort()


class OverNccl(Transport):
    """The host never waits. PyTorch's watchdog ends the process if a round takes longer than the time-out."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend
        self._alias: Tensor | None = None
        self._request: Any = None

    def launch(self, workspace: Tensor, messages: Messages) -> None:
        # PyTorch would keep the workspace from reuse until the host has seen the round end, which may be many layers
        # later. Every round is waited for, so that is not needed, and its allocator does not know an alias.
        if self._alias is None:
            self._alias = dlpack.from_dlpack(dlpack.to_dlpack(workspace))  # type: ignore[attr-defined]
        alias, post = self._alias, (self._backend.recv, self._backend.send)
        self._backend._start_coalescing()
        for is_send, peer, where in messages:
            post[is_send]([alias[where]], peer, 0)
        self._request = self._backend._end_coalescing()

    def wait(self) -> None:
        self._request.wait()
        self._request = None
