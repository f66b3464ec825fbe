"""A transport table over torch.distributed."""

import contextlib
import ctypes
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from . import _native

_TAGS = 1 << 30  # messages have tags below this one, and nobody ever sends this one


class Transport:
    def __init__(self, group: Any) -> None:
        self._group, self.rank, self.size, self._backends = group, group.rank, group.size, group._backends
        self._connected = False
        self.workspace = torch.empty(0, device="cpu")  # of the pass that is running
        self._requests: list[Any] = []
        self._failure: str | None = None
        kinds = _native.TRANSPORT_CALLS
        steps: dict[str, Callable[..., None]] = {
            "reserve": lambda messages, size: None,
            "launch": self._launch,
            "wait": self._wait,
            "allgather": self._allgather,
        }
        calls = {name: kinds[name](self._guarded(step)) for name, step in steps.items()}
        calls |= {"abort": kinds["abort"](self._abort), "name": b"torch", "rank": self.rank, "ranks": self.size}
        self.transport = _native.sized(_native.Transport, calls | {"takes_device_memory": 1})

    def require(self, device: torch.device) -> None:
        needed = "gloo" if device.type == "cpu" else "nccl"
        if self.size > 1 and needed not in self._backends:
            raise ValueError(f"{device.type} tensors need a process group with {needed}, and this has {self._backends}")

    def _on_nccl(self) -> bool:
        return self.workspace.is_cuda

    def _guarded(self, step: Callable[..., None]) -> Callable[..., int]:
        def guarded(_: object, *arguments: Any) -> int:
            message = self._failure
            try:
                if message is None:
                    step(*arguments[:-1])
                    return _native.OK
            except BaseException as error:
                message = f"rank {self.rank} lost touch with another, which has failed or stalled: {error!r}"
            _native.explain(arguments[-1], message)
            return _native.ERR_PEER

        return guarded

    def _launch(self, stream: object, base: int, messages: Any, count: int, label: int) -> None:
        group = self._group.process_group
        each = [
            (m, self.workspace[m.offset : m.offset + m.bytes])
            for m in sorted(messages[:count], key=lambda m: m.is_send)
        ]
        if self._on_nccl():
            # One group on the process group's own stream, which first waits for the current one.
            self._requests += dist.batch_isend_irecv(
                [
                    dist.P2POp(
                        dist.isend if m.is_send else dist.irecv, data, dist.get_global_rank(group, m.peer), group
                    )
                    for m, data in each
                ]
            )
        else:
            self._requests += [
                (group.send if m.is_send else group.recv)([data], m.peer, label % _TAGS) for m, data in each
            ]

    def _wait(self, stream: object, timeout: float) -> None:
        """On NCCL this only orders the streams. A time-out would make the host wait, so the group's own holds."""
        for request in self._requests:
            request.wait(*(() if self._on_nccl() else (timedelta(seconds=timeout),)))
        self._requests.clear()

    def _allgather(self, mine: int, everyone: int, size: int, timeout: float) -> None:
        group = self._group.process_group
        if self._on_nccl() and not self._connected:
            # All ranks must take part in NCCL's first call, and some may have no message.
            dist.all_reduce(self.workspace.new_zeros(1), group=group)
            self._connected = True
        parts = self._group.exchange("attention", ctypes.string_at(mine, size), timeout)
        ctypes.memmove(everyone, b"".join(parts), size * self.size)

    def _abort(self, _: object, reason: bytes) -> None:
        """gloo closes all of a group's connections when a wait times out, and so the other ranks fail too."""
        if self._failure is not None:
            return
        self._failure = reason.decode(errors="replace")
        with contextlib.suppress(RuntimeError, AttributeError):
            if self._on_nccl():
                self._group.process_group.abort()
            else:
                request = self._group.process_group.recv(
                    [torch.empty(1, device="cpu")], (self.rank + 1) % self.size, _TAGS
                )
                request.wait(timedelta(seconds=0.01))
