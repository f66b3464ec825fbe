"""The planner at scale and against its rivals. Planning times are measured; the plans' times are modelled."""

import ctypes
import json
import random
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from common import DCP, Record, cpu_name, geometric_mean, lengths, pack, parser, records, table, write_batches
from dcp_attn import _native, masks
from dcp_attn.masks import flex as _flex
from harness import race

TOKENS = 131072
CLUSTERS = {"4 x 8": (4, 8, 50.0), "8 x 2": (8, 2, 12.5)}
BATCHES = 3
DATA_SETS = ("ldc_pretrain", "longalign_tail", "mooncake_conv", "flexsp_wikipedia")
STATIC = ("ring", "zigzag", "ulysses", "usp", "allgather")
RIVALS = (*STATIC, "hybrid", "packed", "document")


def block_diffusion(length: int, block: int) -> Record:
    """Noisy blocks, and then clean ones. A noisy block sees itself and the clean blocks before it."""
    half, boxes = length // 2, []
    for start in range(0, half, block):
        noisy, clean = [start, start + block], [half + start, half + start + block]
        boxes += [noisy + noisy, [*noisy, half, clean[0]], [*clean, half, clean[1]]]
    return {"length": length, "slices": [[*box, None, None] for box in boxes]}


def scale(folder: Path, sizes: list[int]) -> Iterator[list[object]]:
    draw = random.Random(0)
    cases: dict[str, tuple[list[int] | list[Record], int]] = {
        **{f"ldc_pretrain, {n * 32768:,} tokens": (pack(sizes, n * 32768, 1)[0], n) for n in (4, 13, 128)},
        "100,000 sequences of 16 to 200": ([draw.randint(16, 200) for _ in range(100000)], 8),
        **{f"One sequence of {n * 32768:,}": ([n * 32768], n) for n in (4, 32, 128)},
        "Block diffusion, 1,048,576 in blocks of 32": ([block_diffusion(1 << 20, 32)], 32),
    }
    megabytes = {}

    def plan(name: str, path: Path) -> float:
        command = ["time", "-f", "%M", DCP, "plan", str(path), "--json", "--devices-per-node", "8"]
        done = subprocess.run([*command, "--nodes", str(cases[name][1])], capture_output=True, text=True, check=True)
        megabytes[name] = int(done.stderr.split()[-1]) / 1000
        return float(1000 * json.loads(done.stdout)["plan_seconds"])

    paths = {name: write_batches(folder / f"{i}.jsonl", [case[0]]) for i, (name, case) in enumerate(cases.items())}
    for name, sample in race({name: partial(plan, name, paths[name]) for name in cases}, rounds=5).items():
        yield [name, 8 * cases[name][1], f"{sample:.1f}", f"{megabytes[name]:.0f}"]


def lower_bound(batch: list[int], nodes: int) -> float:
    """Of causal sequences on H100s, with 32 and 8 heads."""
    op = _native.sized(_native.Operator, {"heads": 32, "kv_heads": 8, "head_dim": 128, "dtype": 1})
    cluster, seconds = _native.sized(_native.Cluster, {"devices": 8 * nodes, "devices_per_node": 8}), ctypes.c_double()
    _native.call("dcp_cluster_preset", ctypes.byref(cluster), b"h100")
    setting = ctypes.byref(op), ctypes.byref(cluster), None
    _native.call("dcp_plan_estimate", masks.builders.batch_of(batch, "causal"), *setting, ctypes.byref(seconds))
    return seconds.value


def on_h100s(folder: Path, data: Path | None) -> Iterator[list[object]]:
    """Times are summed over the batches, and each batch takes the fastest of the strategies that a column names."""
    for nodes, name in ((nodes, name) for nodes in (1, 4) for name in DATA_SETS):
        batches = pack(lengths(data, name), TOKENS, 20)
        flags = ["--nodes", nodes, "--devices-per-node", 8, "--profile", "h100", "--heads", 32, "--kv-heads", 8]
        path = write_batches(folder / "batches.jsonl", batches)
        seconds: dict[int, dict[str, float]] = {}
        for plan in records(DCP, "plan", path, *flags, "--strategy", ",".join(["auto", *RIVALS])):
            seconds.setdefault(plan["batch"], {})[plan["strategy"]] = plan["predicted_seconds"]
        ours = sum(each["auto"] for each in seconds.values())
        columns = (STATIC, ["hybrid"], ["document"], ["packed"], RIVALS)
        gains = [sum(min(each[n] for n in names) for each in seconds.values()) / ours for names in columns]
        least = min(min(each[n] for n in RIVALS) / each["auto"] for each in seconds.values())
        yield [name, nodes, *gains, least, ours / sum(lower_bound(batch, nodes) for batch in batches)]


def flex() -> Iterator[list[object]]:
    def function_of(name: str, length: int) -> Callable[..., torch.Tensor]:
        documents = torch.arange(length) // 5000
        if name == "Causal window":
            return lambda b, h, q, k: (k <= q) & (q - k < 4096)
        return lambda b, h, q, k: (k <= q) & (documents[q] == documents[k])

    def convert(name: str, length: int, cached: bool) -> float:
        function = function_of(name, length)
        if not cached:
            _flex._cache.clear()
        start = time.perf_counter()
        masks.builders.batch_of([length], masks.from_flex(function))
        return 1000 * (time.perf_counter() - start)

    for name in ("Causal window", "Causal documents"):
        cases = ((32768, False), (1 << 20, False), (32768, True))
        yield [name, *(f"{race({0: partial(convert, name, *case)}, rounds=3)[0].median:.1f}" for case in cases)]


def tree(sizes: list[int], parents: list[int]) -> Record:
    """Each segment sees its ancestors, and itself causally."""
    starts = [sum(sizes[:i]) for i in range(len(sizes) + 1)]
    slices = []
    for i in range(len(sizes)):
        seen = i
        while seen >= 0:
            slices.append([starts[i], starts[i + 1], starts[seen], starts[seen + 1], None, 0])
            seen = parents[seen]
    return {"length": starts[-1], "slices": slices}


def questions(data: Path | None, draw: random.Random) -> Iterator[Record]:
    lines = (data / "shared_question_groups.txt").read_text().splitlines() if data else []
    while True:
        drawn = [draw.randint(5000, 10000), *(draw.randint(100, 700) for _ in range(4))]
        yield tree([int(word) for word in draw.choice(lines).split()] if lines else drawn, [-1, 0, 0, 0, 0])


def prefix_trees(draw: random.Random) -> Iterator[Record]:
    while True:
        count = draw.randint(5, 40)
        yield tree(
            [draw.randint(100, 3000) for _ in range(count)], [draw.randrange(i or 1) - (i == 0) for i in range(count)]
        )


def block_sparse(draw: random.Random) -> Iterator[Record]:
    while True:
        count, side = draw.randint(8, 64), 1024
        kept = [(q, k) for q in range(count) for k in range(q + 1) if q == k or draw.random() < 0.15]
        slices = [[q * side, (q + 1) * side, k * side, (k + 1) * side, None, 0] for q, k in kept]
        yield {"length": count * side, "slices": slices}


def fill(sequences: Iterator[Record]) -> list[Record]:
    batch: list[Record] = []
    while sum(s["length"] for s in batch) < TOKENS - 16384:
        batch.append(next(sequences))
    return batch


def irregular(folder: Path, data: Path | None) -> Iterator[list[object]]:
    draw = random.Random(1)
    kinds = {
        "Shared questions": questions(data, draw),
        "Prefix trees": prefix_trees(draw),
        "Block-sparse": block_sparse(draw),
    }
    for name, sequences in kinds.items():
        path = write_batches(folder / "batches.jsonl", [fill(sequences) for _ in range(BATCHES)])
        for cluster, (nodes, per_node, gbs) in CLUSTERS.items():
            flags = ["--nodes", nodes, "--devices-per-node", per_node, "--inter-node-gbs", gbs, "--effort", "high"]
            plans = records(DCP, "plan", path, *flags, "--strategy", "all")
            gains = []
            for ours in (p for p in plans if p["strategy"] == "auto"):
                even = [
                    p for p in plans if p["batch"] == ours["batch"] and p["token_imbalance"] <= ours["token_imbalance"]
                ]
                gains.append(min(p["predicted_seconds"] for p in even if p is not ours) / ours["predicted_seconds"])
            yield [name, cluster, geometric_mean(gains), min(gains)]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=("scale", "flex", "h100", "irregular"))
    given = arguments.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as name:
        folder, data, core = Path(name), given.data, f"on one core of {cpu_name()}"
        tables = {
            "scale": (
                f"Planning {core}, 8 devices to a node, measured:",
                ["Batch", "Devices", "ms", "MB"],
                scale(folder, lengths(data, "ldc_pretrain")),
            ),
            "flex": (f"masks.from_flex {core}, ms, measured:", ["Mask", "32,768", "1,048,576", "Cached"], flex()),
            "h100": (
                "The rivals' time over auto's on H100s, causal, modelled:",
                ["Lengths", "Nodes", "Static", "hybrid", "document", "packed", "Best", "Least", "auto / bound"],
                on_h100s(folder, data),
            ),
            "irregular": (
                "The best other strategy with even tokens over auto at high effort, modelled:",
                ["Masks", "Cluster", "Mean", "Least"],
                irregular(folder, data),
            ),
        }
        for key in given.only or tables:
            table(*tables[key])


if __name__ == "__main__":
    main()
