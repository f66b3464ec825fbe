"""What DCP adds around a variable-length kernel on H100s: the host's time, measured, and the GPU's, modelled.

It needs no GPU. Plans are made for the `h100` preset, and lowered as for FlashAttention-3.
"""

import statistics
import time
from collections.abc import Iterator, Sequence
from ctypes import byref
from typing import Any

import common
import torch
from dcp_attn import _native, masks
from dcp_attn._comm.transport import OverNccl
from dcp_attn._kernels import flash_attn, varlen
from dcp_attn._kernels.base import Needs, RankPass, Scores
from harness import Sample
from torch import Tensor

HEADS, KV_HEADS, HEAD_DIM, TOKENS = 32, 8, 128, 131072
DATA = ("ldc_pretrain", "longalign_tail", "mooncake_conv", "flexsp_wikipedia")
NEEDS = Needs(torch.device("cpu"), torch.bfloat16, HEAD_DIM, HEAD_DIM, HEADS // KV_HEADS, "causal")
PASSES = (_native.FORWARD, _native.BACKWARD)


class Idle(flash_attn.FlashAttention3):
    """Stands for the kernels and for NCCL, and does nothing, so that only DCP's time is left."""

    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int]:
        return head_dim, value_dim

    def forward(
        self, q: Tensor, k: Tensor, v: Tensor, outputs: Sequence[Tensor], s: Any, scores: Any
    ) -> Sequence[Tensor]:
        return outputs

    def backward(
        self, saved: varlen.Saved, gradients: Sequence[Tensor], s: Any, scores: Any, dlse: Any
    ) -> Sequence[Tensor]:
        return gradients

    def _end_coalescing(self) -> "Idle":
        return self

    def send(self, tensors: object, peer: int, tag: int) -> None:
        pass

    recv, wait, _start_coalescing = send, _end_coalescing, _end_coalescing


def cluster_of(nodes: int) -> _native.Cluster:
    cluster = _native.sized(_native.Cluster, {"devices": 8 * nodes, "devices_per_node": 8})
    _native.call("dcp_cluster_preset", byref(cluster), b"h100")
    return cluster


def plan_of(lengths: list[int], nodes: int, strategy: str = "auto") -> _native.Handle:
    sizes = {"heads": HEADS, "kv_heads": KV_HEADS, "head_dim": HEAD_DIM, "dtype": _native.DTYPES.index(NEEDS.dtype)}
    options = {"strategy": strategy.encode(), "threads": 1}
    settings = _native.sized(_native.Operator, sizes), cluster_of(nodes), _native.plan_options(options)
    batch = masks.builders.batch_of(lengths, "causal")
    return _native.Handle("dcp_plan_create", "dcp_plan_release", batch, *map(byref, settings))


def lowering_seconds(plan: _native.Handle, rank: int) -> float:
    """From the schedule to both passes' calls, ready to run."""
    start = time.thread_time()
    for which in PASSES:
        Idle().prepare(NEEDS, RankPass(plan, rank, which))
    return time.thread_time() - start


def seconds_per_round(plan: _native.Handle, rank: int, memory: Tensor, only_messages: bool, layers: int = 32) -> float:
    """Over a model's layers, the first included. A round is one group of messages and the compute beside it, and the
    compute after the last is one more. The memory is never touched."""
    tokens = _native.library.dcp_layout_tokens(_native.layout_of(plan), rank)
    heads = dict.fromkeys(("q", "o", "d_o", "dq"), HEADS) | dict.fromkeys(("k", "v", "dk", "dv"), KV_HEADS)
    idle, scores, rounds, seconds = Idle(), Scores(0.1, 0.0), 0, 0.0
    for which in PASSES:
        names = heads if which == _native.BACKWARD else "qkvo"
        tensors = {name: torch.empty(tokens, heads[name], HEAD_DIM, dtype=NEEDS.dtype) for name in names}
        tensors["lse"] = torch.empty(tokens, HEADS)
        prepared = idle.prepare(NEEDS, RankPass(plan, rank, which))
        launches = [messages for opcode, messages in prepared.steps if opcode == _native.LAUNCH]
        rounds += len(launches) + (not only_messages)
        start = time.thread_time()
        with torch._C._AutoDispatchBelowADInplaceOrView():  # as in a real pass
            for _ in range(layers):
                transport = OverNccl(idle)
                if not only_messages:
                    prepared.run(tensors, memory, scores, transport)
                for messages in launches if only_messages else ():
                    transport.launch(memory, messages)
                    transport.wait()
        seconds += time.thread_time() - start
    return seconds / layers / max(rounds, 1)


def moved_share(plan: _native.Handle, nodes: int) -> float:
    """All ranks' gathers, packs and merges at the memory's rate, over their kernels at the preset's."""
    cluster, pairs = cluster_of(nodes), HEADS * _native.library.dcp_batch_pairs(_native.batch_of(plan))
    shares = [RankPass(plan, rank, which) for rank in range(cluster.devices) for which in PASSES]
    moved = sum(Idle().prepare(NEEDS, share).moved_bytes for share in shares) / (1e9 * cluster.memory_gbs)
    return float(moved / (1e-12 * pairs * HEAD_DIM * (4 / cluster.forward_tflops + 10 / cluster.backward_tflops)))


def figures(batches: list[list[int]], nodes: int, strategy: str) -> Iterator[str]:
    memory = torch.empty(8 << 30, dtype=torch.uint8)
    plans = [plan_of(lengths, nodes, strategy) for lengths in batches]
    ranks = range(0, 8 * nodes, nodes)
    yield f"{Sample(tuple(max(lowering_seconds(plan, rank) for rank in ranks) for plan in plans)) * 1e3:.2f}"
    for only_messages in (True, False):
        means = (
            statistics.mean(seconds_per_round(plan, rank, memory, only_messages) for rank in ranks[::3])
            for plan in plans
        )
        yield f"{Sample(tuple(means)) * 1e6:.0f}"
    yield f"{Sample(tuple(moved_share(plan, nodes) for plan in plans)) * 100:.1f}"


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--batches", type=int, default=12)
    parser.add_argument("--strategy", default="auto")
    given = parser.parse_args()
    _native.library.dcp_varlen_run_rows = lambda *_: None  # type: ignore[attr-defined]
    header = (
        "Data",
        "Lowering, slowest rank (ms)",
        "A round's messages (µs)",
        "A whole round (µs)",
        "Rows moved (% of the kernels' time)",
    )
    for nodes, tokens in ((1, TOKENS), (4, 4 * TOKENS), (4, TOKENS)):
        batches = {name: common.pack(common.lengths(given.data, name), tokens, given.batches) for name in DATA}
        lines = ((name, *figures(each, nodes, given.strategy)) for name, each in batches.items())
        common.table(f"{nodes} x 8 H100s, {tokens} tokens: the median batch, and the range", header, lines)


if __name__ == "__main__":
    main()
