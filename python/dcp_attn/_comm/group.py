"""A process group as DCP sees it: its ranks, their nodes, and the ways to reach them."""

import collections
import os
import socket
import uuid
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import PrefixStore

from .._native import DCPError
from .control import Hosts
from .transport import Nccl, OverGloo, OverNccl, Transport


class _Member(NamedTuple):
    """What each rank tells the others, once."""

    host: str
    threads: int
    has_cuda: bool
    major: int  # its GPU's compute capability, or 0 if the group is not for GPUs
    gpu: str
    neighbours: int  # the job's processes on its host
    nonce: str


def _this_member(is_for_gpus: bool) -> _Member:
    gpu = torch.cuda.get_device_properties(torch.cuda.current_device()) if is_for_gpus else None
    return _Member(
        host=socket.gethostname(),
        threads=torch.get_num_threads(),
        has_cuda=torch.version.cuda is not None and torch.cuda.device_count() > 0,
        major=gpu.major if gpu else 0,
        gpu=f"{gpu.uuid} {os.environ.get('NCCL_HOSTID')}" if gpu else "",
        neighbours=int(os.environ.get("LOCAL_WORLD_SIZE", 0)),
        nonce=uuid.uuid4().hex,
    )


class Group:
    """Making one is a collective call, once for each process group. `Group(None)` is this process alone."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self._process_group = group and weakref.ref(group)
        self._name = group.group_name if group else None
        self.rank, self.size = (group.rank(), group.size()) if group else (0, 1)
        self._backends = dist.get_backend_config(group) if group else ""
        members: list[Any] = [_this_member("nccl" in self._backends and torch.cuda.is_available())] * self.size
        self._hosts: Hosts | None = None
        if group and self.size > 1:
            dist.all_gather_object(members, members[0], group=group)
            store = dist.distributed_c10d._get_process_group_store(group)
            self._store: Any = PrefixStore(f"dcp/{members[0].nonce}", store)
            self._hosts = Hosts(PrefixStore("gloo", self._store), self.rank, self.size)
        hosts = {each.host: index for index, each in enumerate(members)}
        self.nodes = [hosts[each.host] for each in members]
        self.threads: int = min(each.threads for each in members)
        self.has_cuda: bool = any(each.has_cuda for each in members)
        #: The major compute capability of the GPUs, or 0 if the group is not for GPUs.
        self.gpus: int = min(each.major for each in members)
        self.device = torch.device("cuda", torch.cuda.current_device()) if self.gpus else torch.device("cpu")
        #: How many groups like this one share a node, and so its link, as they do under tensor parallelism.
        self.link_groups = max(1, members[0].neighbours // max(collections.Counter(self.nodes).values()))
        # NCCL refuses two ranks on one GPU, unless they claim to be on different hosts.
        self._uses_nccl = bool(self.gpus) and len({each.gpu for each in members}) == self.size
        self._nccl: Nccl | None = None
        self._agreed: dict[str, str] = {}
        #: The passes that the ranks have agreed on so far.
        self.passes = 0
        #: The hash of the last plan that ran for the first time, and its place in the order of making.
        self.newest_plan: tuple[int, int | None] = (0, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _found_again, (self._name, self.rank, self.size)

    @property
    def meeting_place(self) -> torch.device:
        """Where small tensors go for a collective call of `process_group`. `exchange` never waits for a GPU."""
        return torch.device("cpu") if "gloo" in self._backends else torch.device("cuda", torch.cuda.current_device())

    @property
    def process_group(self) -> Any:
        group = self._process_group and self._process_group()
        if group is None:
            raise DCPError("the plan's process group has been destroyed")
        return group

    def exchange(self, what: str, payload: bytes, timeout: float) -> list[bytes]:
        """Every rank's payload, by rank. All ranks call it, from the thread that trains, with the same `what`.

        `what` names the call in errors. If it differs, every rank gets a DCPError and the group stays usable. After a
        time-out it does not.
        """
        return self.start_exchange(what, payload, timeout)()

    def start_exchange(self, what: str, payload: bytes, timeout: float) -> Callable[[], list[bytes]]:
        """What it returns ends the exchange, and must be called before the next."""
        return self._hosts.start_exchange(what, payload, timeout) if self._hosts else lambda: [payload]

    def agree(self, key: str, make: Callable[[], str]) -> str:
        """One value for all ranks: that of the first to have made it. No rank waits, so any thread may call it."""
        if self._hosts is None:
            return make()
        if key not in self._agreed:
            store = self._store.clone() if self._hosts.is_forked else self._store
            found = store.get(key) if store.check([key]) else store.compare_set(key, "", make())
            self._agreed[key] = found.decode()
        return self._agreed[key]

    def transport(self, device: torch.device, timeout: float, tag: int, check: Callable[[], object]) -> Transport:
        """For one pass that has messages. All ranks call it. See OverGloo for `tag` and `check`."""
        if self._hosts is None:
            return Transport()
        if device.type == "cpu" or not self._uses_nccl:
            return OverGloo(self._hosts, timeout, tag, check)
        if self._nccl is None:
            self._nccl = Nccl(PrefixStore("nccl", self._store), self.rank, self.size, device, timeout)
            self._hosts.on_close.append(self._nccl.abort)
        return OverNccl(self._nccl.backend)

    def abort(self, reason: str) -> None:
        """Makes DCP's calls on this group fail on every rank from now on, so that none waits for this one."""
        if self._hosts:
            self._hosts.close(reason)


_known: "weakref.WeakKeyDictionary[dist.ProcessGroup, Group]" = weakref.WeakKeyDictionary()


def group_of(group: dist.ProcessGroup | Group | None) -> Group:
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
        _known[group] = Group(group)
    return _known[group]


def _found_again(name: str | None, rank: int, size: int) -> Group:
    """A pickled group, by the name that torch.distributed gave it."""
    named = dist.distributed_c10d._world.pg_names.items() if dist.is_initialized() else ()
    for group, its_name in named:
        if its_name == name and (group.rank(), group.size()) == (rank, size):
            return group_of(group)
    if size == 1:
        return Group(None)
    raise ValueError(
        f"the plan was pickled by rank {rank} of a group of {size}, and only that rank of the same group can load it"
    )
