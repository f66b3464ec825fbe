"""Ranks that take turns at planning, and pass the plans through a key-value store (the paper's section 6.1)."""

import ctypes
import hashlib
import threading
import uuid
from ctypes import byref, c_int64
from typing import Any

from torch._C._distributed_c10d import Store

from .. import _native
from .._attention.layers import slices_of
from .._attention.plan import TIMEOUT, Plan
from .._attention.planner import plan
from .._comm.group import Group

_POLL_SECONDS = 0.002  # a blocking read would hold up the other threads that use the same connection
_FAILED = b"-"
_ABSENT = "?"
_RANKS_OWN = ("group", "backend", "timeout", "profile")  # options that need not be the same on all ranks


class OthersFault(_native.DCPError):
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


def _saved(each: Plan) -> bytes:
    data = ctypes.create_string_buffer(_native.library.dcp_plan_saved_bytes(each._native))
    _native.call("dcp_plan_save", each._native, data, c_int64(len(data)))
    return data.raw


def _digest_of(lengths: list[int], by_name: dict[str, Any], options: dict[str, Any]) -> bytes:
    """Of what a plan is made from."""
    slices = {name: slices_of(lengths, mask) for name, mask in by_name.items()}
    shared = sorted((name, repr(value)) for name, value in options.items() if name not in _RANKS_OWN)
    return hashlib.sha256(repr((lengths, slices, shared)).encode()).digest()


class Exchange:
    """For one pass over the data. Making one is a collective call."""

    def __init__(self, store: Store | str, group: Group, timeout: float | None) -> None:
        timeout = timeout or TIMEOUT
        names = group.exchange("the start of the loader's loop", uuid.uuid4().hex.encode(), timeout)
        self._prefix = f"dcp/{names[0].decode()}/"
        self._store: Any = _redis(store, timeout) if isinstance(store, str) else _TorchStore(store)
        self._group, self._closed, self._lock = group, threading.Event(), threading.Lock()
        self._published: set[int] = set()

    def plan(self, turn: int, lengths: list[int], by_name: dict[str, Any], **options: Any) -> dict[str, Plan]:
        digest, planner = _digest_of(lengths, by_name, options), turn % self._group.size
        if planner == self._group.rank:
            plans = plan(lengths, by_name, **options)
            self._publish(turn, b"".join([digest, *map(_saved, plans.values())]))
            return plans
        data, plans, used = self._receive(turn), {}, c_int64(len(digest))
        if not data.startswith(digest):
            raise _native.DCPError(f"rank {planner} of the group planned it with other lengths, masks or options")
        for name in by_name:
            data = data[used.value :]
            loaded = _native.Handle("dcp_plan_load", "dcp_plan_release", data, c_int64(len(data)), byref(used))
            plans[name] = Plan(loaded, self._group, tuple(lengths), options)
        return plans

    def _publish(self, turn: int, data: bytes) -> None:
        with self._lock:
            if not self._closed.is_set():
                self._published.add(turn)
                self._store.set(self._prefix + str(turn), data)

    def excuse(self, turn: int) -> None:
        """This rank has no batch for that turn. If it was to plan it, the others need not wait."""
        if turn % self._group.size == self._group.rank and turn not in self._published:
            self._publish(turn, _FAILED)

    def _receive(self, turn: int) -> bytes:
        """The loader keeps the time-out, from when it needs the batch, and then closes this exchange."""
        while (data := self._store.get(self._prefix + str(turn))) is None:
            if self._closed.wait(_POLL_SECONDS):
                break
        if data in (None, _FAILED):
            raise OthersFault("the rank whose turn it was to plan has no such batch")
        return bytes(data)

    def withdraw(self, turn: int) -> None:
        """Once every rank has that turn's plans."""
        if turn in self._published:
            self._published.remove(turn)
            self._store.delete(self._prefix + str(turn))

    def close(self) -> None:
        with self._lock:
            self._closed.set()
        for turn in list(self._published):
            self.withdraw(turn)
