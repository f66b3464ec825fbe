"""Ranks that take turns at planning, and pass the plans through a key-value store (the paper's section 6.1)."""

import ctypes
import threading
import time
import uuid
from ctypes import byref, c_int64
from typing import Any

import torch.distributed as dist
from torch._C._distributed_c10d import Store

from . import _native
from ._group import Group
from ._plan import TIMEOUT, Plan
from ._planner import plan

_POLL_SECONDS = 0.002  # a blocking read would hold up the other threads that use the same connection
_FAILED = b"-"


class OthersFault(_native.DCPError):
    pass


class _Redis:
    """The part of torch.distributed.Store that is used here."""

    def __init__(self, url: str) -> None:
        try:
            import redis
        except ImportError as error:
            raise ImportError("a store given by URL needs Redis's client: pip install redis") from error
        client = redis.Redis.from_url(url)
        self.set, self.get, self.delete_key = client.set, client.get, client.delete
        self.check = lambda keys: client.exists(*keys)


def _saved(each: Plan) -> bytes:
    data = ctypes.create_string_buffer(_native.library.dcp_plan_saved_bytes(each._native))
    _native.call("dcp_plan_save", each._native, data, c_int64(len(data)))
    return data.raw


class Exchange:
    """For one pass over the data. Making one is a collective call."""

    def __init__(self, store: Store | str, group: Group) -> None:
        self._store: Any = _Redis(store) if isinstance(store, str) else store
        self._group, self._closed = group, threading.Event()
        self._published: set[int] = set()
        names = [uuid.uuid4().hex] * group.size
        if group.size > 1:
            dist.all_gather_object(names, names[0], group=group.process_group)
        self._prefix = f"dcp/{names[0]}/"

    def plan(self, turn: int, lengths: list[int], by_name: dict[str, Any], **options: Any) -> dict[str, Plan]:
        key = self._prefix + str(turn)
        if turn % self._group.size != self._group.rank:
            return self._receive(key, tuple(lengths), list(by_name), options)
        plans = plan(lengths, by_name, **options)
        self._publish(turn, b"".join(map(_saved, plans.values())))
        return plans

    def _publish(self, turn: int, data: bytes) -> None:
        self._published.add(turn)
        self._store.set(self._prefix + str(turn), data)

    def excuse(self, turn: int) -> None:
        """This rank has no batch for that turn. If it was to plan it, the others need not wait."""
        if turn % self._group.size == self._group.rank:
            self._publish(turn, _FAILED)

    def _receive(
        self, key: str, lengths: tuple[int, ...], names: list[str], options: dict[str, Any]
    ) -> dict[str, Plan]:
        timeout = options.get("timeout", TIMEOUT)
        deadline = time.monotonic() + timeout
        while not self._store.check([key]):
            if self._closed.wait(_POLL_SECONDS) or time.monotonic() > deadline:
                raise _native.DCPError("the plan did not come from the rank whose turn it was")
        data, plans, used = self._store.get(key), {}, c_int64()
        if data == _FAILED:
            raise OthersFault("the rank whose turn it was has no such batch")
        for name in names:
            loaded = _native.Handle("dcp_plan_load", "dcp_plan_release", data, c_int64(len(data)), byref(used))
            plans[name] = Plan(loaded, self._group, lengths, options)
            data = data[used.value :]
        return plans

    def withdraw(self, turn: int) -> None:
        """Once every rank has that turn's plans."""
        if turn in self._published:
            self._published.remove(turn)
            self._store.delete_key(self._prefix + str(turn))

    def stop_waiting(self) -> None:
        self._closed.set()

    def withdraw_all(self) -> None:
        for turn in list(self._published):
            self.withdraw(turn)
