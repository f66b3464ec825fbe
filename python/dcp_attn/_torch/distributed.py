"""Communicators that belong to no process group, since `new_group` must be called by ranks outside the group too."""

import contextlib
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch._C._distributed_c10d import PrefixStore, Store, TCPStore

__all__ = ["PrefixStore", "Store", "TCPStore"]  # which torch.distributed has, but not for type checkers

#: For waits that DCP ends itself.
FOREVER = timedelta(seconds=1e9)


def store_of(group: dist.ProcessGroup) -> Any:
    return dist.distributed_c10d._get_process_group_store(group)


def groups_named(name: str | None) -> list[dist.ProcessGroup]:
    names = dist.distributed_c10d._world.pg_names if dist.is_initialized() else {}
    return [group for group, its_name in names.items() if its_name == name]


def new_gloo(store: Any, rank: int, size: int, device: Any, timeout: float) -> Any:
    """`device` is gloo's word for a network address, and None leaves it to gloo. `timeout` is for connecting."""
    kind: Any = dist.ProcessGroupGloo
    options = kind._Options()
    options._devices, options._timeout = [device], timedelta(seconds=timeout)
    gloo = kind(store, rank, size, options if device else options._timeout)
    gloo._set_default_timeout(FOREVER)
    return gloo


def new_nccl(store: Any, rank: int, size: int, timeout: float) -> Any:
    """On a stream of high priority."""
    kind: Any = dist.ProcessGroupNCCL
    options = kind.Options()
    options.is_high_priority_stream, options._timeout = True, timedelta(seconds=timeout)
    return kind(store, rank, size, options)


@contextlib.contextmanager
def coalesced(nccl: Any, requests: list[Any]) -> Iterator[None]:
    """The sends and receives within it become one request, which is added to `requests`."""
    nccl._start_coalescing()
    yield
    requests.append(nccl._end_coalescing())
