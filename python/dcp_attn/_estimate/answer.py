"""The estimate over the whole data set, as numbers and in words."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from ..masks.forest import Ints
from .cluster import kernel_tflops
from .setups import Candidate, Cost, Job, Pricer
from .steps import Step

# A smaller gain is within the error of the model.
WORTHWHILE = 1.05
_CLOSE_ENOUGH = 1.005  # no static scheme is planned for the chance of a smaller win
Result = TypeVar("Result")
TITLES = {"dcp": "DCP", "fsdp": "plain FSDP", "static": "the best static scheme"}


@dataclass(frozen=True)
class Setup:
    name: str
    scheme: str
    cost: Cost  # the mean step's times, and the largest step's memory
    tokens_per_second: float
    kernel_tflops: float
    fits: bool

    @property
    def rank(self) -> tuple[bool, float]:
        """The better setup has the lower."""
        return not self.fits, self.cost.seconds


@dataclass(frozen=True)
class Answer:
    job: Job
    lengths: Ints
    steps: int
    planned_steps: int
    step_tokens: float
    shared_share: float | None  # of the tokens, that shared prefixes save; None if they were not looked for
    dcp: Setup
    fsdp: Setup
    static: Setup
    source: str = ""  # the fields and files that were read
    warnings: tuple[str, ...] = ()

    @property
    def setups(self) -> tuple[Setup, ...]:
        return self.dcp, self.fsdp, self.static

    @property
    def rival(self) -> Setup:
        """What one would use without DCP."""
        return min(self.fsdp, self.static, key=lambda setup: setup.rank)

    @property
    def gain(self) -> float:
        return self.dcp.tokens_per_second / self.rival.tokens_per_second

    @property
    def helps(self) -> bool:
        return self.dcp.fits and (self.gain >= WORTHWHILE or not self.rival.fits)

    def verdict(self) -> str:
        over_fsdp, over_static = (self.dcp.tokens_per_second / each.tokens_per_second for each in self.setups[1:])
        both = f"{over_fsdp:.2f} times as fast as plain FSDP, and {over_static:.2f} times as fast as {TITLES['static']}"
        if not self.dcp.fits:
            return (
                f"DCP would not help as it is: a step needs {self.dcp.cost.memory / 1e9:.0f} GB on a GPU that has "
                f"{self.job.memory_bytes / 1e9:g}. Use more GPUs or smaller steps. If it did fit, it would be {both}."
            )
        if not self.rival.fits:
            return f"Only DCP fits in memory. Memory aside, it would be {both}."
        if self.helps:
            return f"DCP would be {both}."
        if self.fsdp.fits and over_fsdp < WORTHWHILE:
            return f"DCP would not help here: it would be {both}."
        memory = "" if self.fsdp.fits else ", which would run out of memory"
        return (
            f"DCP would be {over_fsdp:.2f} times as fast as plain FSDP{memory}. It would not help if you already use "
            f"{TITLES['static']} ({self.static.scheme}): it would be {over_static:.2f} times as fast as that."
        )

    def facts(self) -> Iterator[str]:
        """What was estimated."""
        model, cluster = self.job.model, self.job.cluster
        yield (
            f"Model: {model.parameters / 1e9:.3g} billion parameters in {model.layers} layers, with {model.heads} "
            f"query and {model.kv_heads} KV heads of {model.head_dim}."
        )
        yield (
            f"Data: {len(self.lengths):,} sequences with {self.lengths.sum():,} tokens, from {self.source}. "
            f"The median has {np.median(self.lengths):,.0f} tokens, and the longest {self.lengths.max():,}."
        )
        planned = "all" if self.planned_steps == self.steps else f"a sample of {self.planned_steps}"
        yield (
            f"Steps: {self.steps:,} of about {self.step_tokens:,.0f} tokens, on {cluster.devices} GPUs with "
            f"{cluster.devices_per_node} in a node. Steps simulated: {planned}."
        )
        if self.shared_share is None:
            yield (
                "Shared prefixes are not counted: the data has only lengths, or --no-shared-prefixes or --length-scale "
                "was given."
            )
        else:
            saved = self.shared_share * self.step_tokens
            yield f"Shared prefixes save {saved:,.0f} tokens in a step, which is {self.shared_share:.1%} of them."

    def assumptions(self) -> Iterator[str]:
        job = self.job
        yield "These figures are predictions. They have been compared with training on CPUs, but never on a GPU."
        yield (
            f"Attention's kernel runs at {self.dcp.kernel_tflops:.3g} TFLOP/s with DCP (--device-tflops) and "
            f"{self.fsdp.kernel_tflops:.3g} without (--baseline-tflops), and the rest of the model at "
            f"{job.matmul_tflops:.3g} (--matmul-tflops)."
        )
        if job.samples_per_device is None:
            yield "Plain FSDP has no padding, and its sequences are balanced by work, which is its best case."
        else:
            padding = "padded to the longest" if job.padded else "without padding"
            yield f"Under plain FSDP each GPU takes {job.samples_per_device} samples in order, {padding}."
        yield (
            "A static scheme is context parallelism by a fixed rule, such as ring attention or Ulysses. The one shown "
            "is the fastest that fits in memory, at its best group size and without padding."
        )
        yield (
            f"All weights are trained with Adam, computing in {job.dtype}, "
            f"{'with' if job.checkpointing else 'without'} activation checkpointing, and with a loss that never holds "
            "all logits."
        )

    def as_json(self, setup: Setup) -> dict[str, Any]:
        saved = (self.shared_share or 0) * self.step_tokens if setup is self.dcp else 0
        return {
            "setup": setup.name,
            "scheme": setup.scheme,
            "tokens_per_second": setup.tokens_per_second,
            "memory_bytes": round(setup.cost.memory),
            "fits": setup.fits,
            "kernel_tflops": setup.kernel_tflops,
            "matmul_tflops": self.job.matmul_tflops,
            "step_seconds": setup.cost.seconds,
            "step_tokens": self.step_tokens,
            "shared_tokens": saved,
            "parameters": self.job.model.parameters,
            "sequences": len(self.lengths),
            "tokens": int(self.lengths.sum()),
        } | ({"gain": self.gain, "helps": self.helps, "verdict": self.verdict()} if setup is self.dcp else {})


def _on_threads(work: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """The library lets go of the GIL while it plans."""
    with ThreadPoolExecutor(min(len(os.sched_getaffinity(0)), 8)) as pool:
        return list(tqdm(pool.map(work, items), "planning", len(items), leave=False, unit=" steps", disable=None))


def estimate(pricer: Pricer, lengths: Ints, steps: list[Step], plain: list[Step], counts_prefixes: bool) -> Answer:
    """`steps` stand for all under DCP and the static schemes, and `plain` under plain FSDP."""
    job, dcp = pricer.job, []
    static: dict[str, list[Candidate]] = defaultdict(list)
    for cost, candidates in _on_threads(lambda step: (pricer.dcp(step), list(pricer.static(step))), steps):
        dcp.append(cost)
        for candidate in candidates:
            static[candidate.scheme].append(candidate)
    count = sum(step.weight for step in steps)
    tokens = sum(step.weight * int(step.lengths.sum()) for step in steps) / count

    def setup_of(name: str, scheme: str, steps: list[Step], costs: list[Cost]) -> Setup:
        weights = np.array([step.weight for step in steps])
        mean = Cost(*(weights @ costs * tokens / (weights @ [step.lengths.sum() for step in steps])).tolist())
        cost = mean._replace(memory=max(cost.memory for cost in costs))
        rate = kernel_tflops(job.cluster if name == "dcp" else job.baseline)
        return Setup(name, scheme, cost, tokens / cost.seconds, rate, cost.memory <= job.memory_bytes)

    # The schemes are planned in the order of their formulas, until no formula leaves room to win.
    everywhere = {scheme: each for scheme, each in static.items() if len(each) == len(steps)}
    rough = [setup_of("static", scheme, steps, [one.cost for one in each]) for scheme, each in everywhere.items()]
    best = None
    for setup in sorted(rough, key=lambda setup: setup.rank):
        if best and best.rank <= (not setup.fits, setup.cost.seconds * _CLOSE_ENOUGH):
            break
        with suppress(ValueError):  # a plan past the library's limits leaves the formula standing
            costs = _on_threads(lambda one: one.plan() if one.plan else one.cost, static[setup.scheme])
            setup = setup_of("static", setup.scheme, steps, costs)
        best = setup if not best or setup.rank < best.rank else best
    assert best is not None
    fsdp = setup_of("fsdp", "whole sequences", plain, [pricer.fsdp(step) for step in plain])
    share = 1 - sum(step.weight * step.computed_tokens for step in steps) / count / tokens if counts_prefixes else None
    return Answer(job, lengths, count, len(steps), tokens, share, setup_of("dcp", "auto", steps, dcp), fsdp, best)
