"""Every strategy, measured over MPI on a scale model of the paper's testbed.

Each rank is a node in a network namespace. Lengths and mask parameters are divided by --shrink. The link rate
is then set so that the best static scheme has the ratio of transfer to compute that the cost model gives it on
4 nodes of 8 A100s. Needs root.
"""

import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from common import (
    DCP,
    PAPER_MASKS,
    Record,
    cpu_name,
    geometric_mean,
    lengths,
    output_of,
    pack,
    parser,
    records,
    run_seconds,
    table,
    write_batches,
)
from namespaces import Cluster, cluster

STATIC = ("ring", "zigzag", "ulysses", "usp")
OTHERS = ("hypergraph", "hybrid", "allgather")
DATA_SETS = ("ldc_pretrain", "longalign_tail")
FULL_TOKENS = 131072
FLOPS_PER_PAIR = 14 * 128
SWEEP = (None, 3.0, 1.0, 1 / 3, 0.1)  # times the scale model's rate
RETRIES, MOST_RETRIES = 2, 5
CALIBRATIONS = 5
CORES = len(os.sched_getaffinity(0))

Results = dict[str, Record]  # of one batch, by strategy


def shrunk_mask(mask: str, shrink: int) -> str:
    masks = {
        "lambda": f"lambda:sink_tokens={64 // shrink},window={4096 // shrink}",
        "causal_blockwise": f"causal_blockwise:block_tokens={256 // shrink}",
    }
    return masks.get(mask, mask)


@dataclass
class Testbed:
    cluster: Cluster
    folder: Path
    shrink: int

    def set_rate(self, rate: float | None) -> Record:
        """Limits the links and calibrates."""
        self.cluster.limit(rate)
        output_of(*self.cluster.mpirun(DCP, "calibrate", "--output", self.folder / "profile.json"))
        profile: Record = json.loads((self.folder / "profile.json").read_text())
        return profile

    def inputs(self, batches: list[list[int]], mask: str) -> list[object]:
        small = [[max(length // self.shrink, 1) for length in batch] for batch in batches]
        return [write_batches(self.folder / "batches.jsonl", small), "--mask", shrunk_mask(mask, self.shrink)]

    def run(self, batches: list[list[int]], mask: str, *flags: object, strategy: str = "all") -> list[Results]:
        command = [DCP, "run", *self.inputs(batches, mask), "--profile", self.folder / "profile.json", *flags]
        command += ["--strategy", strategy, "--block-size", 2048 // self.shrink]
        results: list[Results] = [{} for _ in batches]
        for record in records(*self.cluster.mpirun(*command)):
            results[record["batch"]][record["strategy"]] = record
        return results

    def limits(self, batches: list[list[int]], mask: str) -> list[float]:
        """Each batch's time if the job's cores shared it perfectly, from a run of the whole on each of them at once."""
        cores = min(CORES, self.cluster.nodes)
        command = [str(word) for word in (DCP, "run", *self.inputs(batches, mask), "--no-check", "--json")]
        copies = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(cores)]
        times = [[run_seconds(json.loads(line)) for line in c.communicate()[0].splitlines()] for c in copies]
        return [1 / sum(1 / seconds for seconds in each) for each in zip(*times, strict=True)]


def static_traffic(inputs: list[object], *cluster_flags: object) -> float:
    """The bytes per node and flop per device of the statics that the model finds best, summed over batches."""
    best: dict[int, Record] = {}
    for r in records(DCP, "plan", *inputs, *cluster_flags, "--strategy", "zigzag,usp"):
        best[r["batch"]] = min(best.get(r["batch"], r), r, key=lambda x: x["predicted_seconds"])
    per_node = sum(r["inter_node_bytes"] / r["nodes"] for r in best.values())
    return float(per_node / sum(r["pairs"] * FLOPS_PER_PAIR / r["devices"] for r in best.values()))


def model_rate(bed: Testbed, batches: list[list[int]]) -> float:
    """From the fastest of several calibrations: a slow one would slow the link, and so flatter auto."""
    full = write_batches(bed.folder / "full.jsonl", batches)
    ratio = static_traffic([full], "--nodes", 4, "--devices-per-node", 8) / 50e9 * 200e12
    profiles = [bed.set_rate(None) for _ in range(CALIBRATIONS)]
    flops = max(1e12 * 14 / (4 / p["forward_tflops"] + 10 / p["backward_tflops"]) for p in profiles)
    shape = ("--nodes", bed.cluster.nodes, "--devices-per-node", 1, "--inter-node-gbs", 0.1)
    rate = static_traffic(bed.inputs(batches, "causal"), *shape) * flops / ratio
    print(f"Transfer over compute of the best static scheme: {ratio:.2f}. Link rate: {rate / 1e6:.1f} MB/s.")
    return float(rate)


def over_best_rival(results: Results) -> float:
    """Against the strategies whose tokens are as even as auto's."""
    most = results["auto"]["token_imbalance"] + 1e-6
    rivals = [r for name, r in results.items() if name != "auto" and r["token_imbalance"] <= most]
    return run_seconds(results["auto"]) / min(map(run_seconds, rivals))


def prediction_error(record: Record) -> float:
    return float(abs(record["predicted_seconds"] / run_seconds(record) - 1))


def keep_faster(results: Results, again: Results) -> None:
    results.update({name: min(results[name], record, key=run_seconds) for name, record in again.items()})


def in_doubt(bed: Testbed, results: Results) -> set[str]:
    """Runs that took much longer than predicted; and auto with its rivals, if one of them beat it."""
    slow = {n for n, r in results.items() if run_seconds(r) > 1.2 * r["predicted_seconds"]}
    close = {n for n, r in results.items() if run_seconds(r) <= run_seconds(results["auto"])}
    return (slow if bed.cluster.nodes <= CORES else set()) | (close if over_best_rival(results) > 1.03 else set())


def measure(bed: Testbed, batches: list[list[int]], mask: str) -> tuple[list[Results], list[float]]:
    """The results and the limits. Noise only ever slows a run, so the fastest stands. auto and the limit take turns,
    and what is in doubt gets more tries."""
    results, limits = bed.run(batches, mask, "--no-check"), bed.limits(batches, mask)
    for retry in range(MOST_RETRIES):
        wanted = [in_doubt(bed, each) | ({"auto"} if retry < RETRIES else set()) for each in results]
        for names in {frozenset(names) for names in wanted if names}:
            chosen = [i for i, each in enumerate(wanted) if each == names]
            # A short run would otherwise measure mostly the start of its process.
            repeat = 3 if max(run_seconds(results[i][name]) for i in chosen for name in names) < 0.1 else 1
            again = bed.run(
                [batches[i] for i in chosen], mask, "--no-check", "--repeat", repeat, strategy=",".join(sorted(names))
            )
            for i, each in zip(chosen, again, strict=True):
                keep_faster(results[i], each)
        if retry < RETRIES:
            limits = list(map(min, limits, bed.limits(batches, mask)))
    return results, limits


def at_model_rate(bed: Testbed, sets: dict[str, list[list[int]]], seen: list[Results]) -> Iterator[list[object]]:
    for mask in PAPER_MASKS:
        for name, batches in sets.items():
            results, limits = measure(bed, batches, mask)
            seen += results
            best = [min(run_seconds(each[s]) for s in STATIC if s in each) for each in results]
            gains = [
                geometric_mean(b / run_seconds(each[s]) for b, each in zip(best, results, strict=True))
                for s in ("auto", *OTHERS)
            ]
            over = geometric_mean(run_seconds(each["auto"]) / t for each, t in zip(results, limits, strict=True))
            static = geometric_mean(b / t for b, t in zip(best, limits, strict=True))
            yield [mask, name, static, over, *gains, max(map(over_best_rival, results))]


def sweep(bed: Testbed, rate: float, shapes: list[list[int]], seen: list[Results]) -> Iterator[list[object]]:
    for factor in SWEEP:
        bed.set_rate(factor and factor * rate)
        by_mask = [measure(bed, shapes, mask)[0] for mask in PAPER_MASKS]
        seen += [each for results in by_mask for each in results]
        cells = [" / ".join(f"{over_best_rival(each):.2f}" for each in results) for results in by_mask]
        yield [f"{factor * rate / 1e6:.1f} MB/s" if factor else "unlimited", *cells]


def busiest_bytes(bed: Testbed) -> int:
    """Of the plan that was run last: the busiest direction of any link, summed over the passes."""
    total = 0
    for messages in json.loads((bed.folder / "placement.json").read_text())["transfers"].values():
        total += max(sum(m[2] for m in messages if m[end] == d) for end in (0, 1) for d in range(bed.cluster.nodes))
    return total


def balanced_sequence(bed: Testbed, tokens: int) -> None:
    """Sets the rate at which auto's transfers for one long sequence last as long as its compute."""
    batch = [[tokens]]
    flags = ("--no-check", "--placement", bed.folder / "placement.json")
    compute = statistics.median(bed.limits(3 * batch, "causal"))
    for _ in range(2):  # the plan changes with the rate
        bed.run(batch, "causal", *flags, strategy="auto")
        rate = busiest_bytes(bed) / compute
        bed.set_rate(rate)
    # The machine's speed drifts, so each run has a limit of its own from just before.
    tries = [(bed.limits(batch, "causal")[0], bed.run(batch, "causal", *flags, strategy="auto")) for _ in range(5)]
    transfer = busiest_bytes(bed) / rate
    pairs = [(compute, run_seconds(results[0]["auto"])) for compute, results in tries]
    compute, seconds = sorted(pairs, key=lambda pair: pair[1] / max(pair[0], transfer))[len(pairs) // 2]
    print(f"\nOne sequence of {tokens // bed.shrink:,}: compute {compute:.3f} s, transfer {transfer:.3f} s,", end=" ")
    print(f"run {seconds:.3f} s, which is {seconds / max(compute, transfer):.2f} times the longer.")


def study(bed: Testbed, sets: dict[str, list[list[int]]], parts: list[str]) -> None:
    ranks = bed.cluster.nodes
    print(f"\n## {ranks} ranks on {CORES} cores{' (oversubscribed)' if ranks > CORES else ''}, {cpu_name()}\n")
    rate = model_rate(bed, [batch for batches in sets.values() for batch in batches])
    bed.set_rate(rate)
    shapes = [sets[DATA_SETS[0]][0], [FULL_TOKENS]]
    bed.run(shapes[:1], "lambda")  # with the check: time only what is right
    seen: list[Results] = []
    if "model" in parts:
        header = ["Mask", "Lengths", "Static / limit", "auto / limit", "auto", *OTHERS, "Worst auto / rival"]
        table("Speed-up over the best static scheme, measured:", header, at_model_rate(bed, sets, seen))
    if "sweep" in parts:
        title = "auto's time over the best rival's, measured (a packed batch / one long sequence):"
        table(title, ["Link", *PAPER_MASKS], sweep(bed, rate, shapes, seen))
    if "balanced" in parts:
        balanced_sequence(bed, FULL_TOKENS)
    errors = sorted(prediction_error(record) for results in seen for record in results.values())
    if errors:
        print(f"\nError of {len(errors)} predictions: median {statistics.median(errors):.1%},", end=" ")
        print(f"99th percentile {errors[len(errors) * 99 // 100]:.1%}, worst {errors[-1]:.1%}.", flush=True)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--ranks", type=int, nargs="+", default=[2, 4])
    arguments.add_argument("--batches", type=int, default=10)
    arguments.add_argument("--shrink", type=int, default=16, choices=[4, 8, 16, 32])
    parts = ["model", "sweep", "balanced"]
    arguments.add_argument("--parts", nargs="+", default=parts, choices=parts)
    given = arguments.parse_args()
    if os.geteuid() != 0:
        raise SystemExit("cluster.py makes network namespaces, which needs root")
    sets = {name: pack(lengths(given.data, name), FULL_TOKENS, given.batches) for name in DATA_SETS}
    for ranks in given.ranks:
        with cluster(ranks) as made, tempfile.TemporaryDirectory() as folder:
            study(Testbed(made, Path(folder), given.shrink), sets, given.parts)


if __name__ == "__main__":
    main()
