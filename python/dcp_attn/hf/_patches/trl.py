"""TRL, known for 0.24 to 1.20. tests/python/hf/test_patches.py fails if one of these moves.

- In 1.20 its trainers put a fused head round the model's forward, which finds log-probabilities in chunks. DCP
  wraps that, and has it run on an even share of the labelled tokens. The head of earlier versions is left alone.
- GRPO, RLOO and distillation generate a step's micro-batches in `_prepare_inputs`, and keep them in `_buffered_inputs`
  by the count `_step`. DCP reads them from there, and keeps that count as it would have been.
- `_get_per_token_logps_and_entropies` is wrapped, so that the passes for old and reference log-probabilities are
  planned as a whole.
- `loss_of` says how each trainer's loss is made up. A later major version counts as code that DCP does not know.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .methods import Function, Wrapper, has_version, links, module_of

#: The fused head's outputs with a value for each token, and its arguments that only its own rank can serve.
PER_TOKEN = ("log_probs", "entropy", "log_sum_sq_probs", "mean_logits", "is_top1")
NOT_SPREAD = ("support_ids", "score_ids")
LOG_PROBS = "_get_per_token_logps_and_entropies"
#: The fields of its micro-batches that have a value for each token, row or pair.
FIELDS = (
    *("prompt_ids", "prompt_mask", "completion_ids", "completion_mask", "tool_mask", "advantages", "old_logps"),
    *("old_per_token_logps", "ref_per_token_logps", "sampling_per_token_logps", "importance_sampling_ratio"),
    *("ref_chosen_logps", "ref_rejected_logps", "margin", "label", "ref_logps"),
)

_TRAINERS = ("sft", "dpo", "kto", "reward", "grpo", "rloo", "distillation")
_GRPO_SUMS, _GRPO_MEANS = ("dapo", "cispo", "vespo"), ("grpo", "sapo", "dr_grpo", "luspo")
_DPO_MEANS = {"sigmoid", "hinge", "ipo", "exo_pair", "nca_pair", "robust", "bco_pair", "sppo_hard", "apo_zero"}
_DPO_MEANS |= {"apo_down", "discopop", "sigmoid_norm", "udpo"}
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


def buffered(trainer: Any, prompts: Any) -> list[Any]:
    """The micro-batch that `_prepare_inputs` gives for those, and the ones after it that have been generated."""
    step = trainer._step
    trainer._prepare_inputs(prompts)
    trainer._step, batches = step, trainer._buffered_inputs  # older versions count there
    return list(batches[step % len(batches) :])


def has_head(forward: Function) -> bool:
    return any(module_of(x).startswith("trl.") and x.__code__.co_name in _HEADS for x in links(forward))


def trainer_modules() -> tuple[str, ...]:
    """Those whose losses `loss_of` describes."""
    names = *(f"{each}_trainer" for each in _TRAINERS), "utils"
    return tuple(f"trl.trainer.{name}" for name in names) * has_version("trl", "0.", "1.")


def _grpo_loss(trainer: Any) -> dict[str, Any]:
    if getattr(trainer, "top_entropy_quantile", 1) < 1 or getattr(trainer, "use_adaptive_entropy", False):
        return {"regroup": "none", "reason": "the loss compares the entropies of all ranks' micro-batches"}
    if trainer.loss_type not in (*_GRPO_SUMS, *_GRPO_MEANS) or getattr(trainer, "_entropy_bonus_enabled", False):
        reason = "the loss has a mean over each micro-batch's tokens"
        return {"regroup": "batches", "reason": reason, "is_sum_over_rows": trainer.loss_type == "bnpo"}
    return {"regroup": "rows", "is_mean": trainer.loss_type in _GRPO_MEANS, "is_sum_over_rows": True}


def loss_of(trainer: Any) -> dict[str, Any] | None:
    """As the fields of a `Loss`. It is None where the loss is the model's, as in SFT."""
    modules = [kind.__module__ for kind in type(trainer).__mro__ if kind.__module__ in trainer_modules()]
    kind = modules[0].removeprefix("trl.trainer.").removesuffix("_trainer") if modules else "sft"
    if kind != "sft" and any(getattr(trainer, name, False) for name in ("use_liger_kernel", "use_liger_loss")):
        return {"regroup": "none", "reason": "the loss is Liger's"}
    if kind == "dpo" and not _DPO_MEANS.issuperset(getattr(trainer, "loss_types", [""])):
        return {"regroup": "batches", "reason": "this loss_type is not a mean over pairs", "rows_each": 2}
    if kind == "kto" and getattr(trainer, "calculate_KL", True):
        return {"regroup": "none", "reason": "KTO's loss has a mean over all ranks' micro-batches"}
    if kind in ("dpo", "reward"):
        return {"regroup": "rows", "rows_each": 2, "is_mean": True}
    if kind in ("kto", "rloo", "distillation"):
        return {"regroup": "rows", "is_mean": kind != "distillation", "is_sum_over_rows": True}
    return _grpo_loss(trainer) if kind == "grpo" else None


def why_not_ahead(trainer: Any) -> str | None:
    is_offloaded = getattr(trainer.args, "activation_offloading", False)
    return "activation offloading expects one backward for each forward" if is_offloaded else None


def other_models(trainer: Any) -> list[Any]:
    """Those that all ranks call alike. Several teachers are not, since each row has its own."""
    teachers = list((getattr(trainer, "teacher_models", None) or {}).values())
    found = [getattr(trainer, "ref_model", None), *(teachers or [getattr(trainer, "teacher_model", None)])]
    return [each for each in found[: 2 if len(teachers) < 2 else 1] if isinstance(each, torch.nn.Module)]


def views_of(arrays: dict[str, Any]) -> list[dict[str, Any]]:
    """The rows that a trainer makes of a micro-batch, beyond its `input_ids`."""
    if "input_ids" in arrays:
        return (
            [{name: arrays[f"KL_{name}"] for name in ("input_ids", "attention_mask")}]
            if "KL_input_ids" in arrays
            else []
        )
    ids, mask = (np.hstack([arrays[f"prompt_{x}"], arrays[f"completion_{x}"]]) for x in ("ids", "mask"))
    return [{"input_ids": ids, "attention_mask": mask}]


def as_generated(ids: Tensor, mask: Tensor, kept: int) -> dict[str, Tensor]:
    """`kept` is the width of the completions."""
    parts = {"prompt": slice(None, -kept), "completion": slice(-kept, None)}
    return {f"{part}_{name}": x[:, at] for part, at in parts.items() for name, x in (("ids", ids), ("mask", mask))}


def as_rows(batch: dict[str, Tensor]) -> tuple[Tensor, Tensor, int]:
    """Undoes `as_generated`."""
    ids, mask = (torch.cat([batch[f"prompt_{x}"], batch[f"completion_{x}"]], 1) for x in ("ids", "mask"))
    return ids, mask, batch["completion_ids"].shape[1]


def add_step_time(trainer: Any, seconds: float) -> None:
    if hasattr(trainer, "_current_train_step_time"):
        trainer._current_train_step_time += seconds


@contextlib.contextmanager
def as_one_micro_batch(trainer: Any) -> Iterator[None]:
    """However often `training_step` runs in it, the trainer's count and its clock move on as for one."""
    if not generates(trainer):
        yield
        return
    before, times = trainer._step, trainer._metrics["train"].pop("step_time", [])
    yield
    trainer._step = before + 1
    add_step_time(trainer, sum(trainer._metrics["train"].pop("step_time", [])))
    if hasattr(trainer, "_current_train_step_time") and not trainer._step % trainer.current_gradient_accumulation_steps:
        times, trainer._current_train_step_time = [*times, trainer._current_train_step_time], 0.0
    trainer._metrics["train"].update({"step_time": times} if times else {})


def tokens_counted(trainer: Any) -> int:
    """For the log's `num_tokens`."""
    return int(getattr(trainer, "_total_train_tokens", 0))


def correct_tokens_counted(trainer: Any, before: int, added: int) -> None:
    if tokens_counted(trainer) != before:
        trainer._total_train_tokens = before + added
        trainer._metrics["train"]["num_tokens"] = [before + added]
