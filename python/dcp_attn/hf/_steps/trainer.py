"""A trainer under `parallelize`. Its loop, its loss and its optimizer's steps stay as they are.

The loop calls `training_step` once for each micro-batch. At the first of a step DCP plans them all, and from then on
it hands the stock `training_step` the planned calls in their place: usually one for one, but more where rows take
turns, and fewer where micro-batches are joined.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _call
from .._model import ranks
from .._model.state import Settings, State, state_of
from .._patches import accelerate, fsdp, transformers, trl
from .._patches.methods import Function, is_foreign, replaced, unwrap, wrap
from . import batches, loop, losses
from .callback import StepStats
from .passes import Regroup
from .schedule import WHAT, Loss, Scheduler, Work


class Steps:
    """What DCP keeps beside a trainer."""

    def __init__(self, trainer: Any, settings: Settings, regroup: Regroup | None) -> None:
        self._trainer, self._settings, self._regroup = trainer, settings, regroup
        self.states = self._installed()
        self._scheduler, self._is_warm = Scheduler(self.states[0]), False
        self._findings = losses.findings_of(trainer, self.states[0])
        self._coming: list[Any] = []  # the step's micro-batches that the loop has yet to pass
        self._planned: list[list[Work]] = []  # what runs in place of each, as far as they are planned
        self._work: Work | None = None
        self._tokens_counted: int | None = None

    def _installed(self) -> list[State]:
        """With `model_init`, the trainer makes a new model for each run."""
        models = [self._trainer.model, *trl.other_models(self._trainer)]
        found = [(each, state_of(each)) for each in models]
        return [x if x and x.settings is self._settings else _call.install(each, self._settings) for each, x in found]

    def _loss(self, has_count: bool) -> Loss:
        loss = losses.loss_of(self._trainer, self.states[0], self._findings, has_count)
        if self._regroup is None:
            return loss
        return replace(
            loss, regroup=self._regroup, reason=None, is_sum_over_rows=loss.is_sum_over_rows or self._regroup == "rows"
        )

    def train(self, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
        self._is_warm = False
        return stock(*args, **kwargs)

    def get_batch_samples(self, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
        found = stock(*args, **kwargs)
        self._coming, self._planned = list(found[0]), []
        return found

    def _warm_up(self, model: Any) -> None:
        self.states, self._is_warm = self._installed(), True
        state = self.states[0]
        self._findings = losses.findings_of(self._trainer, state)
        self._scheduler = state.scheduler = self._scheduler if self._scheduler.state is state else Scheduler(state)
        needs_head = (
            state.labels == "next" and not trl.has_head(state.model.forward) and trl.loss_of(self._trainer) is None
        )
        if transformers.is_plain_text_model(state.model) and (needs_head or not state.description.layers):
            loop.warm_up(state, model, self._trainer.args.device, with_labels=needs_head)

    def _plan(self, model: Any, count: Any) -> None:
        trainer, given, start = self._trainer, self._coming, time.perf_counter()
        transformers.enter_training(trainer, model)
        if not self._is_warm:
            self._warm_up(model)
        loss = self._loss(count is not None)
        if trl.generates(trainer) and any(map(is_foreign, (trainer.training_step, trainer._prepare_inputs))):
            self.states[0].tell_once(
                "DCP plans each call on its own, and not the whole step, because this trainer has a training_step or a "
                "_prepare_inputs of its own"
            )
            self._planned = [[Work(each, self._scheduler.unplanned(loss), count)] for each in given]
            return
        if trl.generates(trainer):
            given = trl.buffered(trainer, given[0])[: len(given)]
        works = self._scheduler.plan(model, given, loss, count)
        if trl.generates(trainer):
            works = [each._replace(batch=_Prepared(each.batch)) for each in works]
        ends = [len(works) * index // len(given) for index in range(len(given) + 1)]
        self._planned = [works[ends[index] : ends[index + 1]] for index in range(len(given))]
        self._tokens_counted = trl.tokens_counted(trainer) if any(each.ahead.same_as for each in works) else None
        trl.add_step_time(trainer, time.perf_counter() - start)

    def training_step(self, stock: Function, /, model: Any, inputs: Any, num_items_in_batch: Any = None) -> Any:
        if not self._coming or inputs is not self._coming[0]:  # it was not called by the loop that DCP knows
            self._coming, self._planned = [inputs], []
        if not self._planned:
            self._plan(model, num_items_in_batch)
        works, total = self._planned.pop(0), torch.zeros((), device=self._trainer.args.device)
        del self._coming[0]
        with trl.as_one_micro_batch(self._trainer):
            for work in works:
                with (
                    work.running(self.states),
                    replaced(self, _work=work),
                    self._syncing(model, work, work is works[-1]),
                ):
                    total = total + stock(model, work.batch, work.count) * work.weight
        if not self._planned and self._tokens_counted is not None:  # it has counted the copies too
            trl.correct_tokens_counted(self._trainer, self._tokens_counted, self._scheduler.real_tokens)
        return total

    @contextlib.contextmanager
    def _syncing(self, model: Any, work: Work, is_last: bool) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if not is_last:
                stack.enter_context(accelerate.not_the_last(self._trainer.accelerator))
            if not is_last or not work.ends_pass:
                stack.enter_context(fsdp.without_ddp_sync(model))
            yield

    def prepare_inputs(self, stock: Function, /, inputs: Any) -> Any:
        return dict(inputs) if isinstance(inputs, _Prepared) else stock(inputs)

    def backward(self, stock: Function, /, loss: Tensor, **keywords: Any) -> Any:
        if (work := self._work) is not None:
            loss = work.ahead.with_earlier_gradients(loss if work.weight == 1 else loss * work.weight)
        return stock(loss, **keywords)

    def prediction_step(self, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
        loss = self._loss(has_count=True)
        returns_logits = self._trainer.compute_metrics is not None or not self._trainer.args.prediction_loss_only
        loss = replace(
            loss, reads_only_real=loss.reads_only_real and (trl.generates(self._trainer) or not returns_logits)
        )
        with Work(None, self._scheduler.unplanned(loss)).running(self.states):
            return stock(*args, **kwargs)

    def log_probs(
        self, stock: Function, /, model: Any, ids: Tensor, mask: Tensor, kept: int, *args: Any, **more: Any
    ) -> Any:
        """TRL's pass for the old or the reference log-probabilities of all that was generated."""
        size, state, loss = next(iter(args), more.get("batch_size")), state_of(model), self._loss(has_count=True)
        is_plain = not args[1:] and not any(
            x is not None and x is not False for name, x in more.items() if name != "batch_size"
        )
        if self._work is not None or torch.is_grad_enabled() or state is None:
            return stock(model, ids, mask, kept, *args, **more)
        if not size or not is_plain or not loss.reads_only_real or not state.description.layers:
            with Work(None, self._scheduler.unplanned(loss)).running(self.states):
                return stock(model, ids, mask, kept, *args, **more)
        group, options = ranks.options_of(state)
        numbers = torch.arange(len(ids), device=ids.device) + (group.rank << 32)
        fields = trl.as_generated(ids, mask, kept) | {batches.ROW_NUMBERS: numbers}
        given = [{name: x[start : start + size] for name, x in fields.items()} for start in range(0, len(ids), size)]
        scheduler = Scheduler(state, self._scheduler.memory, self._scheduler.largest)
        found = []
        for work in scheduler.plan(model, given, Loss("rows", None, 1, False, loss.is_sum_over_rows, True)):
            with work.running(self.states):
                values, *rest = stock(model, *trl.as_rows(work.batch))
            if work.weight:
                found.append(work.batch | {"values": values})
        outgoing: dict[int, list[Any]] = {}
        for host in batches.on_host(found, {})[0]:
            for number, row in zip(host.arrays[batches.ROW_NUMBERS].tolist(), host.arrays["values"], strict=True):
                outgoing.setdefault(number >> 32, []).append((number % (1 << 32), row))
        result = np.zeros((len(ids), kept), np.int64)
        for number, row in (x for each in group.send_objects(WHAT, outgoing, options.timeout).values() for x in each):
            result[number, : len(row)] = row
        return batches.HostBatch({"values": result}, {"values": values.dtype}, {}).on(ids.device)["values"], *rest


class _Prepared(dict[str, Any]):
    """A micro-batch that has been generated."""


def _refuse_the_unserved(trainer: Any) -> None:
    for name in (kind.__name__ for kind in type(trainer).__mro__ if kind.__name__.startswith("Async")):
        raise ValueError(
            f"DCP cannot run {name}: it forms its own micro-batches, as trees of prefixes. Use GRPOTrainer or "
            "DistillationTrainer with DCP, or that trainer without"
        )
    if kind := accelerate.splits_rows(trainer.accelerator):
        raise ValueError(f"DCP takes the place of the trainer's {kind} parallelism: turn that off")
    if trainer.args.n_gpu > 1:
        raise ValueError("DCP needs a process for each GPU: start the script with torchrun or accelerate launch")


def install(trainer: Any, settings: Settings, regroup: Regroup | None) -> None:
    loop.check_regroup(regroup or "none")
    _refuse_the_unserved(trainer)
    _remove_wrappers(trainer)
    steps = trainer._dcp = Steps(trainer, settings, regroup)
    for name in ("train", "get_batch_samples", "training_step", "prediction_step"):
        wrap(trainer, name, getattr(Steps, name), steps)
    wrap(trainer.accelerator, "backward", Steps.backward, steps)
    if trl.generates(trainer):
        wrap(trainer, "_prepare_inputs", Steps.prepare_inputs, steps)
    if hasattr(trainer, trl.LOG_PROBS):
        wrap(trainer, trl.LOG_PROBS, Steps.log_probs, steps)
    trainer.callback_handler.callbacks.insert(0, StepStats(steps))


def _remove_wrappers(trainer: Any) -> None:
    unwrap(trainer)
    unwrap(trainer.accelerator)
    trainer.pop_callback(StepStats)
    vars(trainer).pop("_dcp", None)


def remove(trainer: Any) -> None:
    _remove_wrappers(trainer)
    for state in filter(None, map(state_of, (trainer.model, *trl.other_models(trainer)))):
        _call.remove(state)
