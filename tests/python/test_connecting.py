"""The control channel between two hosts, under a process group that has no gloo, as NCCL's has none.

Each rank is in a network namespace of its own, where gloo's own choice of address does not reach the other.
"""

import ctypes
import os
import subprocess
from datetime import timedelta

import dcp_attn
import pytest
import torch.distributed as dist
import torch.testing._internal.distributed.fake_pg  # noqa: F401
from dcp_attn._comm.group import group_of
from ranks import on_ranks

CLONE_NEWNET = 0x40000000

pytestmark = [
    on_ranks(2, group=False, timeout=120),
    pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root"),
]


def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


@pytest.fixture
def rank(tmp_path):
    """Two links join the hosts. The store is reached over the first, and by its own host over loopback."""
    rank, files = int(os.environ["RANK"]), dist.FileStore(str(tmp_path / "store"), -1)
    assert ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0
    files.set(f"process {rank}", str(os.getpid()))
    if rank == 0:
        other = files.get("process 1").decode()
        ip(*(f"link add {name} type veth peer name {name} netns {other}" for name in ("front0", "fast0")))
        files.set("linked", "")
    files.get("linked")
    ip(f"address add 10.9.0.{rank + 1}/24 dev front0", f"address add 10.9.1.{rank + 1}/24 dev fast0")
    ip(*(f"link set {name} up" for name in ("lo", "front0", "fast0")))
    if rank == 0:
        store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        files.set("port", str(store.port))
    else:
        store = dist.TCPStore("10.9.0.1", int(files.get("port")), timeout=timedelta(seconds=300))
    dist.init_process_group("fake", store=store, rank=rank, world_size=2)
    os.environ.pop("GLOO_SOCKET_IFNAME", None)
    yield rank
    files.set(f"done {rank}", "")
    files.get(f"done {1 - rank}")


def received_bytes(interface):
    with open("/proc/thread-self/net/dev") as lines:
        return next(int(line.split()[1]) for line in lines if line.split()[0] == f"{interface}:")


@pytest.mark.parametrize(("for_nccl", "used"), [(None, "front0"), ("absent,fast", "fast0")])
def test_it_connects_where_the_job_does(rank, for_nccl, used):
    if for_nccl:
        os.environ["NCCL_SOCKET_IFNAME"] = for_nccl
    values = [bytes([each]) * 100_000 for each in range(2)]
    assert group_of(None).gather("values", values[rank], 300) == values
    assert [name for name in ("front0", "fast0") if received_bytes(name) > 100_000] == [used]


def test_if_it_cannot_the_error_says_what_to_set(rank):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    with pytest.raises(dcp_attn.DCPError, match="Set GLOO_SOCKET_IFNAME, on every host"):
        group_of(None)
