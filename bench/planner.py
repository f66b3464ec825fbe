"""The planner at scale, and on irregular masks. Planning times are measured; the plans' times are modelled."""

import json
import os
import random
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import DCP, Record, cpu_name, geometric_mean, lengths, pack, parser, records, table, write_batches

TOKENS = 131072
CLUSTERS = {"4 x 8": (4, 8, 50.0), "8 x 2": (8, 2, 12.5)}
BATCHES = 3


def plan_alone(path: Path, nodes: int) -> tuple[float, float]:
    """Seconds, the least of three, and the process's peak megabytes."""
    seconds, megabytes = [], 0.0
    for _ in range(3):
        command = [DCP, "plan", str(path), "--json", "--nodes", str(nodes), "--devices-per-node", "8"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            assert child.stdout
            seconds.append(json.load(child.stdout)["plan_seconds"])
            megabytes = os.wait4(child.pid, 0)[2].ru_maxrss / 1000
    return min(seconds), megabytes


def scale(folder: Path, sizes: list[int]) -> Iterator[list[object]]:
    draw = random.Random(0)
    cases = [(f"ldc_pretrain, {n * 32768:,} tokens", pack(sizes, n * 32768, 1)[0], n) for n in (4, 13, 128)]
    cases.append(("100,000 sequences of 16 to 200", [draw.randint(16, 200) for _ in range(100000)], 8))
    cases += [(f"One sequence of {n * 32768:,}", [n * 32768], n) for n in (4, 32)]
    for name, batch, nodes in cases:
        seconds, megabytes = plan_alone(write_batches(folder / "batch.jsonl", [batch]), nodes)
        yield [name, 8 * nodes, f"{1000 * seconds:.0f}", f"{megabytes:.0f}"]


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
    data = parser(__doc__).parse_args().data
    with tempfile.TemporaryDirectory() as folder:
        title = f"Planning on one core of {cpu_name()}, causal, 8 devices to a node, measured:"
        table(title, ["Batch", "Devices", "ms", "MB"], scale(Path(folder), lengths(data, "ldc_pretrain")))
        title = "The best other strategy with even tokens over auto at high effort, modelled:"
        table(title, ["Masks", "Cluster", "Mean", "Least"], irregular(Path(folder), data))


if __name__ == "__main__":
    main()
