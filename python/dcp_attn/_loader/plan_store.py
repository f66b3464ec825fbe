"""Ranks that take turns at planning, and pass the plans through a key-value store (the paper's section 6.1)."""

import dataclasses
import hashlib
import threading
import uuid
from collections.abc import Iterable, Mapping
from ctypes import byref, c_int64
from typing import Any

from .. import _native
from .._attention.layers import slices_of
from .._attention.options import Options
from .._attention.plan import Plan
from .._attention.planner import make_plans
from .._comm.group import TIMEOUT, Group
from .._torch.distributed import Store
from ..masks.builders import MaskLike

_POLL_SECONDS = 0.002  # a blocking read would hold up the other threads that use the same connection
_FAILED = b"-"
_ABSENT = "?"


class PeerFailed(_native.DCPError):
    pass


class _TorchStore:
    def __init__(self, store: Store) -> None:
        self._store, self.set, self.delete = store, store.set, store.delete_key

    def get(self, key: str) -> bytes | None:
        """The store's own get() would wait for a key that has just been withdrawn."""
        data = self._store.compare_set(key, _ABSENT, _ABSENT)
        return None if data == _ABSENT.encode() else data


def _redis(url: str, timeout: float) -> Any:
    try:
        import redis
    except ImportError as error:
        raise ImportError("a store given by URL needs Redis's client: pip install redis") from error
    return redis.Redis.from_url(url, socket_timeout=timeout)


def _digest_of(
    lengths: tuple[int, ...], by_name: Mapping[str, MaskLike], layers: Mapping[str, float] | None, options: Options
) -> bytes:
    """Of what a plan is made from, without the options that need not be the same on all ranks."""
    slices = {name: slices_of(lengths, mask) for name, mask in by_name.items()}
    shared = dataclasses.replace(options, group=None, backend="", timeout=0, profile=None)
    return hashlib.sha256(repr((lengths, slices, layers, shared)).encode()).digest()


class PlanStore:
    """For one pass over the data. Making one is a collective call."""

    def __init__(self, store: Store | str, group: Group, timeout: float | None) -> None:
        timeout = timeout or TIMEOUT
        names = group.gather("the start of the loader's loop", uuid.uuid4().hex, timeout)
        self._prefix = f"dcp/{names[0]}/"
        self._store: Any = _redis(store, timeout) if isinstance(store, str) else _TorchStore(store)
        self._group, self._closed, self._lock = group, threading.Event(), threading.Lock()
        self._published: set[int] = set()

    def plan(
        self,
        turn: int,
        lengths: Iterable[int],
        by_name: Mapping[str, MaskLike],
        layers: Mapping[str, float] | None,
        options: Options,
    ) -> dict[str, Plan]:
        lengths = tuple(lengths)
        digest, planner = _digest_of(lengths, by_name, layers, options), turn % self._group.size
        if planner == self._group.rank:
            plans = make_plans(lengths, by_name, layers, options)
            self._publish(turn, b"".join([digest, *(each.runtime.saved() for each in plans.values())]))
            return plans
        data, plans, used = self._receive(turn), {}, c_int64(len(digest))
        if not data.startswith(digest):
            raise _native.DCPError(f"rank {planner} of the group planned it with other lengths, masks or options")
        for name in by_name:
            data = data[used.value :]
            loaded = _native.Handle("dcp_plan_load", "dcp_plan_release", data, c_int64(len(data)), byref(used))
            plans[name] = Plan(loaded, lengths, options)
        return plans

    def _publish(self, turn: int, data: bytes) -> None:
        with self._lock:
            if not self._closed.is_set():
                self._published.add(turn)
                self._store.set(self._prefix + str(turn), data)

    def publish_failure(self, turn: int) -> None:
        """This rank has no batch for that turn. If it was to plan it, the others need not wait."""
        if turn % self._group.size == self._group.rank and turn not in self._published:
            self._publish(turn, _FAILED)

    def _receive(self, turn: int) -> bytes:
        """The loader keeps the time-out, from when it needs the batch, and then closes this store."""
        while (data := self._store.get(self._prefix + str(turn))) is None:
            if self._closed.wait(_POLL_SECONDS):
                break
        if data in (None, _FAILED):
            raise PeerFailed("the rank whose turn it was to plan has no such batch")
        return bytes(data)

    def delete(self, turn: int) -> None:
        """Once every rank has that turn's plans."""
        if turn in self._published:
            self._published.remove(turn)
            self._store.delete(self._prefix + str(turn))

    def close(self) -> None:
        with self._lock:
            self._closed.set()
        for turn in list(self._published):
            self.delete(turn)
