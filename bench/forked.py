"""Gloo ranks of one thread each on this machine."""

import os
import tempfile
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch.multiprocessing.spawn import start_processes


def on_ranks(ranks: int, run: Callable[[], None]) -> None:
    def main(rank: int, folder: str) -> None:
        torch.set_num_threads(1)
        dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
        run()
        dist.destroy_process_group()

    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with tempfile.TemporaryDirectory() as folder:
        start_processes(main, (folder,), ranks, start_method="fork")
