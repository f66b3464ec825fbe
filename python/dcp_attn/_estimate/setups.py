"""The time and memory of a training step under each setup. docs/estimate.md gives the formulas.

All setups shard the weights with FSDP, and take the same samples in a step. They differ in which GPU computes what.
"""

import heapq
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _native
from ..masks.forest import Ints
from .cluster import Attention, strategies
from .model import Model
from .steps import Step

_STATE_BYTES = 16  # of a parameter in mixed precision: the weight, its gradient and Adam's two moments, in fp32
_OPTIMIZER_BYTES = 28  # that Adam reads and writes for each
_LOSS_ROWS, _LOSS_BYTES = 1024, 10  # a chunked loss holds so many rows of logits, in 16 bits and twice in fp32
_GROUP_SCHEMES = ("zigzag", "ring", "ulysses", "usp", "allgather")
_NOT_STATIC = ("auto", "hypergraph", "packed")  # the last is plain FSDP


@dataclass(frozen=True)
class Job:
    model: Model
    cluster: _native.Cluster
    baseline: _native.Cluster  # the same, with the attention rate of the setups without DCP
    matmul_tflops: float
    memory_bytes: float
    dtype: str
    checkpointing: bool
    samples_per_device: int | None  # if None, sequences are packed
    padded: bool

    @property
    def value_bytes(self) -> int:
        return 4 if self.dtype == "fp32" else 2

    def memory(self, tokens: float, scratch_bytes: float = 0) -> float:
        """Of a GPU that holds so many tokens."""
        model = self.model
        kept = model.hidden if self.checkpointing else model.layer_activations
        activations = tokens * (model.layers * kept + 2 * model.layer_activations)  # one layer's, and their gradients
        gathered = 2 * model.parameters / model.layers
        logits = min(tokens, _LOSS_ROWS) * model.vocabulary * _LOSS_BYTES
        state = _STATE_BYTES * model.parameters / self.cluster.devices
        return float(state + self.value_bytes * (activations + gathered) + logits + scratch_bytes)


class Cost(NamedTuple):
    """Of one step: seconds on the slowest GPU, and the bytes of the fullest."""

    matmul: float  # all but attention, as if the tokens were spread evenly
    attention: float  # likewise, and without its messages
    waiting: float  # for the slowest GPU and for attention's messages, and the work on padding
    weights: float  # FSDP's messages that compute does not hide, and the optimizer
    memory: float

    @property
    def seconds(self) -> float:
        return self.matmul + self.attention + self.waiting + self.weights


class Candidate(NamedTuple):
    """A static scheme on one step. If `cost` is only a formula's, which is too low, `plan` finds the real one."""

    scheme: str
    cost: Cost
    plan: Callable[[], Cost] | None


def _part_of(cluster: _native.Cluster, devices: int) -> _native.Cluster:
    part = _native.Cluster.from_buffer_copy(cluster)
    part.devices, part.devices_per_node = devices, min(devices, cluster.devices_per_node)
    return part


def _balance(costs: NDArray[np.float64], groups: int) -> Ints:
    """A group for each sequence: the dearest goes first, to the group with the least so far."""
    owners, loads = np.zeros(len(costs), np.int64), [(0.0, group) for group in range(groups)]
    order = np.argsort(-costs, kind="stable")
    for index, cost in zip(order.tolist(), costs[order].tolist(), strict=True):
        owners[index] = loads[0][1]
        heapq.heapreplace(loads, (loads[0][0] + cost, loads[0][1]))
    return owners


class Pricer:
    def __init__(self, job: Job) -> None:
        self.job, self._devices = job, int(job.cluster.devices)
        self._attention = Attention(job.model, job.dtype, job.checkpointing)
        # The library checks the rates and the heads here, before anything divides by them.
        self._attention.plan(self._attention.of_lengths(np.ones(1, np.int64)), _part_of(job.cluster, 1), "auto")
        model, flops = job.model, 1e12 * job.matmul_tflops
        self._layer_seconds = (8 if job.checkpointing else 6) * model.active_parameters / flops  # of one token
        self._head_seconds = 6 * model.hidden * model.vocabulary / flops

    def _link_seconds(self, node_bytes: float, device_bytes: float) -> float:
        cluster = self.job.cluster
        between = node_bytes / cluster.inter_node_gbs if self._devices > cluster.devices_per_node else 0
        inside = device_bytes / cluster.intra_node_gbs if cluster.devices_per_node > 1 else 0
        return float(max(between, inside) / 1e9)

    def _cost(self, seconds: float, matmul: float, attention: float, memory: float) -> Cost:
        """Adds FSDP, which gathers the weights twice and scatters the gradients, around a ring."""
        job = self.job
        moved = 3 * job.value_bytes * job.model.parameters * (1 - 1 / self._devices)
        links = self._link_seconds(moved, moved)
        exposed = links - (1 - job.cluster.overlap_share) * min(links, seconds)
        optimizer = _OPTIMIZER_BYTES * job.model.parameters / self._devices / (1e9 * job.cluster.memory_gbs)
        attention = min(attention, seconds - matmul)
        return Cost(matmul, attention, seconds - matmul - attention, exposed + optimizer, memory)

    def _attention_seconds(self, lengths: Ints) -> NDArray[np.float64]:
        """Of each sequence, from its pairs alone. It decides where sequences go; the library then prices them."""
        model, sizes = self.job.model, lengths.astype(np.float64)
        pairs = np.zeros(len(sizes))
        for mask, layers in model.masks.items():
            chunks, rest = np.divmod(sizes, mask.chunk)
            beyond = np.maximum(rest - mask.back - 1, 0)
            pairs += layers * (chunks * float(mask.chunk) ** 2 + rest**2 - beyond**2) / 2
        rates = self.job.baseline
        seconds = ((4 if self.job.checkpointing else 2) / rates.forward_tflops + 5 / rates.backward_tflops) / 1e12
        return pairs * float(seconds * model.heads * (model.head_dim + model.value_dim))

    def _baseline_cost(self, step: Step, seconds: float, memory: float) -> Cost:
        matmul = float(step.lengths.sum()) * (self._layer_seconds + self._head_seconds) / self._devices
        return self._cost(seconds, matmul, float(self._attention_seconds(step.lengths).sum()) / self._devices, memory)

    def _spread(self, step: Step, size: int) -> tuple[Ints, int]:
        """Gives whole sequences to groups of `size` GPUs. Returns the slowest group's, and the fullest's tokens."""
        job, lengths, token_seconds = self.job, step.lengths, self._layer_seconds + self._head_seconds
        owners = None if job.samples_per_device is None else step.samples // (job.samples_per_device * size)
        if owners is not None and job.padded and size == 1:
            longest = np.zeros(owners.max() + 1, np.int64)
            np.maximum.at(longest, owners, lengths)
            lengths = longest[owners]
        costs = lengths * token_seconds + self._attention_seconds(lengths)
        owners = _balance(costs, self._devices // size) if owners is None else owners
        return lengths[owners == np.bincount(owners, costs).argmax()], int(np.bincount(owners, lengths).max())

    def fsdp(self, step: Step) -> Cost:
        slowest, tokens = self._spread(step, 1)
        attention = self._attention.plan(self._attention.of_lengths(slowest), _part_of(self.job.baseline, 1), "auto")
        seconds = float(slowest.sum()) * (self._layer_seconds + self._head_seconds) + attention.seconds
        return self._baseline_cost(step, seconds, self.job.memory(tokens))

    def _in_groups(self, step: Step, size: int) -> Iterator[Candidate]:
        """Each group of GPUs splits each of its sequences over all its members."""
        job, attention, group = self.job, self._attention, _part_of(self.job.baseline, size)
        slowest, tokens = self._spread(step, size)
        batches = attention.of_lengths(slowest)
        matmul = float(slowest.sum()) * (self._layer_seconds + self._head_seconds) / size
        key_bytes = job.value_bytes * job.model.kv_heads * (job.model.head_dim + job.model.value_dim)

        def cost(scheme: str, attention_seconds: float) -> Cost:
            # Keys and their gradients: all of them, or the share in use and the one that is arriving.
            scratch = 2 * key_bytes * (tokens if scheme == "allgather" else 2 * tokens / size)
            return self._baseline_cost(step, matmul + attention_seconds, job.memory(tokens / size, scratch))

        def planned(scheme: str) -> Cost:
            return cost(scheme, attention.plan(batches, group, scheme).seconds)

        for scheme in _GROUP_SCHEMES:
            with suppress(ValueError):
                rough = cost(scheme, attention.formula(batches, group, scheme))
                yield Candidate(f"{scheme} in groups of {size}", rough, partial(planned, scheme))

    def static(self, step: Step) -> Iterator[Candidate]:
        """Every static scheme that applies."""
        for size in range(min(2, self._devices), self._devices + 1):
            if self._devices % size == 0 and (size & (size - 1) == 0 or size % self.job.cluster.devices_per_node == 0):
                yield from self._in_groups(step, size)
        batches = self._attention.of_lengths(step.lengths)
        for scheme in strategies():
            if scheme not in _NOT_STATIC + _GROUP_SCHEMES:
                with suppress(ValueError):
                    plan = self._attention.plan(batches, self.job.baseline, scheme)
                    tokens = plan.token_imbalance * float(step.lengths.sum()) / self._devices
                    seconds = tokens * (self._layer_seconds + self._head_seconds) + plan.seconds
                    cost = self._baseline_cost(step, seconds, self.job.memory(tokens, plan.scratch_bytes))
                    yield Candidate(scheme, cost, None)

    def dcp(self, step: Step) -> Cost:
        job = self.job
        batches = self._attention.of_forest(step.forest) if step.forest else self._attention.of_lengths(step.lengths)
        plan = self._attention.plan(batches, job.cluster, "auto")
        tokens, given = step.computed_tokens / self._devices, float(step.lengths.sum()) / self._devices
        # The output layer is counted for every token of the data, shared or not.
        matmul = tokens * self._layer_seconds + given * self._head_seconds
        # Hidden states return to the ranks whose samples they are, and their gradients come back.
        moved = 2 * given * job.model.hidden * job.value_bytes * (1 - 1 / self._devices)
        seconds = matmul + plan.seconds + self._link_seconds(moved * job.cluster.devices_per_node, moved)
        even = self._attention.formula(batches, _part_of(job.cluster, 1), "ring") / self._devices
        return self._cost(seconds, matmul, even, job.memory(tokens * plan.token_imbalance, plan.scratch_bytes))
