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
        ranks: list[Any] = [(socket.gethostname(), torch.get_num_threads())] * self.size
        if self.size > 1:
            if "gloo" not in dist.get_backend_config(group):
                raise ValueError("DCP runs on CPU tensors, so the process group needs the gloo back end")
            dist.all_gather_object(ranks, ranks[0], group=group)
        hosts = {host: index for index, (host, _) in enumerate(ranks)}
        self.nodes = [hosts[host] for host, _ in ranks]
        self.threads: int = min(threads for _, threads in ranks)
        self.workspace = torch.empty(0)  # of the pass that is running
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
        self.transport = _native.sized(_native.Transport, calls)

    @property
    def process_group(self) -> Any:
        group = self._process_group and self._process_group()
        if group is None:
            raise _native.DCPError("the plan's process group has been destroyed")
        return group

    def _guarded(self, step: Callable[..., None]) -> Callable[..., int]:
        """An exception cannot pass through C, so it becomes a status and a message."""

        def guarded(_: object, *arguments: Any) -> int:
            message = self._failure
            try:
                if message is None:
                    step(*arguments[:-1])
                    return _native.OK
            except BaseException as error:
                message = f"rank {self.rank} lost touch with another, which has failed or stalled: {error!r}"
            text = message.encode(errors="replace")[: _native.MESSAGE_BYTES - 1] + b"\0"
            ctypes.memmove(arguments[-1], text, len(text))
            return _native.ERR_PEER

        return guarded

    def _launch(self, stream: object, base: int, messages: Any, count: int, label: int) -> None:
        group = self.process_group
        for m in sorted(messages[:count], key=lambda m: m.is_send):
            data = self.workspace[m.offset : m.offset + m.bytes]
            self._requests.append((group.send if m.is_send else group.recv)([data], m.peer, label % _TAGS))

    def _wait(self, stream: object, timeout: float) -> None:
        for request in self._requests:
            request.wait(timedelta(seconds=timeout))
        self._requests.clear()

    def _allgather(self, mine: int, everyone: int, size: int, timeout: float) -> None:
        parts = torch.empty(self.size + 1, size, dtype=torch.uint8)
        ctypes.memmove(parts[-1].data_ptr(), mine, size)
        request: Any = dist.all_gather(list(parts[:-1]), parts[-1], group=self.process_group, async_op=True)
        request.wait(timedelta(seconds=timeout))
        ctypes.memmove(everyone, parts.data_ptr(), size * self.size)

    def _abort(self, _: object, reason: bytes) -> None:
        """gloo closes all of a group's connections when a wait times out, and so the other ranks fail too."""
        if self._failure is None:
            self._failure = reason.decode(errors="replace")
            with contextlib.suppress(RuntimeError):
                self.process_group.recv([torch.empty(1)], (self.rank + 1) % self.size, _TAGS).wait(
                    timedelta(seconds=0.01)
                )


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
