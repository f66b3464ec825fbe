"""Measures a job's devices and links, with all ranks at work, and writes their rates as a profile.

torchrun --nproc-per-node 8 -m dcp_attn.calibrate --output cluster.json
"""

import argparse
import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from . import attention, plan

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
_REPEATS = 5
_PROBE_SECONDS = 0.05  # long enough to time
_SHORT, _LONGEST, _MAX_BYTES = 128, 32768, 1 << 26


class _Job:
    def __init__(self, device: torch.device, shape: dict[str, Any]) -> None:
        self.device, self.shape, self.rank = device, shape, dist.get_rank()
        self.alone = dist.new_subgroups(1)[0]
        nodes: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(nodes, os.environ.get("GROUP_RANK"))
        #: The ranks of each node.
        self.nodes = [[rank for rank, its in enumerate(nodes) if its == node] for node in dict.fromkeys(nodes)]

    def seconds(self, work: Callable[[], object]) -> float:
        """The median of the slowest rank's times, after one run that is not timed. All ranks get the same."""
        times = torch.zeros(1 + _REPEATS, dtype=torch.float64)
        for turn in range(len(times)):
            dist.all_reduce(torch.zeros(1))
            start = time.perf_counter()
            work()
            if self.device.type == "cuda":
                torch.cuda.synchronize()
            times[turn] = time.perf_counter() - start
        dist.all_reduce(times, dist.ReduceOp.MAX)
        return float(statistics.median(times[1:].tolist()))

    def random(self, *sizes: int) -> torch.Tensor:
        return torch.randn(sizes, device=self.device).to(self.shape["dtype"])

    def attention_seconds(self, lengths: list[int]) -> tuple[float, float]:
        """Of forward and of backward, with each rank on a causal batch of its own."""
        made, shape, tokens = plan(lengths, group=self.alone, **self.shape), self.shape, sum(lengths)
        sizes = ("heads", "head_dim"), ("kv_heads", "head_dim"), ("kv_heads", "value_dim")
        q, k, v = (self.random(tokens, shape[heads], shape[dim]).requires_grad_() for heads, dim in sizes)
        out = attention(q, k, v, made)
        backward = partial(torch.autograd.grad, out, (q, k, v), self.random(*out.shape), retain_graph=True)
        return self.seconds(partial(attention, q, k, v, made)), self.seconds(backward)

    def exchange_seconds(self, pairs: Sequence[tuple[int, int]], size: int) -> float:
        """In which each pair of ranks exchanges so many bytes each way."""
        peer = (dict(pairs) | {b: a for a, b in pairs}).get(self.rank)
        sent, received = torch.zeros(2, size, dtype=torch.uint8, device=self.device)

        def exchange() -> None:
            if peer is not None:
                both = [dist.P2POp(dist.irecv, received, peer), dist.P2POp(dist.isend, sent, peer)]
                for each in dist.batch_isend_irecv(both):
                    each.wait()

        return self.seconds(exchange)


def _kernel_rates(job: _Job) -> dict[str, float]:
    """One long sequence gives the rates, many short ones the cost of edges, and one token that of a launch."""
    length, shape = 4 * _SHORT, job.shape
    while sum(long := job.attention_seconds([length])) < 2 * _PROBE_SECONDS and length < _LONGEST:
        length *= 2
    short = sum(job.attention_seconds([_SHORT] * (length // _SHORT)))
    long_pairs, short_pairs = length * (length + 1) / 2, length * (_SHORT + 1) / 2
    # Both batches have as many queries and keys, so their times differ by their pairs alone.
    pair_seconds = max(sum(long) - short, sum(long) / 2) / (long_pairs - short_pairs)
    edge_pairs = max((short / pair_seconds - short_pairs) / (2 * length), 0)
    work = 2e-12 * shape["heads"] * (long_pairs + 2 * edge_pairs * length)
    return {
        "forward_tflops": work * (shape["head_dim"] + shape["value_dim"]) / long[0],
        "backward_tflops": work * (3 * shape["head_dim"] + 2 * shape["value_dim"]) / long[1],
        "edge_pairs": edge_pairs,
        "launch_seconds": sum(job.attention_seconds([1])) / 6,  # such a plan has three instructions in each pass
    }


def _memory_gbs(job: _Job) -> float:
    source, target = torch.zeros(2, _MAX_BYTES * (16 if job.device.type == "cuda" else 1) // 4, device=job.device)
    return 2e-9 * int(source.nbytes) / job.seconds(partial(target.copy_, source))


def _matmul_tflops(job: _Job, width: int) -> float:
    """Of a gated feed-forward block with its norm, forward and backward, as `dcp estimate` counts flops."""
    tokens = 8192 if job.device.type == "cuda" else 512
    x, gate, up, down = (job.random(n, width).requires_grad_() for n in (tokens, *[3 * width] * 3))

    def block() -> None:
        normed = torch.nn.functional.rms_norm(x, [width])
        out = (torch.nn.functional.silu(normed @ gate.T) * (normed @ up.T)) @ down
        torch.autograd.grad((x + out).sum(), (x, gate, up, down))

    return 6e-12 * tokens * 3 * gate.numel() / job.seconds(block)


def _link_rates(job: _Job, pairs: Sequence[tuple[int, int]]) -> tuple[float, float]:
    """GB/s of all the pairs together, and the latency."""
    latency, size = job.exchange_seconds(pairs, 64), 1 << 16
    while (seconds := job.exchange_seconds(pairs, size)) < _PROBE_SECONDS and size < _MAX_BYTES:
        size *= 4
    return 1e-9 * size * len(pairs) / max(seconds - latency, seconds / 2), latency


def _measure(job: _Job) -> dict[str, Any]:
    rates, shape = _kernel_rates(job) | {"memory_gbs": _memory_gbs(job)}, job.shape
    # Between nodes, all ranks of the first two talk in pairs, to load the link that they share.
    inside = [(node[0], node[1]) for node in job.nodes if len(node) > 1][:1]
    between = list(zip(job.nodes[0], job.nodes[1], strict=False)) if len(job.nodes) > 1 else []
    # A kind of link that the job lacks gets the rates of the other, or else those of memory.
    links = [_link_rates(job, pairs) for pairs in (inside, between) if pairs]
    links = links or [(rates["memory_gbs"] / 2, rates["launch_seconds"])]
    rates["intra_node_gbs"], rates["intra_node_latency"] = links[0]
    rates["inter_node_gbs"], rates["inter_node_latency"] = links[-1]
    if job.device.type == "cpu":
        rates["overlap_share"] = 1.0  # the cores that compute also move the messages
    note = (
        f"Measured on {dist.get_world_size()} {job.device.type} ranks in {len(job.nodes)} node(s), for "
        f"{shape['heads']} query and {shape['kv_heads']} KV heads of {shape['head_dim']} in {shape['dtype']}. "
        f"Give dcp estimate --matmul-tflops {_matmul_tflops(job, shape['heads'] * shape['head_dim']):.3g}"
    )
    return {"version": 1, "note": note} | {name: float(f"{rate:.4g}") for name, rate in rates.items()}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("torchrun ... -m dcp_attn.calibrate", description=__doc__.partition("\n")[0])
    on_gpu, add = torch.cuda.is_available(), parser.add_argument
    add("--output", type=Path, metavar="FILE", help="the first rank prints the profile, and also writes it here")
    add("--heads", type=int, default=8, metavar="N", help="query heads (8)")
    add("--kv-heads", type=int, metavar="N", help="key and value heads (2, or 1 if --heads is odd)")
    add("--head-dim", type=int, default=128, metavar="N", help="dimension of queries and keys (128)")
    add("--value-dim", type=int, metavar="N", help="dimension of values (--head-dim)")
    add("--dtype", choices=_DTYPES, default="bf16" if on_gpu else "fp32", help="(bf16 on GPUs, else fp32)")
    given = parser.parse_args(arguments)
    if "RANK" not in os.environ:
        parser.error("start it as you start training, with torchrun and one rank for each device")
    shape = {"heads": given.heads, "kv_heads": given.kv_heads or 2 - given.heads % 2, "head_dim": given.head_dim}
    shape |= {"value_dim": given.value_dim or given.head_dim, "dtype": _DTYPES[given.dtype]}
    if on_gpu:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    device = torch.device("cuda" if on_gpu else "cpu")
    dist.init_process_group("cpu:gloo,cuda:nccl" if on_gpu else "gloo")
    try:
        dist.all_reduce(torch.zeros(1, device=device))  # NCCL needs all ranks in a group's first call
        text = json.dumps(_measure(_Job(device, shape)), indent=2)
        if dist.get_rank() == 0:
            print(text, flush=True)
            if given.output:
                given.output.write_text(text + "\n")
    except (ValueError, OSError) as error:
        print(f"dcp: {error}", file=sys.stderr)
        return 2
    finally:
        dist.destroy_process_group()
    return 0


if __name__ == "__main__":
    sys.exit(main())
