"""What the ranks' hosts say to each other, over a gloo group of DCP's own. None of it waits for a GPU."""

import atexit
import contextlib
import os
import struct
import time
import weakref
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import Store

from .._native import DCPError

_HEADER = struct.Struct("<120sq")  # the call's name, and the payload's bytes
_INLINE_BYTES = 896  # of a payload, that travel with the header
_SIGNAL_INTERVAL = timedelta(seconds=0.2)  # Python handles Ctrl-C only between waits
_CONNECT_TIMEOUT = timedelta(minutes=10)
_UNSENT_TAG = 0
_open: "weakref.WeakSet[Hosts]" = weakref.WeakSet()


@atexit.register
def _join_all() -> None:
    for hosts in list(_open):
        hosts.join()


class Hosts:
    """Making one is a collective call. After a time-out or `close`, every call on every rank fails."""

    def __init__(self, store: Store, rank: int, size: int) -> None:
        self.rank, self.size = rank, size
        self._gloo: Any = dist.ProcessGroupGloo(store, rank, size, _CONNECT_TIMEOUT)
        self._process = os.getpid()
        self._failure: str | None = None
        self._last_request: Any = None
        self.on_close: list[Callable[[], None]] = []
        _open.add(self)

    @property
    def is_forked(self) -> bool:
        return os.getpid() != self._process

    @property
    def gloo(self) -> Any:
        if self.is_forked:
            raise DCPError("a forked child cannot talk to other ranks: it can make plans and pickle them to its parent")
        if self._failure is not None:
            raise DCPError(f"DCP cannot use this process group after an earlier failure: {self._failure}")
        return self._gloo

    def close(self, reason: str) -> None:
        """gloo closes all of a group's connections when a wait times out, and so the other ranks fail too."""
        if self._failure is None and not self.is_forked:
            self._failure = reason
            with contextlib.suppress(RuntimeError):
                unused = torch.empty(1, device="cpu")
                self._gloo.recv([unused], (self.rank + 1) % self.size, _UNSENT_TAG).wait(timedelta(seconds=0.01))
            for action in self.on_close:
                action()

    def join(self) -> None:
        """Ends gloo's threads. One that frees a tensor while Python shuts down would abort the process."""
        if not self.is_forked:
            if self._last_request is not None and not self._last_request.is_completed():
                self.close("the process is exiting")
            self._failure, self._gloo = self._failure or "the process is exiting", None

    def lost(self, where: str, cause: Exception) -> DCPError:
        """Closes the group, and gives the error to raise."""
        message = f"rank {self.rank} lost touch with another, which has failed or stalled, in {where}: {cause}"
        self.close(message)
        return DCPError(message)

    def start_exchange(self, what: str, payload: bytes, timeout: float) -> Callable[[], list[bytes]]:
        """What it returns waits for all ranks' payloads, and must be called before the next exchange."""
        name = what.encode()
        if len(name) > _HEADER.size - 8:
            raise ValueError(f"the name of an exchange is too long: {what!r}")
        first = _HEADER.pack(name, len(payload)) + payload[:_INLINE_BYTES].ljust(_INLINE_BYTES, b"\0")
        wait = self._all_gather(what, first, timeout)
        return lambda: self._finish(what, payload, timeout, wait())

    def _finish(self, what: str, payload: bytes, timeout: float, firsts: list[bytes]) -> list[bytes]:
        names, sizes = zip(*map(_HEADER.unpack_from, firsts), strict=True)
        for rank, other in enumerate(names):
            if other != names[0]:
                calls = [each.rstrip(b"\0").decode() for each in (names[0], other)]
                raise DCPError(
                    f"the ranks are in different calls: rank 0 in {calls[0]}, and rank {rank} in {calls[1]}. "
                    "All ranks must make the same calls in the same order"
                )
        parts = [each[_HEADER.size :] for each in firsts]
        if max(sizes) > _INLINE_BYTES:
            rests = self._all_gather(what, payload.ljust(max(sizes), b"\0")[_INLINE_BYTES:], timeout)()
            parts = [part + rest for part, rest in zip(parts, rests, strict=True)]
        return [part[:size] for part, size in zip(parts, sizes, strict=True)]

    def _all_gather(self, what: str, mine: bytes, timeout: float) -> Callable[[], list[bytes]]:
        """As an all-to-all, which takes one hop where gloo's all-gather takes one for each rank."""
        start, received = time.monotonic(), bytearray(len(mine) * self.size)
        options: Any = dist.AllToAllOptions()
        options.timeout = timedelta(seconds=min(max(timeout, 1e-3), 1e9))
        tensors = [torch.frombuffer(each, dtype=torch.uint8) for each in (received, bytearray(mine * self.size))]
        request = self._last_request = self.gloo.alltoall_base(*tensors, [], [], options)

        def wait() -> list[bytes]:
            try:
                while not request.is_completed():
                    with contextlib.suppress(RuntimeError):
                        request.wait(_SIGNAL_INTERVAL)
                    if time.monotonic() > start + timeout and not request.is_completed():
                        raise RuntimeError("timed out")  # older PyTorch ignores the option
                request.wait()
            except RuntimeError as error:
                waited = f"{what}, after {time.monotonic() - start:.1f} s (the timeout is {timeout:g} s)"
                raise self.lost(waited, error) from error
            except BaseException as error:
                self.close(f"{error!r} in {what}")
                raise
            whole = bytes(received)
            return [whole[at : at + len(mine)] for at in range(0, len(whole), len(mine))]

        return wait
