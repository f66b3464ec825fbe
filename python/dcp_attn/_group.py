"""A process group as DCP sees it: its ranks, their nodes, and the ways to reach them."""

import socket
import uuid
import weakref
from typing import Any

import torch
import torch.distributed as dist

from ._hosts import Hosts
from ._native import DCPError
from ._transport import Transport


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
        ranks: list[Any] = [(socket.gethostname(), torch.get_num_threads(), self.gpus, uuid.uuid4().hex)] * self.size
        self._hosts = None
        if group and self.size > 1:
            dist.all_gather_object(ranks, ranks[0], group=group)
            store = dist.PrefixStore(f"dcp/{ranks[0][3]}", dist.distributed_c10d._get_process_group_store(group))
            self._hosts = Hosts(store, self.rank, self.size)
        hosts = {host: index for index, (host, *_) in enumerate(ranks)}
        self.nodes = [hosts[host] for host, *_ in ranks]
        self.threads: int = min(each[1] for each in ranks)
        self.gpus = min(each[2] for each in ranks)
        self.rows = Transport(self)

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
        return self._hosts.exchange(what, payload, timeout) if self._hosts else [payload]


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
