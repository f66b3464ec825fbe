"""TRL, known for 0.24 to 1.20. tests/python/hf/test_patches.py fails if one of these moves.

- In 1.20 its trainers put a fused head round the model's forward, which finds log-probabilities in chunks. DCP
  wraps that, and has it run on an even share of the labelled tokens. The head of earlier versions is left alone.
- GRPO, RLOO and distillation generate a step's micro-batches in `_prepare_inputs`, and keep them in `_buffered_inputs`
  by the count `_step`. DCP reads them from there, and keeps that count as it would have been.
- `_get_per_token_logps_and_entropies` is wrapped, so that the passes for old and reference log-probabilities are
  planned as a whole.
"""

from typing import Any, Literal

from .methods import Function, Wrapper, links, module_of

#: The fused head's outputs with a value for each token, and its arguments that only its own rank can serve.
PER_TOKEN = ("log_probs", "entropy", "log_sum_sq_probs", "mean_logits", "is_top1")
NOT_SPREAD = ("support_ids", "score_ids")
LOG_PROBS = "_get_per_token_logps_and_entropies"

_HEADS: dict[str, Literal["fused", "chunked"]] = {"_fused_forward": "fused", "_chunked_ce_forward": "chunked"}


def head_in(forward: Function) -> Literal["fused", "chunked"] | None:
    """The one that a call meets before any wrapper of DCP's."""
    for link in links(forward):
        if isinstance(link, Wrapper):
            break
        if module_of(link).startswith("trl.") and link.__code__.co_name in _HEADS:
            return _HEADS[link.__code__.co_name]
    return None


def generates(trainer: Any) -> bool:
    return hasattr(trainer, "_buffered_inputs") and hasattr(trainer, "_step")


def buffered(trainer: Any) -> list[Any]:
    """Once `_prepare_inputs` has run: its micro-batch, and those after it that are there."""
    batches = trainer._buffered_inputs
    return list(batches[trainer._step % len(batches) :])


def calls_made(trainer: Any) -> int:
    return int(trainer._step)


def set_calls_made(trainer: Any, count: int) -> None:
    trainer._step = count


def add_step_time(trainer: Any, seconds: float) -> None:
    if hasattr(trainer, "_current_train_step_time"):
        trainer._current_train_step_time += seconds


def tokens_counted(trainer: Any) -> int:
    """For the log's `num_tokens`."""
    return int(getattr(trainer, "_total_train_tokens", 0))


def set_tokens_counted(trainer: Any, count: int) -> None:
    if hasattr(trainer, "_total_train_tokens"):
        trainer._total_train_tokens = count
