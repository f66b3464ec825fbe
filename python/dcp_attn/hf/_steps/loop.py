"""A step of the user's own training loop, and the figures of any step."""

import contextlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._model.description import sample_tokens
from .._model.state import State, required_state
from .._patches import fsdp
from .._patches.methods import replaced
from .._pool.ahead import Ahead, Memory, StepTerms
from .passes import Regroup
from .schedule import Loss, Scheduler

_MEANS = ("token_imbalance", "compute_imbalance", "plan_reused")


def check_regroup(regroup: object) -> None:
    if regroup not in ("rows", "batches", "none"):
        raise ValueError(f"regroup must be 'rows', 'batches' or 'none', not {regroup!r}")


def warm_up(state: State, wrapped: Module, device: torch.device, with_labels: bool) -> None:
    """A short call, after which the layers and the head are known also if the weights are sharded."""
    ids, totals = torch.from_numpy(sample_tokens(state, 8)).to(device), state.totals.copy()
    quiet = replaced(state, ahead=Ahead(StepTerms(is_sum_over_rows=True), Memory()))  # it must not speak of dropout
    with quiet, torch.no_grad(), torch.random.fork_rng([device] if device.type == "cuda" else []):
        wrapped(input_ids=ids, use_cache=False, **{"labels": ids} if with_labels else {})
    state.totals = totals


def totals_of(states: Sequence[State]) -> Counter[str]:
    found: Counter[str] = Counter()
    for state in states:
        found.update(state.totals)
    return found


def figures_since(before: Counter[str], states: Sequence[State]) -> dict[str, float]:
    """Sums over the calls, and means of what are ratios."""
    after = totals_of(states)
    calls = after.pop("calls", 0) - before["calls"]
    return {name: (total - before[name]) / (calls if name in _MEANS else 1) for name, total in after.items() if calls}


def run_step(
    model: Module,
    batches: Sequence[Any],
    loss_of: Callable[[Any], Tensor],
    regroup: Regroup,
    backward: Callable[[Tensor], object],
    others: Sequence[Module],
) -> Tensor:
    check_regroup(regroup)
    states = [required_state(each) for each in (model, *others)]
    state, before, total = states[0], totals_of(states), torch.zeros((), device="cpu")
    if state.settings.options is None:
        raise ValueError("run_step needs a model that has had parallelize, and this one has had enable")
    if state.scheduler is None:
        state.scheduler = Scheduler(state)
        if not state.description.layers and batches and isinstance(ids := batches[0].get("input_ids"), Tensor):
            warm_up(state, model, ids.device, with_labels=False)
    works = state.scheduler.plan(model, batches, Loss(regroup, is_sum_over_rows=regroup == "rows"))
    for work in works:
        with work.running(states), contextlib.nullcontext() if work is works[-1] else fsdp.without_ddp_sync(model):
            loss = loss_of(work.batch) * work.weight
            backward(work.ahead.with_earlier_gradients(loss))
        total = total + loss.detach()
    state.stats = figures_since(before, states)
    return total
