"""DCP's figures in a Trainer's logs."""

from statistics import fmean
from typing import Any

from transformers import TrainerCallback

from .._model.state import state_of
from .loop import figures_since, totals_of


class _Means(TrainerCallback):
    """Logs the means of what was noted since the last log."""

    def __init__(self) -> None:
        self._noted: list[dict[str, float]] = []

    def on_log(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        noted, self._noted = [each for each in self._noted if each], []
        means = {f"dcp/{name}": fmean(each[name] for each in noted) for name in next(iter(noted), ())}
        for logs in (more["logs"], *state.log_history[-1:]):
            logs.update(means)


class StepStats(_Means):
    """Under `parallelize(trainer)`: each figure is that of a whole step, with all the trainer's models."""

    def __init__(self, steps: Any) -> None:
        super().__init__()
        self._steps, self._start = steps, totals_of(steps.states)

    def on_step_begin(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        self._start = totals_of(self._steps.states)

    def on_step_end(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        self._noted.append(figures_since(self._start, self._steps.states))
        self._steps.states[0].stats = self._noted[-1]


class StatsCallback(_Means):
    """Adds the figures of `stats` to the logs of a Trainer whose model has had `parallelize`, as `dcp/bytes` and so on.

    Each is the mean over the batches since the last log. To reach TensorBoard or Weights & Biases they must be added
    before those callbacks run, so pass the trainer: `trainer.add_callback(StatsCallback(trainer))`. A trainer that has
    had `parallelize` itself needs no such callback.
    """

    def __init__(self, trainer: Any = None) -> None:
        super().__init__()
        self._trainer = trainer

    def on_train_begin(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        if state_of(more["model"]) is None:
            raise ValueError("StatsCallback needs a model that uses DCP: call dcp_attn.hf.parallelize(model) first")
        if self._trainer is not None:
            handler = self._trainer.callback_handler
            handler.callbacks = [self, *(each for each in handler.callbacks if each is not self)]

    def on_step_end(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        if (found := state_of(more["model"])) and found.scheduler is None:
            self._noted.append(found.stats)

    on_substep_end = on_step_end
