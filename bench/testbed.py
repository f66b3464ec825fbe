"""Runs the command's plans over MPI, on CPU ranks with a throttled link between them."""

import json
import os
import statistics
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from common import DCP, Record, output_of, records, run_seconds, write_batches
from harness import Sample, samples_of, turns
from namespaces import Cluster

CALIBRATIONS = 3
CORES = len(os.sched_getaffinity(0))


@dataclass
class Planned:
    record: Record  # from `dcp plan`
    saved: bytes

    @property
    def imbalance(self) -> float:
        """The fullest rank's tokens over the mean."""
        return float(self.record["token_imbalance"])


@dataclass
class Testbed:
    cluster: Cluster
    folder: Path

    @property
    def profile(self) -> Path:
        return self.folder / "profile.json"

    def set_link(self, bytes_per_second: float | None) -> Record:
        self.cluster.limit(bytes_per_second)
        return self.calibrate()

    def calibrate(self) -> Record:
        """It sees none of the batches, and each rate is a median."""
        found = [json.loads(output_of(*self.cluster.mpirun(DCP, "calibrate"))) for _ in range(CALIBRATIONS)]
        profile = {key: statistics.median_low(each[key] for each in found) for key in found[0]}
        self.profile.write_text(json.dumps(profile))
        return profile

    def _batch(self, lengths: list[int], mask: str) -> list[object]:
        return [write_batches(self.folder / "batch.jsonl", [lengths]), "--mask", mask]

    def plan(self, lengths: list[int], mask: str, flags: Sequence[object]) -> Planned:
        path, shape = self.folder / "plan.dcp", ("--nodes", self.cluster.nodes, "--devices-per-node", 1)
        words = *self._batch(lengths, mask), *shape, "--profile", self.profile, "--save", path, *flags
        return Planned(records(DCP, "plan", *words)[0], path.read_bytes())

    def run(self, plans: Sequence[Planned], *flags: object) -> list[Record]:
        path = self.folder / "plans.dcp"
        path.write_bytes(b"".join(plan.saved for plan in plans))
        return records(*self.cluster.mpirun(DCP, "run", "--load", path, *flags))

    def race(self, plans: Mapping[str, Planned], rounds: int) -> dict[str, Sample]:
        """All in one job. The command touches a plan's memory before it starts the clock, so only the job's first
        run is cold, and that one does not count."""
        order = turns(plans, rounds)
        _, *runs = self.run([plans[name] for name in (order[0], *order)], "--no-check")
        return samples_of(zip(order, map(run_seconds, runs), strict=True))

    def lower_bound(self, lengths: list[int], mask: str, rounds: int) -> float:
        """The time if the job's cores shared the batch perfectly, from runs of the whole on each of them at once."""
        words = [str(x) for x in (DCP, "run", *self._batch(lengths, mask), "--repeat", rounds, "--no-check", "--json")]
        copies = [subprocess.Popen(words, stdout=subprocess.PIPE) for _ in range(min(CORES, self.cluster.nodes))]
        return 1 / sum(1 / run_seconds(json.loads(copy.communicate()[0])) for copy in copies)
