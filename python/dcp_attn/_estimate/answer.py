"""The estimate over the whole data set, as numbers and in words."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._forest import Ints
from .cluster import kernel_tflops
from .setups import Cost, Job, Pricer
from .steps import Step

# A smaller gain is within the error of the model.
WORTHWHILE = 1.05
TITLES = {"dcp": "DCP", "fsdp": "plain FSDP", "static": "the best static scheme"}


@dataclass(frozen=True)
class Setup:
    name: str
    scheme: str
    cost: Cost  # the mean step's times, and the largest step's memory
    tokens_per_second: float
    kernel_tflops: float
    fits: bool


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

    @property
    def setups(self) -> tuple[Setup, ...]:
        return self.dcp, self.fsdp, self.static

    @property
    def rival(self) -> Setup:
        """What one would use without DCP."""
        return min(self.fsdp, self.static, key=lambda setup: (not setup.fits, setup.cost.seconds))

    @property
    def gain(self) -> float:
        return self.dcp.tokens_per_second / self.rival.tokens_per_second

    @property
    def helps(self) -> bool:
        return self.dcp.fits and (self.gain >= WORTHWHILE or not self.rival.fits)

    def verdict(self) -> str:
        over_fsdp = f"{self.dcp.tokens_per_second / self.fsdp.tokens_per_second:.2f} times as fast as plain FSDP"
        over_static = f"{self.dcp.tokens_per_second / self.static.tokens_per_second:.2f} times as fast as"
        both = f"{over_fsdp}, and {over_static} the best static scheme"
        if not self.dcp.fits:
            return (
                f"DCP would not help as it is: a step needs {self.dcp.cost.memory / 1e9:.0f} GB on a GPU that has "
                f"{self.job.memory_bytes / 1e9:g}. Use more GPUs or smaller steps. If it did fit, it would be {both}."
            )
        if not self.rival.fits:
            return f"Only DCP fits in memory. Memory aside, it would be {both}."
        if not self.helps:
            return f"DCP would not help here: it would be {self.gain:.2f} times as fast as {TITLES[self.rival.name]}."
        return f"DCP would be {both}."

    def facts(self) -> Iterator[str]:
        """What was estimated."""
        model, cluster = self.job.model, self.job.cluster
        yield (
            f"Model: {model.parameters / 1e9:.3g} billion parameters in {model.layers} layers, with {model.heads} "
            f"query and {model.kv_heads} KV heads of {model.head_dim}."
        )
        yield (
            f"Data: {len(self.lengths):,} sequences with {self.lengths.sum():,} tokens. The median has "
            f"{np.median(self.lengths):,.0f} tokens, and the longest {self.lengths.max():,}."
        )
        yield (
            f"Steps: {self.steps:,} of about {self.step_tokens:,.0f} tokens, on {cluster.devices} GPUs with "
            f"{cluster.devices_per_node} in a node. {self.planned_steps} of them were planned, and stand for all."
        )
        if self.shared_share is None:
            yield "Shared prefixes were not looked for. That needs tokens or text, at their real lengths."
        else:
            saved = self.shared_share * self.step_tokens
            yield f"Shared prefixes save {saved:,.0f} tokens in a step, which is {self.shared_share:.1%} of them."

    def assumptions(self) -> Iterator[str]:
        job = self.job
        yield "These figures are modelled. The model has been checked on CPUs, and never against a GPU."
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
            f"All weights are trained with Adam in {job.dtype}, {'with' if job.checkpointing else 'without'} "
            "activation checkpointing, and with a loss that never holds all logits."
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


def estimate(pricer: Pricer, lengths: Ints, steps: Iterable[Step], counts_prefixes: bool) -> Answer:
    job = pricer.job
    costs: dict[tuple[str, str], list[Cost]] = defaultdict(list)
    weights, given, computed = [], [], []
    for step in steps:
        weights.append(step.weight)
        given.append(step.lengths.sum())
        computed.append(step.forest.starts[-1])
        costs["dcp", "auto"].append(pricer.dcp(step))
        costs["fsdp", "whole sequences"].append(pricer.fsdp(step))
        for scheme, cost in pricer.static(step):
            costs["static", scheme].append(cost)
    tokens = float(np.average(given, weights=weights))

    def setup_of(name: str, scheme: str, each: list[Cost]) -> Setup:
        cost = Cost(*np.average(each, 0, weights).tolist())._replace(memory=max(one.memory for one in each))
        rate = kernel_tflops(job.cluster if name == "dcp" else job.baseline)
        return Setup(name, scheme, cost, tokens / cost.seconds, rate, cost.memory <= job.memory_bytes)

    setups = [setup_of(*key, each) for key, each in costs.items() if len(each) == len(weights)]
    static = min(setups[2:], key=lambda setup: (not setup.fits, setup.cost.seconds))
    share = 1 - float(np.average(computed, weights=weights)) / tokens if counts_prefixes else None
    return Answer(job, lengths, sum(weights), len(weights), tokens, share, setups[0], setups[1], static)
