"""The CPU kernels beside PyTorch's, and how they scale over threads and devices. All figures are measured.

The peers get the same inputs in the same process, on one thread: one call per sequence, with native GQA, and with
heads outermost as they prefer. All take turns for the same number of rounds, after one that is not timed. Times are
CPU times, and a figure is the median of the rounds' ratios.
"""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from binding import Attention, peak_flops
from common import DCP, cpu_name, lengths, pack, parser, run_seconds, table
from harness import race, timing
from torch.nn.attention.flex_attention import create_block_mask, flex_attention

ROUNDS = 5
# Each library reads its own variable, when it is loaded.
ONLY_AVX2 = {"DCP_CPU_ISA": "avx2", "ATEN_CPU_CAPABILITY": "avx2"}
ONLY_AVX2 |= {"MKL_ENABLE_INSTRUCTIONS": "AVX2", "ONEDNN_MAX_CPU_ISA": "AVX2"}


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

    def both(self) -> None:
        self.forward()
        self.backward()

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


def flex(case: Case, ours: Attention) -> Peer:
    """It has no backward on CPUs."""
    n = case.lengths[0]
    torch.compiler.reset()  # after too many shapes it would run the slow, uncompiled form
    mask = create_block_mask(rule_of(ours.slices(0)), None, None, n, n, device="cpu")
    attend = torch.compile(flex_attention, dynamic=False, fullgraph=True)
    return Peer(case, ours, lambda q, k, v: attend(q, k, v, block_mask=mask, enable_gqa=True))


def compare(case: Case, dtype: Any, with_flex: bool) -> list[object]:
    torch.manual_seed(0)
    tensors = [
        torch.randn(sum(case.lengths), heads, case.dim).to(dtype) for heads in (8, case.kv_heads, case.kv_heads, 8)
    ]
    ours = Attention(case.lengths, case.mask, *tensors)
    peer, compiled = sdpa(case, ours), flex(case, ours) if with_flex else None
    actions: dict[str, Callable[[], None]] = {"forward": ours.forward, "backward": ours.backward, "sdpa": peer.both}
    if compiled:
        actions["flex"] = partial(compiled.forward, training=False)
    work = case.dim * 8 * ours.pairs()
    contenders = {name: timing(action, time.process_time) for name, action in actions.items()}
    s = race(contenders | {"at peak": lambda: work / peak_flops(dtype)}, ROUNDS)
    for each in filter(None, (peer, compiled)):
        each.check(ours)
    both = s["forward"] + s["backward"]
    shares = [f"{(s['at peak'] * flops / s[name]).median:.0%}" for name, flops in (("forward", 4), ("backward", 10))]
    rates = f"{s['at peak'] * 14 / both:.0%}", f"{14e-9 * work / both.median:.0f}"
    return [case.name, *shares, *rates, s["sdpa"] / both, f"{s['flex'] / s['forward']:.1f}" if compiled else ""]


def seconds_alone(*flags: object, copies: int = 1, key: str | None = None) -> float:
    command = [str(word) for word in (DCP, "run", *flags, "--no-check", "--json")]
    children = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(copies)]
    results = [json.loads(child.communicate()[0]) for child in children]
    return sum(result[key] if key else run_seconds(result) for result in results) / copies


def scaling(tokens: int) -> Iterator[list[object]]:
    for name, flags in {"fp32": ["--dtype", "fp32"], "bf16": [], "bf16, one KV head": ["--kv-heads", "1"]}.items():
        run = partial(seconds_alone, "--lengths", tokens, *flags)
        contenders = {"one": run, "threads": partial(run, "--threads", 2), "processes": partial(run, copies=2)}
        contenders["cpu"] = partial(run, copies=2, key="cpu_seconds")
        contenders["devices"] = partial(run, "--devices", 8, key="cpu_seconds")
        s = race(contenders, 3, warm_up=0)
        yield [name, s["one"] / s["threads"], s["processes"] * 0.5 / s["threads"], s["devices"] / s["cpu"]]


def main() -> None:
    arguments = parser(__doc__)
    parts = ["avx2", "fp32", "bf16", "scaling"]
    arguments.add_argument("--parts", nargs="+", default=parts, choices=parts)
    arguments.add_argument("--tokens", type=int, default=4096)
    arguments.add_argument("--cases", default="", metavar="REGEX", help="only those whose name matches")
    given = arguments.parse_args()
    if "avx2" in given.parts and torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        words = [sys.executable, *sys.argv, "--parts", "fp32", "--cases", given.cases or "^Causal"]
        subprocess.run(words, env=os.environ | ONLY_AVX2, check=True)
    torch.set_num_threads(1)
    n = given.tokens
    cases = [
        Case("Causal", [n]),
        Case("Causal, dimension 64", [n], dim=64),
        Case("Causal, 8 KV heads", [n], kv_heads=8),
    ]
    cases += [Case("Causal documents of 256", [256] * (n // 256))]
    cases += [Case("Causal, flexsp_wikipedia", pack(lengths(given.data, "flexsp_wikipedia"), 2 * n, 1)[0])]
    masks = f"lambda:window={n // 4}", f"causal_blockwise:block_tokens={n // 64}", "shared_question"
    cases += [Case(mask.partition(":")[0], [n], mask) for mask in masks]
    cases = [case for case in cases if re.search(given.cases, case.name)]
    header = ["Case", "Forward / peak", "Backward / peak", "Both", "GFLOP/s", "Speed-up on SDPA", "Forward on flex"]
    for name, dtype in {"fp32": torch.float32, "bf16": torch.bfloat16}.items():
        if name in given.parts:
            title = f"{name}, PyTorch {torch.__version__} on {torch.backends.cpu.get_cpu_capability()}, {cpu_name()}"
            table(title, header, (compare(case, dtype, with_flex=case.mask != "causal") for case in cases))
    if "scaling" in given.parts:
        header = ["Case", "2 threads / 1", "2 threads / 2 processes", "CPU time, 8 devices / 1"]
        table(f"One causal sequence of {n:,} tokens:", header, scaling(n))


if __name__ == "__main__":
    main()
