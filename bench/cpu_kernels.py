"""The CPU kernels beside PyTorch's, and how they scale over threads and devices. All figures are measured.

The peers get the same inputs in the same process, on one thread, in alternating runs: one call per sequence,
with native GQA, and with heads outermost as they prefer. Each time is the best of its runs.
"""

import json
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from binding import Attention, peak_flops
from common import DCP, cpu_name, lengths, output_of, pack, parser, records, run_seconds, table, timed
from torch.nn.attention.flex_attention import create_block_mask, flex_attention

SECONDS_PER_CASE = 6


@dataclass
class Case:
    name: str
    lengths: list[int]
    mask: str = "causal"
    kv_heads: int = 2
    dim: int = 128


def rule_of(slices: list[list[int]]) -> Callable[..., Any]:
    def sees(batch: Any, head: Any, q: Any, k: Any) -> Any:
        seen = (q < 0) & (k < 0)
        for q0, q1, k0, k1, lo, hi in slices:
            seen = seen | ((q >= q0) & (q < q1) & (k >= k0) & (k < k1) & (k >= q + lo) & (k <= q + hi))
        return seen

    return sees


class Peer:
    """One of PyTorch's kernels, as a call for each sequence."""

    def __init__(self, case: Case, ours: Attention, kernel: Callable[..., Any]) -> None:
        def split(name: str) -> list[Any]:
            return [x.transpose(0, 1).contiguous()[None] for x in ours.tensors[name].split(case.lengths)]

        self.kernel = kernel
        self.inputs = list(zip(split("q"), split("k"), split("v"), strict=True))
        self.d_o = split("d_o")
        self.outputs: list[Any] = []
        self.gradients: list[Any] = []

    def forward(self, training: bool = True) -> None:
        self.outputs = [self.kernel(*(x.requires_grad_(training) for x in qkv)) for qkv in self.inputs]

    def backward(self) -> None:
        self.gradients = [torch.autograd.grad(*each) for each in zip(self.outputs, self.inputs, self.d_o, strict=True)]

    def check(self, ours: Attention) -> None:
        for name, parts in zip(
            ("o", "dq", "dk", "dv"), (self.outputs, *zip(*self.gradients, strict=True)), strict=False
        ):
            theirs = torch.cat([x.detach()[0].transpose(0, 1) for x in parts]).float()
            tolerance = 1e-4 if ours.tensors[name].dtype == torch.float32 else 6e-2
            if not (ours.tensors[name] - theirs).abs().max() <= tolerance * theirs.abs().max():
                raise SystemExit(f"{name} differs from PyTorch's")


def sdpa(case: Case, ours: Attention) -> Peer:
    settings: dict[str, Any] = {"is_causal": True}
    if case.mask != "causal":
        index = torch.arange(case.lengths[0])
        seen = rule_of(ours.slices(0))(0, 0, index[:, None], index[None])
        settings = {"attn_mask": torch.zeros(seen.shape, dtype=ours.tensors["q"].dtype).masked_fill_(~seen, -torch.inf)}
    attend = torch.nn.functional.scaled_dot_product_attention
    return Peer(case, ours, lambda q, k, v: attend(q, k, v, enable_gqa=True, **settings))


def flex_trains() -> bool:
    x = torch.ones(1, 1, 16, 16, requires_grad=True)
    try:
        torch.compile(flex_attention)(x, x, x).sum().backward()  # type: ignore[no-untyped-call]
    except (NotImplementedError, RuntimeError):
        return False
    return True


def flex_seconds(case: Case, ours: Attention) -> list[float]:
    """Forward, and backward if this PyTorch has it on a CPU. Compiling is not timed."""
    n, trains = case.lengths[0], flex_trains()
    torch.compiler.reset()  # after a failure it would run the slow, uncompiled form
    mask = create_block_mask(rule_of(ours.slices(0)), None, None, n, n, device="cpu")
    attend = torch.compile(flex_attention, dynamic=False, fullgraph=True)
    peer = Peer(case, ours, lambda q, k, v: attend(q, k, v, block_mask=mask, enable_gqa=True))
    steps = [peer.forward, peer.backward] if trains else [lambda: peer.forward(training=False)]
    with torch.set_grad_enabled(trains):
        rounds = [[timed(step) for step in steps] for _ in range(3)]
    peer.check(ours)
    return [min(each) for each in zip(*rounds, strict=True)]


def compare(case: Case, dtype: Any, with_flex: bool) -> list[object]:
    torch.manual_seed(0)
    tensors = [
        torch.randn(sum(case.lengths), heads, case.dim).to(dtype) for heads in (8, case.kv_heads, case.kv_heads, 8)
    ]
    ours = Attention(case.lengths, case.mask, *tensors)
    peer = sdpa(case, ours)
    best, peak, start = [float("inf")] * 4, 0.0, time.perf_counter()
    while time.perf_counter() - start < SECONDS_PER_CASE:
        peak = max(peak, peak_flops(dtype))
        for i, action in [*enumerate((ours.forward, ours.backward, peer.forward, peer.backward))]:
            best[i] = min(best[i], timed(action))
        best[:2] = min(best[0], timed(ours.forward)), min(best[1], timed(ours.backward))
    peer.check(ours)
    flex = flex_seconds(case, ours) if with_flex else []
    flops = [n * case.dim * 8 * ours.pairs() for n in (4, 10)]
    ours.close()
    rival = min(sum(best[2:]), sum(flex) if len(flex) == 2 else float("inf"))
    shares = [f"{flops[i] / best[i] / peak:.0%}" for i in (0, 1)]
    rate = f"{sum(flops) / sum(best[:2]) / 1e9:.0f}"
    return [case.name, *shares, rate, rival / sum(best[:2]), flex[0] / best[0] if flex else "-"]


def seconds_alone(*flags: object, copies: int = 1, key: str | None = None) -> float:
    command = [str(word) for word in (DCP, "run", *flags, "--no-check", "--json")]
    children = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(copies)]
    results = [json.loads(child.communicate()[0]) for child in children]
    return sum(result[key] if key else run_seconds(result) for result in results) / copies


def scaling() -> Iterator[list[object]]:
    for name, flags in {"bf16": [], "fp32": ["--dtype", "fp32"], "bf16, one KV head": ["--kv-heads", "1"]}.items():
        flags = ["--lengths", "8192", *flags]
        rounds = [
            (
                seconds_alone(*flags),
                seconds_alone(*flags, "--threads", 2),
                seconds_alone(*flags, copies=2),
                seconds_alone(*flags, copies=2, key="cpu_seconds"),
                seconds_alone(*flags, "--devices", 8, key="cpu_seconds"),
            )
            for _ in range(3)
        ]
        one, two, pair, cpu, shared = map(min, zip(*rounds, strict=True))
        yield [name, one / two, pair / 2 / two, shared / cpu]


def instruction_sets() -> Iterator[list[object]]:
    for isa, dtype in (
        ("avx512bf16", "bf16"),
        ("avx512", "fp32"),
        ("avx2", "fp32"),
        ("neon", "fp32"),
        ("portable", "fp32"),
    ):
        if (
            subprocess.run([DCP, "run", "--lengths", "1", "--isa", isa], capture_output=True, check=False).returncode
            == 0
        ):
            (r,) = records(DCP, "bench", "--lengths", 4096, "--isa", isa, "--dtype", dtype)
            shares = [f"{r[f'{name}_gflops'] / r['peak_gflops']:.0%}" for name in ("forward", "backward")]
            yield [isa, dtype, f"{r['peak_gflops']:.0f}", *shares]


def main() -> None:
    arguments = parser(__doc__)
    parts = ["fp32", "bf16", "scaling"]
    arguments.add_argument("--parts", nargs="+", default=parts, choices=parts)
    given = arguments.parse_args()
    torch.set_num_threads(1)
    cases = [Case(f"Causal, {n:,}", [n]) for n in (4096, 16384)]
    cases += [Case("Dimension 64", [4096], dim=64), Case("8 KV heads", [4096], kv_heads=8)]
    cases += [Case(f"{mask}, 16,384", [16384], mask) for mask in ("lambda", "causal_blockwise", "shared_question")]
    cases.append(Case("flexsp_wikipedia", pack(lengths(given.data, "flexsp_wikipedia"), 32768, 1)[0]))
    print(f"{output_of(DCP, '--version').strip()}, PyTorch {torch.__version__}, {cpu_name()}")
    header = ["Case", "Forward / peak", "Backward / peak", "GFLOP/s", "Speed-up on PyTorch", "Forward on flex"]
    for name, dtype in {"fp32": torch.float32, "bf16": torch.bfloat16}.items():
        if name in given.parts:
            table(name, header, (compare(c, dtype, c.mask != "causal" or c is cases[0]) for c in cases))
    if "scaling" in given.parts:
        header = ["Case", "2 threads / 1", "2 threads / 2 processes", "CPU time, 8 devices / 1"]
        table("One causal sequence of 8,192 tokens:", header, scaling())
        table(
            "Causal, 4,096 tokens:", ["Instructions", "Type", "Peak GFLOP/s", "Forward", "Backward"], instruction_sets()
        )


if __name__ == "__main__":
    main()
