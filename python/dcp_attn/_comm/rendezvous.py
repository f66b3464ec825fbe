"""How ranks find one another before DCP has a connection: through the store of their process group."""

import contextlib
import hashlib
import ipaddress
import os
import pickle
import socket
import time
import uuid
from collections.abc import Sequence
from typing import Any, TypeVar

import torch.distributed as dist

from .._native import DCPError
from .._torch.distributed import PrefixStore, TCPStore

T = TypeVar("T")


def pause(start: float) -> None:
    """Between two looks at the store, for a tenth of the time since `start`. Ctrl-C ends it."""
    time.sleep(min(max((time.monotonic() - start) / 10, 0.002), 0.5))


def meet(store: Any, rank: int, size: int, mine: T, timeout: float) -> tuple[str, list[T]]:
    """A name that no other meeting has, and every rank's value.

    The store may still hold what an earlier run of the job wrote. So rank 0 publishes the values that it finds, again
    if they change, and they count once every rank has found its own among them.
    """
    start, keys = time.monotonic(), [f"rank/{each}" for each in range(size)]
    own, name = pickle.dumps((uuid.uuid4().hex, mine)), b""
    values: list[bytes] = []
    store.set(keys[rank], own)
    while not (own in values and store.add(f"accepted/{name.decode()}", 0) == size):
        if time.monotonic() > start + timeout:
            late = [each for each, key in enumerate(keys) if not store.check([key])]
            raise DCPError(
                f"after {timeout:g} s, not all ranks have made their first call of DCP on this process group"
                f"{f': rank {late[0]} has failed or stalled' if late else ''}. All ranks must make the same calls"
            )
        pause(start)
        if rank == 0 and store.check(keys) and (found := store.multi_get(keys)) != values:
            newest = hashlib.sha256(b"".join(found)).hexdigest()[:32]
            store.multi_set([newest, "newest"], [pickle.dumps(found), newest.encode()])
        if store.check(["newest"]) and (published := store.get("newest")) != name:
            name, values = published, pickle.loads(store.get(published.decode()))
            store.add(f"accepted/{name.decode()}", int(own in values))
    return name.decode(), [pickle.loads(each)[1] for each in values]


def address_of(store: Any) -> str | None:
    """Of the store's server, as this host sees it. None if it has no server."""
    while isinstance(store, PrefixStore):
        store = store.underlying_store
    if not isinstance(store, TCPStore):
        return None
    return str(min(socket.getaddrinfo(store.host, store.port, type=socket.SOCK_STREAM), key=lambda x: x[0])[4][0])


def network_device(addresses: Sequence[str | None]) -> Any:
    """Where DCP's gloo listens. `addresses` are the ranks' `address_of`; if there are none, gloo chooses.

    gloo takes the address of the host's name, which is often one that other hosts cannot reach. The interface that
    NCCL was told to use, or else the one that leads to the store, is known to serve the job.
    """
    create, known = dist.ProcessGroupGloo.create_device, [each for each in addresses if each]
    if os.environ.get("GLOO_SOCKET_IFNAME") or not known:
        return None
    wanted = os.environ.get("NCCL_SOCKET_IFNAME", "")
    for prefix in filter(None, wanted.lstrip("=").split(",") if not wanted.startswith("^") else ()):
        for _, name in socket.if_nameindex():
            if name == prefix or (name.startswith(prefix) and not wanted.startswith("=")):
                with contextlib.suppress(RuntimeError):  # it has no address, and NCCL passes over it too
                    return create(interface=name)
    # The store's own host may know it by a local address only.
    target = min(map(ipaddress.ip_address, known), key=lambda each: each.is_loopback or each.is_link_local)
    with socket.socket(socket.AF_INET if target.version == 4 else socket.AF_INET6, socket.SOCK_DGRAM) as probe:
        probe.connect((str(target), 1))  # this sends nothing
        return create(hostname=probe.getsockname()[0])
