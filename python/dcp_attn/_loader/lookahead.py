"""The ranks that read one data set: how they wait for their own threads, and how they go on or fail together."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Generic, TypeVar

import torch.distributed as dist

from .._comm.group import TIMEOUT, Group
from .._native import DCPError

_GRACE_SECONDS = 5.0  # a rank that gave up on its own data set has this long to say so
_QUICK_SECONDS = 0.02

T = TypeVar("T")


class Stalled(DCPError):
    pass


class LoaderRanks:
    """A grid of ranks: `group` shares each batch, and `replicas` connects this rank with its like in other groups."""

    def __init__(self, group: Group, replicas: Group | None, timeout: float | None) -> None:
        self.group = group
        self.replica, self.replicas = (replicas.rank, replicas.size) if replicas else (0, 1)
        self.rank, self.size = self.replica * group.size + group.rank, self.replicas * group.size
        self._groups = [each for each in (group, replicas) if each and each.size > 1]
        #: A rank that is alone keeps nobody waiting, so it has a time-out only if it was given one.
        self.timeout = TIMEOUT if timeout is None and self._groups else timeout
        self.name = f"rank {dist.get_rank() if self._groups else 0}"
        self._last_read = 0.0

    def gather(self, what: str, mine: T) -> list[T]:
        """Every reader's value, by rank. A collective call, and so for the caller's thread alone."""
        values = [mine]
        timeout = self.timeout or TIMEOUT
        for group in self._groups:
            parts = group.gather(what, values, timeout + min(timeout / 2, _GRACE_SECONDS))
            values = [value for part in parts for value in part]
        return values

    def note_progress(self) -> None:
        self._last_read = time.monotonic()

    def result(self, future: "Future[T]", of: str) -> T:
        """Waits for as long as samples keep coming, as they do while a stream is read up to a saved place."""
        began = time.monotonic()
        while self.timeout is not None and not future.done():
            left = max(began, self._last_read) + self.timeout - time.monotonic()
            if left <= 0:
                raise Stalled(f"{of} took longer than the time-out of {self.timeout:g} s; raise `timeout` if it may")
            wait([future], left)
        return future.result()


def _done_now(work: Callable[[], T]) -> "Future[T]":
    future: Future[T] = Future()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future


def _shut_down(pool: ThreadPoolExecutor, futures: Iterable["Future[Any]"], timeout: float | None) -> None:
    """Drops the work that has not begun, and waits that long for the rest."""
    pool.shutdown(wait=False, cancel_futures=True)
    wait([future for future in futures if not future.cancelled()], timeout)


class Planners:
    """Threads that plan several batches at once.

    That pays only where the time goes to the C planner. Quick work is mostly Python, and threads would fight over its
    lock, with each other and with the training loop. So with `may_wait`, the thread that submits it does it itself.
    """

    def __init__(self, threads: int, may_wait: bool) -> None:
        self._pool, self._may_wait, self._is_quick = ThreadPoolExecutor(threads), may_wait, False
        self._running: set[Future[Any]] = set()

    def submit(self, work: Callable[[], T]) -> "Future[T]":
        def timed() -> T:
            began = time.thread_time()
            result = work()
            self._is_quick = time.thread_time() - began < _QUICK_SECONDS
            return result

        if self._may_wait and self._is_quick:
            return _done_now(timed)
        future = self._pool.submit(timed)
        self._running.add(future)
        future.add_done_callback(self._running.discard)
        return future

    def close(self, timeout: float | None) -> None:
        _shut_down(self._pool, self._running.copy(), timeout)


class Prefetcher(Generic[T]):
    """Takes an iterator's items `depth` before they are asked for: on a thread, or else within `take`."""

    def __init__(self, items: Iterator[T], depth: int, on_thread: bool = True) -> None:
        self._items, self._depth = items, depth
        self._thread = ThreadPoolExecutor(1) if on_thread else None
        self._futures: deque[Future[T | None]] = deque()

    def take(self) -> "Future[T | None]":
        """Its result is None after the last item."""
        while len(self._futures) <= self._depth:
            self._futures.append(self._thread.submit(self._next) if self._thread else _done_now(self._next))
        return self._futures.popleft()

    def _next(self) -> T | None:
        return next(self._items, None)

    def close(self, timeout: float | None) -> None:
        if self._thread:
            _shut_down(self._thread, self._futures, timeout)
