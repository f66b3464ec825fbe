"""A process group as DCP sees it: its ranks, their nodes, and the ways to reach them."""

import collections
import contextlib
import os
import pickle
import socket
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from .._native import DCPError
from .._torch.distributed import PrefixStore, groups_named, store_of
from . import rendezvous
from .control import Control
from .transport import Nccl, OverGloo, OverNccl, Transport

TIMEOUT = 600.0

T = TypeVar("T")


class _Member(NamedTuple):
    """What each rank tells the others, once."""

    host: str
    threads: int
    has_cuda: bool
    major: int  # its GPU's compute capability, or 0 if the group is not for GPUs
    gpu: str
    neighbours: int  # the job's processes on its host
    store_address: str | None  # None if the process group has gloo, whose choice of address then serves DCP too


def _this_member(group: dist.ProcessGroup | None) -> _Member:
    backends = dist.get_backend_config(group) if group else "gloo"
    is_for_gpus = "nccl" in backends and torch.cuda.is_available()
    gpu = torch.cuda.get_device_properties(torch.cuda.current_device()) if is_for_gpus else None
    return _Member(
        host=socket.gethostname(),
        threads=torch.get_num_threads(),
        has_cuda=torch.version.cuda is not None and torch.cuda.device_count() > 0,
        major=gpu.major if gpu else 0,
        gpu=f"{gpu.uuid} {os.environ.get('NCCL_HOSTID')}" if gpu else "",
        neighbours=int(os.environ.get("LOCAL_WORLD_SIZE", 0)),
        store_address=rendezvous.address_of(store_of(group)) if group and "gloo" not in backends else None,
    )


class _Shared(NamedTuple):
    """What a group shares with its pools."""

    store: Any
    values: dict[str, str]  # what `first_value` has read there
    addresses: list[str | None]  # of the store, as each rank sees it


class _Failure(NamedTuple):
    """Travels in the place of a value. The exception itself may not be picklable."""

    kind: type[Exception]
    message: str


def _pickled(value: object) -> bytes:
    if isinstance(value, Exception):
        is_input = isinstance(value, ValueError | TypeError)
        return pickle.dumps(_Failure(ValueError, str(value)) if is_input else _Failure(DCPError, repr(value)))
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        return _pickled(ValueError(f"what it sends cannot be pickled: {error}"))


class Group:
    """Making one is a collective call, once for each process group. `Group(None)` is this process alone.

    Its exchanges are made by all ranks, from the thread that trains, with the same `what`, which names the call in
    errors. If that differs, every rank gets a DCPError and the group stays usable. After a time-out it does not.
    """

    def __init__(self, group: dist.ProcessGroup | None, timeout: float = TIMEOUT) -> None:
        rank, members, store = 0, [_this_member(group)], None
        if group and group.size() > 1:
            rank, store = group.rank(), PrefixStore(f"dcp/{dist.get_global_rank(group, 0)}", store_of(group))
            name, members = rendezvous.meet(store, rank, group.size(), members[0], timeout)
            store = PrefixStore(name, store)
        origin: tuple[Any, ...] = _found_again, (group.group_name if group else None, rank, len(members))
        self._set_up(rank, members, store, _Shared(store, {}, [each.store_address for each in members]), origin)
        if self._control:
            self._control.gloo(timeout)

    def _set_up(
        self, rank: int, members: Sequence[_Member], store: Any, shared: _Shared, origin: tuple[Any, ...]
    ) -> None:
        self.rank, self.size, self._shared, self._origin = rank, len(members), shared, origin
        #: Of a pool: its rank 0 in the group that it is part of.
        self.first = 0
        hosts = {each.host: index for index, each in enumerate(members)}
        self.nodes = [hosts[each.host] for each in members]
        self.threads: int = min(each.threads for each in members)
        self.has_cuda: bool = any(each.has_cuda for each in members)
        #: The major compute capability of the GPUs, or 0 if the group is not for GPUs.
        self.gpus: int = min(each.major for each in members)
        self.device = torch.device("cuda", torch.cuda.current_device()) if self.gpus else torch.device("cpu")
        #: How many groups like this one share a node, and so its link, as they do under tensor parallelism.
        self.link_groups = max(1, members[0].neighbours // max(collections.Counter(self.nodes).values()))
        #: The passes that the ranks have compared so far.
        self.passes = 0
        #: The hash of the last plan that ran for the first time, and its place in the order of making.
        self.newest_plan: tuple[int, int | None] = (0, None)
        self._members, self._store, self._lock = members, store, threading.Lock()
        self._control = Control(store, shared.store, rank, self.size, shared.addresses) if self.size > 1 else None
        # NCCL refuses two ranks on one GPU, unless they claim to be on different hosts.
        self._uses_nccl = bool(self.gpus) and len({each.gpu for each in members}) == self.size
        self._nccl: Nccl | None = None
        self._pools: dict[int, Group] = {}
        self._relatives: list[Group] = []  # its pools, or the group that it is a pool of
        if self._control:
            self._control.on_close.append(self._spread)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._origin

    def pool(self, size: int) -> "Group":
        """The `size` consecutive ranks that include this one; the last pool may have fewer. Any thread may call it.

        It has communicators of its own, which connect at its first exchange. If it fails, so does this group.
        """
        if size < 1:
            raise ValueError(f"a pool needs at least one rank, not {size}")
        with self._lock:
            if size < self.size and size not in self._pools:
                first = self.rank // size * size
                pool: Group = Group.__new__(Group)
                store, origin = PrefixStore(f"pool/{size}/{first}", self._store), (Group.pool, (self, size))
                pool._set_up(self.rank - first, self._members[first : first + size], store, self._shared, origin)
                pool.first, pool.device = first, self.device  # another thread has another current GPU
                self._pools[size] = pool
                self._relatives.append(pool)
                pool._relatives.append(self)
                if self._control and self._control.failure:
                    pool.abort(self._control.failure)
            return self._pools.get(size, self)

    def _spread(self, reason: str) -> None:
        for each in self._relatives:
            each.abort(reason)

    @property
    def rounds(self) -> int:
        """The control rounds so far."""
        return self._control.rounds if self._control else 0

    @property
    def control_bytes(self) -> int:
        """What this rank has received from others in them."""
        return self._control.received_bytes if self._control else 0

    @property
    def exchanges(self) -> int:
        """So far, of any kind. It tells one call from another, alike on all ranks."""
        return self._control.history[-1].number if self._control else 0

    def gather(self, what: str, value: T | Exception, timeout: float) -> list[T]:
        """Every rank's value, by rank. If one is an exception, that rank raises it, and the others name it."""
        if self._control is None and not isinstance(value, Exception):
            return [value]
        return list(self._swap(what, [_pickled(value)] * self.size, value, timeout).values())

    def send_objects(self, what: str, values: Mapping[int, T] | Exception, timeout: float) -> dict[int, T]:
        """Sends each value to its rank, and returns what came, by sender. An exception is as in `gather`."""
        if not isinstance(values, Exception) and (strays := values.keys() - range(self.size)):
            values = ValueError(f"a group of {self.size} has no rank {strays.pop()}")
        if isinstance(values, Exception):
            return self._swap(what, [_pickled(values)] * self.size, values, timeout)
        try:
            payloads = [pickle.dumps(values[rank]) if rank in values else b"" for rank in range(self.size)]
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            return self.send_objects(what, error, timeout)
        return self._swap(what, payloads, values, timeout)

    def _swap(self, what: str, payloads: list[bytes], mine: object, timeout: float) -> dict[int, Any]:
        found = self.start_round(what, payloads, timeout)()
        if isinstance(mine, Exception):
            raise mine
        values = {rank: pickle.loads(each) for rank, each in enumerate(found) if each}
        for rank, each in values.items():
            if isinstance(each, _Failure):
                raise each.kind(f"rank {rank}: {each.message}")
        return values

    def start_round(self, what: str, payloads: list[bytes], timeout: float) -> Callable[[], list[bytes]]:
        """Sends each rank its payload. What it returns waits for theirs, and must be called before the next round."""
        return self._control.start_round(what, payloads, timeout) if self._control else lambda: payloads

    def first_value(self, key: str, make: Callable[[], str]) -> str:
        """One value for all ranks: that of the first to have made it. No rank waits, so any thread may call it."""
        store, known, _ = self._shared
        if self._control is None:
            return make()
        if key not in known:
            store = store.clone() if self._control.is_forked else store
            known[key] = (store.get(key) if store.check([key]) else store.compare_set(key, "", make())).decode()
        return known[key]

    def record(self, what: str, facts: object) -> int:
        """Notes an exchange of rows, with facts that must be equal on all ranks, and returns a tag for it."""
        return self._control.record(what, (what, facts)) if self._control else 0

    def transport(
        self, device: torch.device, timeout: float, what: str, tag: int, check: Callable[[], object] = bool
    ) -> Transport:
        """For one exchange of rows, which all ranks make. See OverGloo for `tag` and `check`."""
        if self._control is None:
            return Transport()
        self._control.gloo(timeout)
        if device.type == "cpu" or not self._uses_nccl:
            return OverGloo(self._control, timeout, what, tag, check)
        if self._nccl is None:
            self._nccl = Nccl(PrefixStore("nccl", self._store), self.rank, self.size, device, timeout)
            self._control.on_close.append(self._nccl.abort)
        return OverNccl(self._nccl.backend)

    def abort(self, reason: str) -> None:
        """Makes DCP's calls on this group fail on every rank from now on, so that none waits for this one."""
        if self._control:
            self._control.close(reason)
        else:
            self._spread(reason)

    @contextlib.contextmanager
    def aborting(self) -> Iterator[None]:
        """For work that other ranks wait for: an exception in it aborts the group."""
        try:
            yield
        except BaseException as error:
            self.abort(f"rank {self.first + self.rank} failed: {error!r}")
            raise


_known: "weakref.WeakKeyDictionary[dist.ProcessGroup, Group]" = weakref.WeakKeyDictionary()


def group_of(group: dist.ProcessGroup | Group | None, timeout: float = TIMEOUT) -> Group:
    """None stands for the world, or for one device if torch.distributed is not set up."""
    if isinstance(group, Group):
        return group
    if group is None and dist.is_available() and dist.is_initialized():
        group = dist.group.WORLD
    if group is None:
        return Group(None)
    if not isinstance(group, dist.ProcessGroup):
        raise ValueError("this rank is not a member of the group")
    if group not in _known:
        _known[group] = Group(group, timeout)
    return _known[group]


def _found_again(name: str | None, rank: int, size: int) -> Group:
    """A pickled group, by the name that torch.distributed gave it."""
    for group in groups_named(name):
        if (group.rank(), group.size()) == (rank, size):
            return group_of(group)
    if size == 1:
        return Group(None)
    raise ValueError(
        f"the plan was pickled by rank {rank} of a group of {size}, and only that rank of the same group can load it"
    )
