"""The time and memory of a training step under each setup. docs/estimate.md gives the formulas.

All setups take the same samples in a step. They differ in its passes, and in which GPU computes what.
"""

import heapq
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _native
from .._batch.steps import DoesNotFit, block_keys, block_tokens_for, plan_step
from ..masks.forest import Forest, Ints
from ..masks.prefixes import merge
from .cluster import Attention, Planned, kernel_tflops, part_of, strategies
from .model import Model
from .steps import Step

_STATE_BYTES = 16  # of a trained parameter: the weight, its gradient and Adam's two moments, in fp32
_OPTIMIZER_BYTES = 28  # that Adam reads and writes for each
_LOSS_ROWS, _LOSS_BYTES = 1024, 10  # a chunked loss holds so many rows of logits, in 16 bits and twice in fp32
_HOST_SECONDS = 1e-2  # for a call of the model, from bench/scale.py
_HOST_TOKEN_SECONDS = 1e-7  # and for each of its tokens
_PLANNED_PASSES = 6
_CLOSE_ENOUGH = 1.005  # no static scheme is planned for the chance of a smaller win
_GROUP_SCHEMES = ("zigzag", "ring", "ulysses", "usp", "allgather")
_NOT_STATIC = ("auto", "hypergraph", "packed")  # the last is plain FSDP


@dataclass(frozen=True)
class Job:
    model: Model
    cluster: _native.Cluster
    baseline: _native.Cluster  # the same, with the attention rate of the setups without DCP
    matmul_tflops: float
    memory_bytes: float
    value_bytes: int
    checkpointing: bool
    sharded: bool
    lora_rank: int  # 0 if all weights are trained
    reference: bool

    @property
    def trained_parameters(self) -> int:
        return self.lora_rank * self.model.lora_parameters or self.model.parameters

    @property
    def frozen_parameters(self) -> int:
        """Under LoRA, they are also the reference model."""
        return self.model.parameters * bool(self.lora_rank or self.reference)

    def memory(self, tokens: float, scratch_bytes: float = 0) -> float:
        """Of a GPU that computes so many tokens in a pass."""
        model, head = self.model, self.model.hidden * self.model.vocabulary
        # A layer keeps the inputs and outputs of two norms, and about one and a third of its matrices' other side.
        layer = 6 * model.hidden + 4 / 3 * model.active_parameters / model.hidden / model.depth
        activations = tokens * (model.depth * (model.hidden if self.checkpointing else layer) + 2 * layer)
        state = _STATE_BYTES * self.trained_parameters + self.value_bytes * self.frozen_parameters
        if self.sharded:  # two layers and the output layer are whole at a time, with their gradients
            whole = (2 * (model.parameters - head) / model.depth + head) * (1 if self.lora_rank else 2)
            state = state / self.cluster.devices + self.value_bytes * whole
        logits = min(tokens, _LOSS_ROWS) * model.vocabulary * _LOSS_BYTES
        return float(state + self.value_bytes * activations + logits + scratch_bytes)


class Cost(NamedTuple):
    """Seconds of the mean step."""

    matmul: float  # all but attention, as if the tokens were spread evenly
    attention: float  # likewise, and without its messages
    waiting: float  # for the slowest GPU and for attention's messages, and the work on padding
    weights: float  # messages of weights and gradients that compute does not hide, and the optimizer
    host: float = 0  # DCP's own work
    generation: float = 0


class Setup(NamedTuple):
    name: str
    scheme: str
    cost: Cost
    memory: float  # of the fullest GPU in the fullest pass
    fits: bool
    passes: float  # in the mean step
    tokens_computed: float  # likewise
    kernel_tflops: float

    @property
    def seconds(self) -> float:
        return sum(self.cost)

    @property
    def rank(self) -> tuple[bool, float]:
        """The better setup has the lower."""
        return not self.fits, self.seconds


class _Pass(NamedTuple):
    """One run of the layers, on the slowest of the groups of GPUs that attend together."""

    rows: Forest | Ints
    devices: int  # of the group
    weight: float  # its share of the mean step
    matmul: float  # one GPU's seconds
    attention: float  # likewise, from its pairs alone
    fullest: float  # the most tokens of any GPU
    tokens: int  # of all GPUs
    turns: int = 1  # it stands for so many smaller passes


def _forest_of(rows: Forest | Ints) -> Forest:
    return rows if isinstance(rows, Forest) else Forest(rows.tolist(), [-1] * len(rows))


def _balance(costs: NDArray[np.float64], groups: int) -> Ints:
    """A group for each row: the dearest goes first, to the group with the least so far."""
    owners, loads = np.zeros(len(costs), np.int64), [(0.0, group) for group in range(groups)]
    order = np.argsort(-costs, kind="stable")
    for index, cost in zip(order.tolist(), costs[order].tolist(), strict=True):
        owners[index] = loads[0][1]
        heapq.heapreplace(loads, (loads[0][0] + cost, loads[0][1]))
    return owners


class Pricer:
    def __init__(self, job: Job, steps: Sequence[Step]) -> None:
        """`steps` stand for all."""
        self.job, self._steps, self._devices = job, steps, int(job.cluster.devices)
        self._count, model, rate = sum(step.weight for step in steps), job.model, 1e12 * job.matmul_tflops
        forwards, backwards = 1 + job.reference, 1 if job.lora_rank else 2
        self._attention = Attention(model.layers, forwards + job.checkpointing)
        # The library checks the rates and the heads here, before anything divides by them.
        self._attention.plan(Forest([1], [-1]), part_of(job.cluster, 1), "auto")
        adapters = (3 + job.checkpointing) * job.lora_rank * model.lora_parameters
        self._token_seconds = (
            2 * ((forwards + job.checkpointing + backwards) * model.active_parameters + adapters) / rate
        )
        # For log-probabilities, the logits are computed again in backward.
        forwards += steps[0].rows.kind in ("pairs", "completions")
        self._target_seconds = 2 * (forwards + backwards) * model.hidden * model.vocabulary / rate

    def _link_seconds(self, node_bytes: float, device_bytes: float) -> float:
        cluster = self.job.cluster
        between = node_bytes / cluster.inter_node_gbs if self._devices > cluster.devices_per_node else 0
        inside = device_bytes / cluster.intra_node_gbs if cluster.devices_per_node > 1 else 0
        return float(max(between, inside) / 1e9 * (1 - 1 / self._devices))

    def _weights_seconds(self, passes: float, seconds: float) -> float:
        """FSDP gathers the weights twice and scatters the gradients in each pass. DDP sums them once in a step."""
        job = self.job
        moved = job.value_bytes * ((2 + job.reference) * job.model.parameters + job.trained_parameters) * passes
        moved, beside = (moved, seconds) if job.sharded else (8 * job.trained_parameters, seconds / passes)
        links, shards = self._link_seconds(moved, moved), self._devices if job.sharded else 1
        optimizer = _OPTIMIZER_BYTES * job.trained_parameters / shards / (1e9 * job.cluster.memory_gbs)
        return float(links - (1 - job.cluster.overlap_share) * min(links, beside) + optimizer)

    def _setup(self, name: str, scheme: str, passes: list[_Pass], by_formula: bool = False) -> Setup:
        """A few passes are planned, from the least attention to the most, and the others' times lie between theirs."""
        job, rates = self.job, self.job.cluster if name == "dcp" else self.job.baseline
        weight, matmul, even, fullest, tokens, turns = np.array([each[2:] for each in passes], np.float64).T
        few = np.argsort(even)[np.unique(np.linspace(0, len(passes) - 1, _PLANNED_PASSES).round().astype(int))]
        size = max(each.devices for each in passes)

        def plan(one: _Pass) -> Planned:
            return self._attention.plan(_forest_of(one.rows), part_of(rates, one.devices), scheme, by_formula)

        with ThreadPoolExecutor(min(len(os.sched_getaffinity(0)), 8)) as pool:  # the library lets go of the GIL
            attention, imbalance, scratch = np.array(list(pool.map(plan, (passes[i] for i in few)))).T
        more = attention - even[few] + matmul[few] * (imbalance - 1)
        seconds = float(weight @ (matmul + even + np.interp(even, even[few], more)))
        memory = job.memory(fullest.max() * imbalance.max(), (scratch / turns[few]).max() if size > 1 else 0)
        parts = (float(weight @ matmul), float(weight @ even)) if name == "dcp" else self._even_parts(rates)
        count = float(weight @ turns)
        cost = Cost(*parts, max(seconds - sum(parts), 0), self._weights_seconds(count, seconds))
        scheme = "whole rows" if size == 1 else f"{scheme} in groups of {size}" if scheme in _GROUP_SCHEMES else scheme
        return Setup(
            name, scheme, cost, memory, memory <= job.memory_bytes, count, weight @ tokens, kernel_tflops(rates)
        )

    def _matmul_seconds(self, step: Step, lengths: Ints) -> NDArray[np.float64]:
        """The output layer computes only the tokens that the loss scores."""
        scored: Ints = step.rows.lengths - step.rows.unscored
        return np.asarray(lengths * self._token_seconds + scored * self._target_seconds)

    def _even_parts(self, rates: _native.Cluster) -> tuple[float, float]:
        matmul = sum(step.weight * self._matmul_seconds(step, step.rows.lengths).sum() for step in self._steps)
        attention = sum(
            step.weight * self._attention.even_seconds(step.rows.lengths, rates).sum() for step in self._steps
        )
        return float(matmul / self._count / self._devices), float(attention / self._count / self._devices)

    def _micro_batches(self, size: int, pads: bool, max_tokens: int | None, balances: bool = False) -> Iterator[_Pass]:
        """The trainer's own, with whole rows for each group of `size` GPUs. Past `max_tokens`, its rows take turns."""
        for step in self._steps:
            lengths = step.padded if pads else step.rows.lengths
            matmul, even = self._matmul_seconds(step, lengths), self._attention.even_seconds(lengths, self.job.baseline)
            for own in (np.flatnonzero(step.batches == batch) for batch in np.unique(step.batches)):
                if step.devices is None or balances:
                    owners = _balance((matmul + even)[own], self._devices // size)
                else:
                    owners = step.devices[own] // size
                slowest = own[owners == np.bincount(owners, matmul[own] + even[own]).argmax()]
                fullest = np.bincount(owners, lengths[own]).max() / size
                room = min(fullest, max(max_tokens or fullest, lengths[own].max() / size))
                seconds = matmul[slowest].sum() / size, even[slowest].sum() / size
                sizes = room, lengths[own].sum(), int(np.ceil(fullest / room))
                yield _Pass(lengths[slowest], size, step.weight / self._count, *seconds, *sizes)

    def fsdp(self) -> Setup:
        return self._setup("fsdp", "auto", list(self._micro_batches(1, True, None)))

    def static(self, max_tokens: int | None) -> Setup:
        """The schemes are planned in the order of their formulas, until no formula leaves room to win."""
        devices, rough, found = self._devices, [], []
        sizes = [n for n in range(2, devices + 1) if n & (n - 1) == 0 or n % self.job.cluster.devices_per_node == 0]
        for size in (n for n in sizes if devices % n == 0 and not self.job.model.whole_documents):
            passes = list(self._micro_batches(size, False, max_tokens))
            for scheme in (each for each in strategies() if each not in _NOT_STATIC):
                with suppress(ValueError):
                    if scheme in _GROUP_SCHEMES:
                        rough.append((self._setup("static", scheme, passes, True), scheme, passes))
                    elif size == devices:
                        found.append(self._setup("static", scheme, passes))
        for setup, scheme, passes in sorted(rough, key=lambda each: each[0].rank):
            if any(each.rank <= (not setup.fits, setup.seconds * _CLOSE_ENOUGH) for each in found):
                break
            with suppress(ValueError):  # a plan past the library's limits leaves the formula standing
                setup = self._setup("static", scheme, passes)
            found.append(setup)
        found = found or [self._setup("static", "auto", list(self._micro_batches(1, False, max_tokens)))]
        return min(found, key=lambda each: each.rank)

    def _in_pool(self, step: Step, own: Ints, size: int) -> _Pass:
        rows = step.rows.take(own)
        forest = _forest_of(rows.lengths) if (tokens := rows.joined()) is None else merge(tokens, rows.lengths).forest
        first, computed = np.array(forest.depths), forest.starts[-1]
        before, through = (self._attention.even_seconds(x, self.job.cluster) for x in (first, first + forest.sizes))
        matmul = computed * self._token_seconds + (rows.lengths - rows.unscored).sum() * self._target_seconds
        seconds = matmul / size, (through - before).sum() / size
        return _Pass(forest, size, step.weight / self._count, *seconds, -(-computed // size), computed)

    def _planned_passes(self, step: Step, batch_size: int, max_tokens: int) -> Iterator[_Pass]:
        rows, cluster, tokens = step.rows, self.job.cluster, step.rows.joined()
        batch_size *= (rows.samples[-1] + 1) % (self._devices * max(batch_size, 1)) == 0  # or the step is not full
        block = block_tokens_for(int(rows.lengths.sum()), len(np.unique(step.batches)))
        keys = None if tokens is None else block_keys(tokens, rows.lengths, block)
        groups = rows.samples if batch_size else None
        shape = {"ranks": self._devices, "ranks_per_node": cluster.devices_per_node, "batch_size": int(batch_size)}
        shape |= {"block_tokens": block, "pair_cost": self.job.model.pair_cost}
        try:
            plan = plan_step(keys, rows.lengths, groups, max_tokens=max_tokens, **shape)
        except DoesNotFit as error:
            raise ValueError(f"--max-tokens {max_tokens} is too small: {error}") from None
        passes, pools = (x if groups is None else x[groups] for x in (plan.passes, plan.ranks // plan.pool_ranks))
        for inside in (passes == number for number in np.unique(passes)):
            owns = (np.flatnonzero(inside & (pools == pool)) for pool in np.unique(pools[inside]))
            each = [self._in_pool(step, own, plan.pool_ranks) for own in owns]
            slowest = max(each, key=lambda one: one.matmul + one.attention)
            yield slowest._replace(fullest=max(one.fullest for one in each), tokens=sum(one.tokens for one in each))

    def dcp(self, batch_size: int, max_tokens: int | None) -> Setup:
        job, devices = self.job, self._devices
        if job.model.whole_documents:
            setup = self._setup("dcp", "auto", list(self._micro_batches(1, False, max_tokens, balances=True)))
        else:
            each_step = (self._planned_passes(x, batch_size, max_tokens or x.max_tokens) for x in self._steps)
            setup = self._setup("dcp", "auto", [each for passes in each_step for each in passes])
        given = sum(step.weight * step.rows.lengths.sum() for step in self._steps) / self._count
        # Hidden states return to the ranks whose samples they are, and their gradients come back.
        moved = 2 * given / devices * job.model.hidden * job.value_bytes
        calls = max(setup.passes, sum(step.weight * len(np.unique(step.batches)) for step in self._steps) / self._count)
        host = (1 + job.reference) * (calls * _HOST_SECONDS + given / devices * _HOST_TOKEN_SECONDS)
        waiting = setup.cost.waiting + self._link_seconds(moved * job.cluster.devices_per_node, moved)
        return setup._replace(cost=setup.cost._replace(waiting=waiting, host=float(host)))
