"""DCP's figures in a Trainer's logs."""

from collections import Counter
from typing import Any

from transformers import TrainerCallback

from ._model.state import state_of


class StatsCallback(TrainerCallback):
    """Adds the figures of `stats` to a Trainer's logs, as `dcp/tokens_computed` and so on.

    Each is the mean over the batches since the last log. To reach TensorBoard or Weights & Biases they must be added
    before those callbacks run, so pass the trainer: `trainer.add_callback(StatsCallback(trainer))`.
    """

    def __init__(self, trainer: Any = None) -> None:
        self._trainer, self._count = trainer, 0
        self._sums: Counter[str] = Counter()

    def on_train_begin(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        if state_of(more["model"]) is None:
            raise ValueError("StatsCallback needs a model that uses DCP: call dcp_attn.hf.parallelize(model) first")
        if self._trainer is not None:
            handler = self._trainer.callback_handler
            handler.callbacks = [self, *(each for each in handler.callbacks if each is not self)]

    def on_step_end(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        if found := state_of(more["model"]):
            self._sums.update(found.stats)
            self._count += 1

    on_substep_end = on_step_end

    def on_log(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        means = {f"dcp/{name}": total / self._count for name, total in self._sums.items()}
        for logs in (more["logs"], *state.log_history[-1:]):
            logs.update(means)
        self._sums, self._count = Counter(), 0
