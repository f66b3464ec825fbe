"""`auto` against every other strategy, and the predictions against the clock. Measured over MPI; needs root.

Each rank is a node in a network namespace. Lengths and the masks' sizes are divided by --shrink. The link is throttled
so that the best static scheme has the ratio of transfer to compute that the cost model gives it on 4 nodes of 8 A100s.
Three things see separate inputs: calibration has the command's own lengths, the rivals' options are chosen on one
batch, and the figures come from the batches before that one.
"""

import itertools
import json
import os
import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from common import DCP, PAPER_MASKS, Record, cpu_name, lengths, pack, parser, records, table, write_batches
from harness import Sample, fastest
from namespaces import cluster
from testbed import CORES, Planned, Testbed

DATA_SETS = ("ldc_pretrain", "longalign_tail")
STATIC = ("ring", "zigzag", "ulysses", "usp", "allgather")
RIVALS = ("static", "hypergraph", "hybrid", "document", "packed")
FULL_TOKENS = 131072
FLOPS_PER_PAIR = 14 * 128
TUNING_ROUNDS = 2
# A batch of no data set, with a sequence of this length on each rank, runs in every round. If it takes its predicted
# time to within STEADY, the machine still has the speed that was calibrated.
CONTROL_TOKENS, STEADY = 1024, 0.05

Flags = tuple[object, ...]


def shrunk(batch: list[int], shrink: int) -> list[int]:
    return [max(length // shrink, 1) for length in batch]


def shrunk_mask(mask: str, shrink: int) -> str:
    masks = {
        "lambda": f"lambda:sink_tokens={64 // shrink},window={4096 // shrink}",
        "causal_blockwise": f"causal_blockwise:block_tokens={256 // shrink}",
    }
    return masks.get(mask, mask)


@dataclass
class Outcome:
    """Of one batch."""

    plans: dict[str, Planned]
    seconds: dict[str, Sample]
    lower_bound: float

    def ratio(self, first: str, second: str) -> float:
        return (self.seconds[first] / self.seconds[second]).median

    def over_best_rival(self, name: str, any_tokens: bool = False) -> float:
        """Uneven tokens slow all other layers, so unless `any_tokens`, a rival's must be as even as this plan's."""
        rivals = [x for x in RIVALS if any_tokens or self.plans[x].imbalance <= self.plans[name].imbalance + 1e-3]
        return max(self.ratio(name, rival) for rival in rivals)

    def prediction_error(self, name: str) -> float:
        return abs(float(self.plans[name].record["predicted_seconds"]) / self.seconds[name].median - 1)


def prediction_errors(outcomes: list[Outcome]) -> str:
    errors = [each.prediction_error(name) for each in outcomes for name in ("auto", *RIVALS)]
    return f"{statistics.median(errors):.0%}; {max(errors):.0%}" if errors else "none"


@dataclass
class Study:
    bed: Testbed
    shrink: int
    rounds: int
    outcomes: dict[str, list[Outcome]] = field(default_factory=dict)  # by row of the tables

    def options(self) -> dict[str, list[Flags]]:
        """The planner already chooses the mesh of `usp`, the threshold of `hybrid` and the chunks of `document`."""
        found: dict[str, list[Flags]] = {name: [("--strategy", name)] for name in RIVALS}
        found["static"] = [("--strategy", name) for name in STATIC]
        found["hypergraph"] = [
            ("--strategy", "hypergraph", "--block-size", tokens // self.shrink, "--inter-node-imbalance", imbalance)
            for tokens, imbalance in itertools.product((1024, 2048, 4096), (0.1, 0.4))
        ]
        return found

    def best_options(self, batch: list[int], mask: str) -> dict[str, Flags]:
        chosen = {}
        for name, options in self.options().items():
            plans = {str(i): self.bed.plan(batch, mask, flags) for i, flags in enumerate(options)}
            chosen[name] = options[int(fastest(self.bed.race(plans, TUNING_ROUNDS))) if len(plans) > 1 else 0]
        return chosen

    def measure(self, batch: list[int], mask: str, rivals: dict[str, Flags]) -> Outcome:
        plans = {name: self.bed.plan(batch, mask, flags) for name, flags in {"auto": (), **rivals}.items()}
        uneven = "--token-imbalance", max(plans[name].imbalance for name in RIVALS) - 1 + 1e-6
        plans |= {"auto, uneven": self.bed.plan(batch, mask, uneven), "auto again": plans["auto"]}
        plans["control"] = self.bed.plan([CONTROL_TOKENS] * self.bed.cluster.nodes, "causal", ("--strategy", "packed"))
        return Outcome(plans, self.bed.race(plans, self.rounds), self.bed.lower_bound(batch, mask, self.rounds))

    def speed_ups(self, sets: dict[str, list[list[int]]], masks: list[str]) -> Iterator[list[object]]:
        for mask, (name, batches) in itertools.product(masks, sets.items()):
            *scored, tuning = (shrunk(batch, self.shrink) for batch in batches)
            small, row = shrunk_mask(mask, self.shrink), f"{mask}, {name}"
            self.bed.run([self.bed.plan(tuning, small, ())])  # with the check against fp64: time only what is right
            rivals = self.best_options(tuning, small)
            self.bed.calibrate()  # again, since the machine's speed drifts over minutes
            self.outcomes[row] = found = [self.measure(batch, small, rivals) for batch in scored]
            gains = (Sample(tuple(each.ratio(rival, "auto") for each in found)) for rival in RIVALS)
            yield [row, rivals["static"][1], *gains]

    def worst_cases(self) -> Iterator[list[object]]:
        for row, found in [*self.outcomes.items(), ("All", list(itertools.chain(*self.outcomes.values())))]:
            steady = [each for each in found if each.prediction_error("control") <= STEADY]
            yield [
                row,
                max(each.over_best_rival("auto") for each in found),
                max(each.over_best_rival("auto", any_tokens=True) for each in found),
                max(each.over_best_rival("auto, uneven", any_tokens=True) for each in found),
                max(each.plans["packed"].imbalance for each in found),
                max(max(each.ratio("auto", "auto again"), each.ratio("auto again", "auto")) for each in found),
                statistics.median(each.seconds["auto"].median / each.lower_bound for each in found),
                prediction_errors(found),
                f"{prediction_errors(steady)} ({len(steady)} of {len(found)})",
            ]

    def compare(self, sets: dict[str, list[list[int]]], masks: list[str]) -> None:
        self.outcomes.clear()
        title = "Speed-up of auto over each rival: the median batch (the worst to the best)."
        table(title, ["Case", "Best static", *RIVALS], self.speed_ups(sets, masks))
        header = ["Case", "Over the best with even tokens", "Over the best of all", "With their uneven tokens"]
        header += ["packed's fullest rank", "Over itself", "Over the lower bound", "Prediction error: median; worst"]
        header += ["The same on a steady machine (batches)"]
        table("The time of auto in the worst batch:", header, self.worst_cases())

    def overlap(self) -> None:
        """Sets the link so that the transfers of one long sequence last as long as its compute."""
        batch, path = shrunk([FULL_TOKENS], self.shrink), self.bed.folder / "placement.json"
        compute = self.bed.lower_bound(batch, "causal", self.rounds)
        for again in (True, True, False):  # the plan changes with the link
            plan = self.bed.plan(batch, "causal", ("--placement", path))
            sent = busiest_bytes(json.loads(path.read_text()), self.bed.cluster.nodes)
            if again:
                rate = sent / compute
                self.bed.set_link(rate)
        ratio = self.bed.race({"auto": plan}, self.rounds)["auto"] * (1 / max(compute, sent / rate))
        print(f"\nOne sequence of {batch[0]:,}: compute {compute:.3f} s, transfer {sent / rate:.3f} s.", end=" ")
        print(f"A run takes {ratio} times the longer.")


def busiest_bytes(placement: Record, ranks: int) -> int:
    """The busiest direction of any link, summed over the passes."""
    return sum(
        max(sum(m[2] for m in messages if m[end] == rank) for end in (0, 1) for rank in range(ranks))
        for messages in placement["transfers"].values()
    )


def static_traffic(batches: Path, *cluster_flags: object) -> float:
    """The bytes per node and flop per device of the static schemes that the model finds best, summed over batches."""
    best: dict[int, Record] = {}
    for r in records(DCP, "plan", batches, *cluster_flags, "--strategy", "zigzag,usp"):
        best[r["batch"]] = min(best.get(r["batch"], r), r, key=lambda x: x["predicted_seconds"])
    per_node = sum(r["inter_node_bytes"] / r["nodes"] for r in best.values())
    return float(per_node / sum(r["pairs"] * FLOPS_PER_PAIR / r["devices"] for r in best.values()))


def model_rate(bed: Testbed, batches: list[list[int]], shrink: int) -> float:
    """The link's bytes per second that give the best static scheme its ratio of transfer to compute on A100s."""
    path, profile = bed.folder / "batches.jsonl", bed.set_link(None)
    ratio = static_traffic(write_batches(path, batches), "--nodes", 4, "--devices-per-node", 8) / 50e9 * 200e12
    flops = 1e12 * 14 / (4 / profile["forward_tflops"] + 10 / profile["backward_tflops"])
    shape = ("--nodes", bed.cluster.nodes, "--devices-per-node", 1, "--inter-node-gbs", 0.1)
    print(f"Transfer over compute of the best static scheme on the A100s: {ratio:.2f}")
    return float(
        static_traffic(write_batches(path, (shrunk(batch, shrink) for batch in batches)), *shape) * flops / ratio
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--ranks", type=int, default=2)
    arguments.add_argument("--batches", type=int, default=3, help="of each data set, and one more for the options")
    arguments.add_argument("--rounds", type=int, default=15)
    arguments.add_argument("--shrink", type=int, default=32, choices=[4, 8, 16, 32, 64])
    arguments.add_argument("--masks", nargs="*", default=PAPER_MASKS, choices=PAPER_MASKS)
    arguments.add_argument("--sets", nargs="+", default=DATA_SETS, choices=DATA_SETS)
    arguments.add_argument("--link", type=float, metavar="MB/s", help="in place of the A100s' ratio; 0 for no limit")
    arguments.add_argument("--overlap", action="store_true", help="also measure how well transfers hide")
    given = arguments.parse_args()
    if os.geteuid() != 0:
        raise SystemExit("cluster.py makes network namespaces, which needs root")
    sets = {name: pack(lengths(given.data, name), FULL_TOKENS, given.batches + 1) for name in given.sets}
    with cluster(given.ranks) as made, tempfile.TemporaryDirectory() as folder:
        study = Study(Testbed(made, Path(folder)), given.shrink, given.rounds)
        every = list(itertools.chain(*sets.values()))
        rate = model_rate(study.bed, every, given.shrink) if given.link is None else 1e6 * given.link
        print(
            f"{given.ranks} ranks on {CORES} cores, {cpu_name()}; link:", f"{rate / 1e6:.1f} MB/s" if rate else "free"
        )
        study.bed.set_link(rate)
        if given.masks:
            study.compare(sets, given.masks)
        if given.overlap:
            study.overlap()


if __name__ == "__main__":
    main()
