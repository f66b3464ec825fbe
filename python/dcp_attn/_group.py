"""A process group as DCP sees it: its nodes, and a transport table over torch.distributed."""

import contextlib
import ctypes
import socket
import weakref
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from . import _native

_TAGS = 1 << 30  # messages have tags below this one, and nobody ever sends this one


class Group:
    """Making one is a collective call, once for each process group."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self._process_group = group and weakref.ref(group)
        self.rank, self.size = (group.rank(), group.size()) if group else (0, 1)
        self._backends = dist.get_backend_config(group) if group else ""
        #: The major compute capability of the GPUs, or 0 if the group is not for GPUs.
        self.gpus = (
            torch.cuda.get_device_capability()[0] if "nccl" in self._backends and torch.cuda.is_available() else 0
        )
        ranks: list[Any] = [(socket.gethostname(), torch.get_num_threads(), self.gpus)] * self.size
        if self.size > 1:
            dist.all_gather_object(ranks, ranks[0], group=group)
        hosts = {host: index for index, (host, _, _) in enumerate(ranks)}
        self.nodes = [hosts[host] for host, _, _ in ranks]
        self.threads: int = min(threads for _, threads, _ in ranks)
        self.gpus = min(gpus for _, _, gpus in ranks)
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

    @property
    def meeting_place(self) -> torch.device:
        """Where small tensors go that the hosts exchange. On a GPU, reading them makes the host wait for it."""
        return torch.device("cpu") if "gloo" in self._backends else torch.device("cuda", torch.cuda.current_device())

    def require(self, device: torch.device) -> None:
        needed = "gloo" if device.type == "cpu" else "nccl"
        if self.size > 1 and needed not in self._backends:
            raise ValueError(f"{device.type} tensors need a process group with {needed}, and this has {self._backends}")

    def _on_nccl(self) -> bool:
        return self.workspace.is_cuda

    @property
    def process_group(self) -> Any:
        group = self._process_group and self._process_group()
        if group is None:
            raise _native.DCPError("the plan's process group has been destroyed")
        return group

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
        group = self.process_group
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
        group = self.process_group
        if self._on_nccl() and not self._connected:
            # All ranks must take part in NCCL's first call, and some may have no message.
            dist.all_reduce(self.workspace.new_zeros(1), group=group)
            self._connected = True
        parts = torch.empty(self.size + 1, size, dtype=torch.uint8, device="cpu")
        ctypes.memmove(parts[-1].data_ptr(), mine, size)
        parts = parts.to(self.meeting_place)
        request: Any = dist.all_gather(list(parts[:-1]), parts[-1], group=group, async_op=True)
        request.wait(timedelta(seconds=timeout))
        parts = parts.cpu()
        ctypes.memmove(everyone, parts.data_ptr(), size * self.size)

    def _abort(self, _: object, reason: bytes) -> None:
        """gloo closes all of a group's connections when a wait times out, and so the other ranks fail too."""
        if self._failure is not None:
            return
        self._failure = reason.decode(errors="replace")
        with contextlib.suppress(RuntimeError, AttributeError):
            if self._on_nccl():
                self.process_group.abort()
            else:
                request = self.process_group.recv([torch.empty(1, device="cpu")], (self.rank + 1) % self.size, _TAGS)
                request.wait(timedelta(seconds=0.01))


_known: "weakref.WeakKeyDictionary[dist.ProcessGroup, Group]" = weakref.WeakKeyDictionary()


def group_of(group: dist.ProcessGroup | None) -> Group:
    """None stands for the world, or for one device if torch.distributed is not set up."""
    if group is None and dist.is_available() and dist.is_initialized():
        group = dist.group.WORLD
    if group is None:
        return Group(None)
    if not isinstance(group, dist.ProcessGroup):
        raise ValueError("this rank is not a member of the group")
    if group not in _known:
        _known[group] = Group(group)
    return _known[group]
