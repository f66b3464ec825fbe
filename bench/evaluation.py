"""The paper's evaluation, modelled: its micro-benchmarks, ablations and end-to-end runs, and then 1,024 devices.

Static schemes are taken at their closed form, which mostly errs in their favour. Only planning times are measured.
"""

import itertools
import os
import statistics
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from common import DCP, PAPER_MASKS, Record, lengths, parser, records, table
from figures import BLACK, BLUE, GREEN, GREY, ORANGE, doubling, figure

DATA_SETS = {"ldc_pretrain": "LDC", "longalign_tail": "LongAlign"}  # and the paper's set that each stands in for
SCALES = [0.5, 1, 2, 4]
# In the second, four tensor-parallel groups share each node's link.
CLUSTERS = {"4 x 8": (4, 8, 50.0), "8 x 2": (8, 2, 12.5)}
STATIC = "ring,zigzag,usp"
PEAK = 200e12
PAIR_SECONDS = 128 * (4 / PEAK + 10 / 170e12)  # both passes, at the rates of the p4de preset
SLOW_BATCHES = 4  # for hypergraph, and wherever a static plan must be built

# The 8B model on one tensor-parallel group of four A100s. Per token: 6 flops per weight at the rate of attention, and
# four all-reduces of a hidden state per layer. Per step: bf16 gradients round a ring of 8 nodes, with no overlap.
LAYERS, WEIGHTS = 32, 32 * (4096 * (2 * 4096 + 2 * 1024) + 3 * 4096 * 14336) + 4096 * 50304
TOKEN_SECONDS = 6 * WEIGHTS / (4 * PEAK) + LAYERS * 4 * 8192 * 1.5 / 300e9
GRADIENT_SECONDS = 2 * WEIGHTS / 4 * 2 * 7 / 8 / 12.5e9


@dataclass
class Study:
    folder: Path
    batches: int

    def plans(self, data: str, cluster: str, strategy: str, *flags: object, batches: int = 0) -> list[Record]:
        nodes, per_node, gbs = CLUSTERS[cluster]
        shape = ("--nodes", nodes, "--devices-per-node", per_node, "--inter-node-gbs", gbs)
        count = min(batches or self.batches, self.batches)
        return records(DCP, "plan", self.folder / data, *shape, "--batches", count, "--strategy", strategy, *flags)


def mean(plans: list[Record], key: str = "predicted_seconds", strategy: str | None = None) -> float:
    return statistics.fmean(p[key] for p in plans if strategy in (None, p["strategy"]))


def best_static(plans: list[Record]) -> float:
    return min(mean(plans, strategy=name) for name in STATIC.split(","))


def authors_gains(path: Path | None) -> dict[tuple[str, str, float], float]:
    """Of DCP over the best other library, from the two tables of the authors' times."""
    gains = {}
    for line in path.read_text().splitlines() if path else []:
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if cells[0] not in DATA_SETS.values():
            continue
        times = [sum(map(float, cell.split("/"))) for cell in cells[2:]]
        sparse = zip(("causal_blockwise", "lambda", "shared_question"), times[::2], times[1::2], strict=False)
        for mask, theirs, ours in [("causal", min(times[:4]), times[4])] if len(times) == 5 else sparse:
            gains[cells[0], mask, float(cells[1])] = theirs / ours
    return gains


def micro_benchmarks(study: Study, authors: dict[tuple[str, str, float], float]) -> None:
    def gains(case: tuple[str, str, float]) -> list[float]:
        data, mask, scale = case
        flags = ("--mask", mask, "--length-scale", scale, "--estimate")
        found = [study.plans(data, cluster, f"auto,{STATIC}", *flags) for cluster in CLUSTERS]
        theirs = study.plans(data, "4 x 8", f"hypergraph,{STATIC}", *flags, batches=SLOW_BATCHES)
        return [
            *(best_static(p) / mean(p, strategy="auto") for p in found),
            best_static(theirs) / mean(theirs, strategy="hypergraph"),
        ]

    cases = list(itertools.product(DATA_SETS, PAPER_MASKS, SCALES))
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        found = dict(zip(cases, pool.map(gains, cases), strict=True))
    names = ("auto, 4 x 8", "auto, 8 x 2", "hypergraph, 4 x 8", "authors, 4 x 8")
    rows = []
    with figure(
        "speed-ups", "Attention's speed-up over the best static scheme", 2, 4, sharex=True, sharey=True
    ) as axes:
        for each, (data, mask) in zip(axes.flat, itertools.product(DATA_SETS, PAPER_MASKS), strict=True):
            series = [[found[data, mask, scale][i] for scale in SCALES] for i in range(3)]
            series += [[authors[DATA_SETS[data], mask, scale] for scale in SCALES]] if authors else []
            for values, name, colour in zip(series, names, (BLUE, GREEN, ORANGE, BLACK), strict=False):
                measured = colour == BLACK
                each.plot(
                    SCALES,
                    values,
                    "s--" if measured else "o-",
                    color=colour,
                    ms=4,
                    label=f"{name}: {'measured on GPUs' if measured else 'modelled'}",
                )
            each.axhline(1, color=GREY, lw=0.8)
            each.set(title=f"{mask}\n{data}", yscale="log", xlabel="length scale" if data != "ldc_pretrain" else "")
            doubling(each, SCALES)
            each.set_yticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
            rows.append([mask, data, *(f"{min(values):.2f} to {max(values):.2f}" for values in series)])
    table("Speed-up over the best static scheme, least and most over the scales:", ["Mask", "Lengths", *names], rows)


def closed_form_gap(study: Study) -> None:
    def ratios(data: str, cluster: str, scale: float) -> list[object]:
        built, estimated = (
            study.plans(data, cluster, f"auto,{STATIC}", "--length-scale", scale, *flags, batches=SLOW_BATCHES)
            for flags in ((), ("--estimate",))
        )
        best = best_static(built)
        return [f"{data} x {scale}", cluster, best / best_static(estimated), best / mean(built, strategy="auto")]

    cases = ("ldc_pretrain", 1), ("longalign_tail", 4)
    rows = [ratios(data, cluster, scale) for data, scale in cases for cluster in CLUSTERS]
    header = ["Lengths", "Cluster", "Over its closed form", "Over auto"]
    table("The simulated time of the best static scheme, causal:", header, rows)


def ablations(study: Study) -> None:
    blocks: list[float] = [512, 1024, 2048, 4096]
    tolerances, windows = [0.05, 0.1, 0.2, 0.4, 0.8], [512, 2048, 4096, 8192, 16384, 131072]

    def run(data: str, strategy: str, *flags: object) -> list[Record]:
        return study.plans(data, "8 x 2", strategy, *flags, batches=SLOW_BATCHES)

    def gigabytes(plans: list[Record]) -> float:
        return mean(plans, "inter_node_bytes") / 1e9

    with figure(
        "ablations", "The paper's ablations at 8 x 2: traffic is modelled, planning time measured", 2, 4
    ) as axes:
        for (by_block, by_time, by_sparsity, by_tolerance), data in zip(axes, DATA_SETS, strict=True):
            ours, static = run(data, "auto"), gigabytes(run(data, "usp"))
            for mask, colour in (("causal", ORANGE), ("lambda", GREEN)):
                found = [run(data, "hypergraph", "--mask", mask, "--block-size", size) for size in blocks]
                label = f"hypergraph, {mask}"
                by_block.plot(blocks, [gigabytes(p) for p in found], "o-", color=colour, ms=4, label=label)
                by_time.plot(blocks, [1e3 * mean(p, "plan_seconds") for p in found], "o-", color=colour, ms=4)
            for strategy, colour in (("hypergraph", GREEN), ("auto", BLUE)):
                found = [run(data, strategy, "--mask", f"lambda:window={size}") for size in windows]
                shares = [mean(p, "pairs") / mean(ours, "pairs") for p in found]
                by_sparsity.plot(shares, [gigabytes(p) for p in found], "o-", color=colour, ms=4)
            found = [run(data, "hypergraph", "--inter-node-imbalance", each) for each in tolerances]
            by_tolerance.plot(tolerances, [gigabytes(p) for p in found], "o-", color=ORANGE, ms=4)
            by_time.axhline(1e3 * mean(ours, "plan_seconds"), color=BLUE)
            by_time.set(xlabel="block size", ylabel="ms to plan", yscale="log", title=data)
            for each, label in (
                (by_block, "block size"),
                (by_sparsity, "work, over causal"),
                (by_tolerance, "tolerance between nodes"),
            ):
                each.axhline(static, color=GREY, label="usp")
                each.set(xlabel=label, ylabel="GB between nodes", ylim=(0, 1.08 * static), title=data)
            for each in (by_block, by_tolerance):
                each.axhline(gigabytes(ours), color=BLUE, label="auto (causal, but for the third column)")
            for each in (by_block, by_time):
                doubling(each, blocks)


def step_parts(plans: list[Record]) -> list[float]:
    """The other layers, the gradients, attention's compute, and what its transfers and imbalance add."""
    compute = mean(plans, "pairs") * PAIR_SECONDS / 16
    return [
        mean(plans, "tokens") / 16 * TOKEN_SECONDS,
        GRADIENT_SECONDS,
        LAYERS * compute,
        LAYERS * (mean(plans) - compute),
    ]


def end_to_end(study: Study) -> None:
    caps = [16384, 32768, 65536, 131072]

    def steps(case: tuple[str, str, int]) -> list[list[float]]:
        plans = study.plans(case[0], "8 x 2", "auto,usp", "--mask", case[1], "--max-length", case[2], "--estimate")
        return [step_parts([p for p in plans if p["strategy"] == name]) for name in ("usp", "auto")]

    cases = list(itertools.product(DATA_SETS, PAPER_MASKS, caps))
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        found = dict(zip(cases, pool.map(steps, cases), strict=True))
    rows = [
        [mask, data, *(sum(found[data, mask, cap][0]) / sum(found[data, mask, cap][1]) for cap in caps)]
        for mask in PAPER_MASKS
        for data in DATA_SETS
    ]
    table(
        "A whole step's speed-up over usp, by the longest length:",
        ["Mask", "Lengths", *(f"{cap:,}" for cap in caps)],
        rows,
    )
    parts = {
        "other layers": GREY,
        "gradient exchange": BLACK,
        "attention's compute": BLUE,
        "attention's waiting": ORANGE,
    }
    with figure(
        "steps",
        "A step of the 8B model at TP 4 by CP 16, modelled, with lengths up to 131,072",
        1,
        2,
        3,
        sharex=True,
        sharey=True,
    ) as axes:
        for each, data in zip(axes.flat, DATA_SETS, strict=True):
            names = [f"{mask}, {name}" for mask in PAPER_MASKS for name in ("usp", "auto")][::-1]
            bars = [bar for mask in PAPER_MASKS for bar in found[data, mask, caps[-1]]][::-1]
            for i, (label, colour) in enumerate(parts.items()):
                each.barh(
                    names, [bar[i] for bar in bars], left=[sum(bar[:i]) for bar in bars], color=colour, label=label
                )
            each.set(title=data, xlabel="seconds")


def many_devices(study: Study) -> Iterator[list[object]]:
    """The static scheme runs in groups of 4 nodes, each on a batch of its own, and a step waits for the slowest."""
    groups = Study(study.folder, 5 * 32).plans("ldc_pretrain", "4 x 8", "usp", "--estimate")
    for nodes in (4, 16, 64, 128):
        flags = ["--nodes", nodes, "--devices-per-node", 8, "--batch-tokens", nodes * 32768, "--max-length", 131072]
        flags += ["--batches", 5, "--strategy", "auto"]
        ours = records(DCP, "plan", study.folder / "ldc_pretrain", *flags)
        steps = [groups[first : first + nodes // 4] for first in range(0, len(groups), nodes // 4)][: len(ours)]
        even = mean(ours, "pairs") * PAIR_SECONDS / (8 * nodes)
        yield [
            f"{8 * nodes:,}",
            1e3 * mean(ours),
            mean(ours) / even,
            1e3 * statistics.fmean(max(p["predicted_seconds"] for p in step) for step in steps),
            f"{max(p['scratch_bytes'] for p in ours) / 1e6:.0f}",
        ]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--batches", type=int, default=20)
    arguments.add_argument("--authors", type=Path, help="the authors' GPU timings, as Markdown tables")
    given = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        study = Study(Path(folder), given.batches)
        for name in DATA_SETS:
            (study.folder / name).write_text("".join(f"{length}\n" for length in lengths(given.data, name)))
        micro_benchmarks(study, authors_gains(given.authors))
        closed_form_gap(study)
        ablations(study)
        end_to_end(study)
        header = ["Devices", "auto, ms", "auto / even compute", "usp in groups of 32, ms", "auto's scratch, MB"]
        table("Causal ldc_pretrain, with 4,096 tokens for each device:", header, many_devices(study))


if __name__ == "__main__":
    main()
