"""The control channel: what the ranks' hosts say to each other, over a gloo group of DCP's own. No GPU is waited for.

Every exchange of a group is hashed into its history, so ranks that have done different things have different hashes.
A control round carries the hash. So does the tag of each message on gloo, and a rank that waits for long compares it
with its neighbours' through the store.
"""

import atexit
import contextlib
import hashlib
import itertools
import math
import os
import pickle
import struct
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist

from .._native import DCPError
from .._torch.distributed import FOREVER, PrefixStore, new_gloo
from . import rendezvous

ORDER = "All ranks must make the same calls, and their backward, with the same plans in the same order"

_NAME_BYTES = 120
_DIRECT_RANKS = 64  # in a larger group, the heads of a round take two hops
_SIGNAL_SECONDS = 0.2  # Python handles Ctrl-C only between waits
_QUIET_SECONDS = 1.0  # a shorter wait does not trouble the store
_UNSENT_TAG, _HEADS_TAG = 0, 1
_open: "weakref.WeakSet[Control]" = weakref.WeakSet()


@atexit.register
def _join_all() -> None:
    for control in list(_open):
        control.join()


def _tensor(data: bytearray) -> torch.Tensor:
    return torch.from_numpy(np.frombuffer(data, np.uint8))


class _Entry(NamedTuple):
    number: int
    hash: bytes  # of this exchange and all before it
    what: str


class Control:
    """It connects at its first use. After a time-out or `close`, every call on every rank fails.

    `failures` is where the first rank to fail leaves the cause. A group shares it with its pools.
    """

    def __init__(self, store: Any, failures: Any, rank: int, size: int, addresses: Sequence[str | None]) -> None:
        self.rank, self.size = rank, size
        self.failure: str | None = None
        self.on_close: list[Callable[[str], None]] = []
        self.rounds = self.received_bytes = 0
        self.history = deque([_Entry(0, bytes(8), "")], maxlen=4096)
        self._store, self._failures, self._addresses = store, failures, addresses
        self._process, self._waiter = os.getpid(), futures.ThreadPoolExecutor(1)
        self._gloo: Any = None
        self._last_request: Any = None
        # A round begins with heads of one size: the call's name, the history's hash, the payload's bytes, whether any
        # of the sender's payloads overflows, and as much of the payload as fits.
        fields = f"<{_NAME_BYTES}s8sq?"
        self._inline = min(max(65536 // size, 256), 4096) - struct.calcsize(fields)
        self._head = struct.Struct(f"{fields}{self._inline}s")
        _open.add(self)

    @property
    def is_forked(self) -> bool:
        return os.getpid() != self._process

    def gloo(self, timeout: float) -> Any:
        """The first call is collective."""
        if self.is_forked:
            raise DCPError("a forked child cannot talk to other ranks: it can make plans and pickle them to its parent")
        if self.failure is not None:
            raise DCPError(f"DCP cannot use this process group after an earlier failure: {self.failure}")
        if self._gloo is None:
            self._connect(timeout)
        return self._gloo

    def _connect(self, timeout: float) -> None:
        """gloo cannot be interrupted while it connects. So it starts when all ranks are here, on a thread."""
        start, what, patience = time.monotonic(), "the group's first exchange", min(max(timeout, 10), 60 + self.size)
        connected: futures.Future[Any] = futures.Future()

        def all_are_here() -> bool:
            rendezvous.pause(start)
            return bool(self._store.add("here", 0) == self.size)

        def connect(device: Any) -> None:
            try:
                connected.set_result(new_gloo(PrefixStore("gloo", self._store), self.rank, self.size, device, patience))
            except RuntimeError as error:
                connected.set_exception(error)

        def is_over() -> bool:
            return bool(futures.wait([connected], _SIGNAL_SECONDS).done) or time.monotonic() > start + patience

        try:
            device = rendezvous.network_device(self._addresses)
            self._store.add("here", 1)
            self._wait(all_are_here, what, start, timeout)
            start = time.monotonic()
            threading.Thread(target=connect, args=[device], daemon=True).start()
            self._wait(is_over, what, start, math.inf)
            self._gloo = connected.result(0)
        except DCPError:
            raise
        except (RuntimeError, OSError, futures.TimeoutError) as error:
            message = (
                f"rank {self.rank} cannot connect to the other ranks. Set GLOO_SOCKET_IFNAME, on every host, to a "
                f"network interface by which the others reach it (`ip address` lists them). The cause was {error!r}"
            )
            raise DCPError(self.close(message)) from error

    def close(self, reason: str) -> str:
        """Makes the other ranks fail too, and returns the reason of the first rank to have closed."""
        if self.failure is None and not self.is_forked:
            self.failure = reason
            with contextlib.suppress(RuntimeError):  # the store's host may be the one that has failed
                self.failure = self._failures.compare_set("failure", "", reason).decode()
            # gloo closes all of a group's connections when a wait times out. On a closed one it does not wait.
            for peer in set(range(self.size) if self._gloo else ()) - {self.rank}:
                with contextlib.suppress(RuntimeError):
                    self._gloo.recv([torch.empty(1, device="cpu")], peer, _UNSENT_TAG).wait(timedelta(seconds=0.01))
            for action in self.on_close:
                action(reason)
        return self.failure or reason

    def join(self) -> None:
        """Ends gloo's threads. One that frees a tensor while Python shuts down would abort the process."""
        if not self.is_forked:
            if self._last_request is not None and not self._last_request.is_completed():
                self.close(f"rank {self.rank} is exiting")
            self.failure, self._gloo = self.failure or "the process is exiting", None

    def lost(self, where: str, cause: object) -> DCPError:
        """Closes the group, and gives the error to raise."""
        message = f"rank {self.rank} lost touch with another, which has failed or stalled, in {where}: "
        first = self.close(f"{message}{cause}")
        return DCPError(first if first.startswith(message) else message + first)

    def record(self, what: str, facts: object) -> int:
        """Adds an exchange to the history, and returns a tag for its messages. `facts` are equal on all ranks."""
        last = self.history[-1]
        hashed = hashlib.blake2b(last.hash + repr(facts).encode(), digest_size=8).digest()
        self.history.append(_Entry(last.number + 1, hashed, what))
        return int.from_bytes(hashed, "little")

    def _look_around(self) -> None:
        """Raises if a rank has failed, or a neighbour is in an exchange that was another one on this rank."""
        found = []
        with contextlib.suppress(dist.DistError):  # gloo will say if a rank has gone with the store
            self._store.set(f"in/{self.rank}", pickle.dumps(self.history[-1]))
            if self._failures.check(["failure"]):
                raise RuntimeError(self._failures.get("failure").decode())
            keys = {peer: f"in/{peer}" for peer in (self.rank - 1, self.rank + 1)}
            found = [
                (peer, pickle.loads(self._store.get(key))) for peer, key in keys.items() if self._store.check([key])
            ]
        for (peer, theirs), mine in itertools.product(found, self.history):
            if mine.number == theirs.number and mine.hash != theirs.hash:
                places = f"rank {self.rank} in {mine.what}, and rank {peer} in {theirs.what}"
                raise DCPError(self.close(f"the ranks are in different calls: {places}. {ORDER}"))

    @contextlib.contextmanager
    def _closing(self, what: str, start: float, timeout: float) -> Iterator[None]:
        try:
            yield
        except DCPError:
            raise
        except RuntimeError as error:
            waited = f"{what}, after {time.monotonic() - start:.1f} s (the timeout is {timeout:g} s)"
            raise self.lost(waited, error) from error
        except BaseException as error:
            self.close(f"rank {self.rank} got {error!r} in {what}")
            raise

    def _wait(self, is_done: Callable[[], bool], what: str, start: float, timeout: float) -> None:
        """`is_done` waits for a short time, and raises a RuntimeError if the link has failed."""
        quiet = _QUIET_SECONDS
        with self._closing(what, start, timeout):
            while not is_done():
                waited = time.monotonic() - start
                if waited > quiet:
                    self._look_around()
                    quiet = min(waited * 1.25, waited + 10) + _QUIET_SECONDS
                if waited > timeout or self.failure is not None:
                    raise RuntimeError("timed out")

    def wait_for(self, requests: list[Any], what: str, timeout: float) -> None:
        """For gloo's sends and receives. A wait for one cannot be interrupted or repeated, so a thread does it."""
        future = self._waiter.submit(lambda: [request.wait(FOREVER) for request in requests])

        def is_done() -> bool:
            with contextlib.suppress(futures.TimeoutError):
                return future.result(_SIGNAL_SECONDS) is not None
            return False

        self._wait(is_done, what, time.monotonic(), timeout)

    def start_round(self, what: str, payloads: Sequence[bytes], timeout: float) -> Callable[[], list[bytes]]:
        """Sends each rank its payload. What it returns waits for theirs, and must be called before the next round."""
        name, inline = what.encode(), self._inline
        if len(name) > _NAME_BYTES:
            raise ValueError(f"the name of an exchange is too long: {what!r}")
        self.gloo(timeout)
        history, overflows = self.history[-1].hash, max(map(len, payloads)) > inline
        self.record(what, None)
        self.rounds += 1
        packed = {each: self._head.pack(name, history, len(each), overflows, each) for each in set(payloads)}
        heads, sizes = bytearray().join(map(packed.__getitem__, payloads)), [self._head.size] * self.size
        wait: Callable[[], bytes | bytearray]
        if self.size <= _DIRECT_RANKS:
            wait = self._all_to_all(what, heads, sizes, sizes, timeout)
        else:
            wait = partial(self._in_two_hops, what, heads, timeout)

        def finish() -> list[bytes]:
            names, histories, sizes, overflows, firsts = zip(*self._head.iter_unpack(wait()), strict=True)
            self._compare(names, histories)
            if not any(overflows):
                return [first[:size] for first, size in zip(firsts, sizes, strict=True)]
            sent, left = [memoryview(each)[inline:] for each in payloads], [max(size - inline, 0) for size in sizes]
            rests = memoryview(self._all_to_all(what, bytearray().join(sent), list(map(len, sent)), left, timeout)())
            places = itertools.pairwise(itertools.accumulate(left, initial=0))
            return [first[:size] + rests[a:b] for first, size, (a, b) in zip(firsts, sizes, places, strict=True)]

        return finish

    def _compare(self, names: Sequence[bytes], histories: Sequence[bytes]) -> None:
        if names.count(names[0]) == histories.count(histories[0]) == self.size:
            return
        for rank, (name, history) in enumerate(zip(names, histories, strict=True)):
            if history != histories[0]:
                message = f"ranks 0 and {rank} have exchanged rows in different calls, so their last results are wrong"
                raise DCPError(self.close(f"{message}. {ORDER}"))
            if name != names[0]:
                first, other = (each.rstrip(b"\0").decode() for each in (names[0], name))
                raise DCPError(
                    f"the ranks are in different calls: rank 0 in {first}, and rank {rank} in {other}. {ORDER}"
                )

    def _all_to_all(
        self, what: str, sent: bytearray, sent_sizes: list[int], sizes: list[int], timeout: float
    ) -> Callable[[], bytearray]:
        """It takes one hop, where gloo's all-gather takes one for each rank."""
        start, received = time.monotonic(), bytearray(sum(sizes))
        options: Any = dist.AllToAllOptions()
        options.timeout = FOREVER
        request = self._gloo.alltoall_base(_tensor(received), _tensor(sent), sizes, sent_sizes, options)
        self._last_request = request
        self.received_bytes += sum(sizes) - sizes[self.rank]

        def is_done() -> bool:
            with contextlib.suppress(RuntimeError):
                request.wait(timedelta(seconds=_SIGNAL_SECONDS))
            return bool(request.is_completed() and request.wait())

        def wait() -> bytearray:
            self._wait(is_done, what, start, timeout)
            return received

        return wait

    def _in_two_hops(self, what: str, heads: bytearray, timeout: float) -> bytes:
        """Bruck's all-to-all, in which a rank talks to about 2 sqrt(size) others. A message costs far more than a head.

        Block j has j ranks to go. The first hop covers j % radix of them, and the second the rest.
        """
        size, radix = self.size, math.isqrt(self.size - 1) + 1
        blocks = np.roll(np.frombuffer(heads, np.uint8).reshape(size, -1), -self.rank, 0)
        near = [slice(distance, None, radix) for distance in range(1, radix)]
        for parts in (near, [slice(distance, distance + radix) for distance in range(radix, size, radix)]):
            arrivals, requests = [np.empty_like(blocks[part]) for part in parts], []
            with self._closing(what, time.monotonic(), timeout):
                for part, arrival in zip(parts, arrivals, strict=True):
                    source, target = (self.rank - part.start) % size, (self.rank + part.start) % size
                    requests.append(self._gloo.recv([torch.from_numpy(arrival)], source, _HEADS_TAG))
                    requests.append(self._gloo.send([torch.from_numpy(blocks[part].copy())], target, _HEADS_TAG))
            self.wait_for(requests, what, timeout)
            for part, arrival in zip(parts, arrivals, strict=True):
                blocks[part] = arrival
                self.received_bytes += arrival.nbytes
        return blocks[(self.rank - np.arange(size)) % size].tobytes()
