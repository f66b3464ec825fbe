"""Shares an optimizer step's samples out anew among its batches, where the step is then faster."""

from collections.abc import Sequence

import numpy as np

from .._attention.options import Options
from .._batch import steps
from .._batch.model import ModelSpec, pair_cost_of
from .._batch.samples import ParsedSample
from .._batch.shard import FlatBatch
from ..masks.forest import Ints, runs
from .state import StepShape

_WORTHWHILE = 0.99  # of the packed batches' modelled time


def regroup(
    batches: Sequence[Sequence[ParsedSample]], shape: StepShape, model: ModelSpec | None, options: Options, shares: bool
) -> Ints | None:
    """For each sample of the packed `batches`, its new batch, or None to keep them. The replicas take turns at them.

    It does not depend on the ranks of a replica, whose number may change when a job resumes.
    """
    (replicas, turns, limits), stages = shape, model.pipeline_stages if model else 1
    samples = [sample for batch in batches for sample in batch]
    if len(batches) == 1 or not (shares or replicas > 1 or stages > 1):
        return None  # one batch after another takes the same time, whatever is in each
    if shares:
        tokens, lengths, owners = FlatBatch(samples, False).rows()
        keys = steps.block_keys(tokens, lengths, 1)
    else:
        keys, lengths = None, np.array([size for sample in samples for size in sample.segments], np.int64)
        owners = np.arange(len(samples)).repeat([len(sample.segments) for sample in samples])
    starts, pair_cost = np.cumsum(lengths) - lengths, pair_cost_of(model, options)

    def costs(places: Ints) -> Ints:
        """Of each batch, in tokens."""
        found = []
        counts = np.bincount(places[owners], minlength=len(batches))
        for rows in np.split(np.argsort(places[owners], kind="stable"), np.cumsum(counts)[:-1]):
            sizes = lengths[rows]
            computed = steps.count_tokens(None if keys is None else keys[runs(starts[rows], sizes)], sizes, 1)
            found.append(computed * (1 + pair_cost * (sizes**2).sum() / max(2 * sizes.sum(), 1)))
        return np.array(found, np.int64)

    def time_of(each: Ints) -> int:
        """Replicas wait for one another at each turn, and a pipeline fills and drains at its slowest batch's pace."""
        return int(each.reshape(turns, replicas).max(1).sum() + (stages - 1) * each.max())

    packed = np.arange(len(batches)).repeat([len(batch) for batch in batches])
    before = costs(packed)
    order = np.argsort(-before, kind="stable")
    candidates = [(_WORTHWHILE * time_of(before), None), (time_of(before[order]), np.argsort(order)[packed])]
    is_full = len(samples) == len(batches) * (limits.samples or 0)
    try:
        planned = steps.plan_step(
            *(keys, lengths, owners),
            ranks=replicas,
            pool_ranks=1,
            max_tokens=limits.tokens or max(int(lengths.sum()), 1),
            batch_size=len(samples) // len(batches) if is_full else 0,
            passes=turns,
            block_tokens=1,
            pair_cost=pair_cost,
        )
        places = planned.passes * replicas + planned.ranks
        if planned.pass_count <= turns and np.bincount(places).max() <= (limits.samples or len(samples)):
            candidates.append((time_of(costs(places)), places))
    except steps.DoesNotFit:
        pass  # the packed batches do
    return min(candidates, key=lambda each: each[0])[1]
