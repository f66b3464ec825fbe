"""One rank of bench/real_peers.py. Its argument is a JSON file with the batches and the profile."""

import json
import sys
import time
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from common import table
from harness import Contender, best_option, race, timing
from torch import Tensor

from .libraries import DIM, HEADS, KV_HEADS, Library, by_document, dcp, peers, with_autograd

TOLERANCE = 6e-2  # PyTorch's kernel sums gradients in bf16
OURS = {"DCP": "native", "DCP on PyTorch's kernel": "torch"}


def tensors_of(lengths: list[int]) -> list[Tensor]:
    """q, k, v and dO, the same on all ranks."""
    draw = torch.Generator().manual_seed(sum(lengths))
    return [torch.randn(sum(lengths), n, DIM, generator=draw).bfloat16() for n in (HEADS, KV_HEADS, KV_HEADS, HEADS)]


def largest(value: float) -> float:
    x = torch.tensor(value, dtype=torch.float64)
    dist.all_reduce(x, dist.ReduceOp.MAX)
    return float(x)


def contender(library: Library, batches: list[tuple[list[int], list[Tensor]]]) -> Contender:
    """Each run takes the next batch, with its rows already where the library wants them."""
    left = iter(batches)

    def run() -> float:
        lengths, tensors = next(left)
        prepared = library(lengths)
        inputs = [x[prepared.rows] for x in tensors]
        dist.barrier()
        return largest(timing(lambda: prepared.step(*inputs))())

    return run


def errors_of(libraries: dict[str, Library], lengths: list[int]) -> dict[str, float]:
    """The largest difference from fp64 in O, dQ, dK or dV, over that tensor's largest value."""
    tensors, errors = tensors_of(lengths), {}
    reference = with_autograd(torch.arange(sum(lengths)), partial(by_document, lengths=lengths))
    expected = reference.step(*(x.double() for x in tensors))
    for name, library in libraries.items():
        prepared = library(lengths)
        pairs = zip(prepared.step(*(x[prepared.rows] for x in tensors)), expected, strict=True)
        worst = torch.stack([(got - right[prepared.rows]).abs().max() / right.abs().max() for got, right in pairs])
        errors[name] = largest(float(worst.nan_to_num(torch.inf).max()))
        if errors[name] > TOLERANCE:
            raise SystemExit(f"{name} differs from fp64 by {errors[name]:.2g}")
    return errors


def with_rates_of_pytorch(profile: dict[str, float]) -> dict[str, float]:
    """The command calibrated DCP's kernels. PyTorch's are timed here, on a sequence that is in no batch."""
    tokens = 1024
    step = with_autograd(torch.arange(tokens), partial(by_document, lengths=[tokens])).step
    seconds = largest(race({"": timing(partial(step, *tensors_of([tokens])), time.thread_time)}, 3)[""].median)
    tflops = 14e-12 * DIM * HEADS * tokens * (tokens + 1) / 2 / seconds
    return profile | {"forward_tflops": tflops, "backward_tflops": tflops}


def rows(sets: dict[str, list[list[int]]], profile: dict[str, float]) -> Iterator[list[object]]:
    profiles, rivals = {"native": profile, "torch": with_rates_of_pytorch(profile)}, peers()
    for data_set, (tuning, *scored) in sets.items():
        libraries: dict[str, Library] = {name: partial(dcp, kind, profiles[kind]) for name, kind in OURS.items()}
        chosen, again = {}, [(tuning, tensors_of(tuning))] * 2
        for name, options in rivals.items():
            chosen[name] = best_option({key: contender(x, again) for key, x in options.items()}, 2, warm_up=0)
            libraries[name] = options[chosen[name]]
        errors = errors_of(libraries, tuning)  # which also warms all of them up
        batches = [(lengths, tensors_of(lengths)) for lengths in scored]
        seconds = race({name: contender(x, batches) for name, x in libraries.items()}, len(batches), warm_up=0)
        for name, each in seconds.items():
            gains = [each / seconds[ours] if name in rivals else "" for ours in OURS]
            yield [data_set, name, chosen.get(name, ""), f"{errors[name]:.1e}", f"{1e3 * each.median:.0f}", *gains]


def main() -> None:
    job = json.loads(Path(sys.argv[1]).read_text())
    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=timedelta(seconds=120))
    found = list(rows(job["sets"], job["profile"]))
    if dist.get_rank() == 0:
        header = ["Lengths", "Library", "Best options", "Error", "ms", *(f"Speed-up of {name}" for name in OURS)]
        table("The median batch (the worst to the best):", header, found)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
