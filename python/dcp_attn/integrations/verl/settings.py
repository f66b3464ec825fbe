"""Which of verl's settings DCP refuses, and what it knows of verl's losses."""

import functools
from typing import Any

import torch
from torch import Tensor
from verl.utils.tensordict_utils import get_non_tensor_data
from verl.workers.utils.losses import ppo_loss, sft_loss, value_loss
from verl.workers.utils.padding import no_padding_2_padding

# These are sums over rows, divided by a count for the whole mini-batch. Others, such as clip_cov, kl_cov and geo_mean,
# take a rank or a mean within a micro-batch.
_SUMS_OVER_ROWS = frozenset(("vanilla", "gspo", "cispo", "sapo", "gpg", "dro", "dppo_tv", "dppo_kl"))


def _refuse(conflicts: dict[str, object]) -> None:
    for conflict in (conflict for conflict, holds in conflicts.items() if holds):
        raise ValueError(f"DCP cannot run with {conflict}. Turn that off, or unset DCP_VERL")


def check_engine(model: Any, engine: Any) -> None:
    _refuse(
        {
            "ulysses_sequence_parallel_size above 1: it spreads rows above the token limit itself": (
                engine.ulysses_sequence_parallel_size > 1
            ),
            "pad_to_length: it chooses each rank's tokens itself": engine.pad_to_length,
            "qat.enable": engine.qat.enable,
            "enable_activation_offload": model.enable_activation_offload,
        }
    )


def check_batch(data: Any) -> None:
    for_logits = "which reads all the logits"
    media = {name for row in data.get("multi_modal_inputs", []) for name in getattr(row, "data", row) or ()}
    media -= {"mm_token_type_ids", "token_type_ids"}  # a processor gives these for plain text too
    _refuse(
        {
            f"calculate_sum_pi_squared, {for_logits}": get_non_tensor_data(data, "calculate_sum_pi_squared", False),
            f"top-k distillation, {for_logits}": get_non_tensor_data(data, "distillation_use_topk", False),
            "force_group_size above 1": get_non_tensor_data(data, "force_group_size", 1) > 1,
            f"{' and '.join(sorted(media))} in multi_modal_inputs, since in verl it takes only text": media,
        }
    )


def _parts_of(loss_function: Any) -> tuple[Any, Any]:
    if isinstance(loss_function, functools.partial):
        return loss_function.func, loss_function.keywords.get("config")
    return loss_function, None


def ties_to_micro_batches(loss_function: Any, data: Any) -> str | None:
    """What may make this loss depend on which rows share a micro-batch, if anything."""
    function, config = _parts_of(loss_function)
    if function in (None, sft_loss):
        return None
    if function not in (ppo_loss, value_loss) or config is None:
        return f"the loss function {getattr(function, '__name__', type(function).__name__)}"
    if function is ppo_loss and (mode := config.policy_loss.get("loss_mode", "vanilla")) not in _SUMS_OVER_ROWS:
        return f"loss_mode={mode}"
    if config.loss_agg_mode == "seq-mean-token-sum-norm" and config.loss_scale_factor is None:
        # It divides by the width of the responses, which for nested tensors is that of the micro-batch's longest.
        return "seq-mean-token-sum-norm without loss_scale_factor" if data["response_mask"].is_nested else None
    return None


def tokens_read(loss_function: Any, data: Any) -> Tensor:
    """For each token, whether its log-probability is wanted. The head runs for no others, such as those of prompts."""
    function, ids = _parts_of(loss_function)[0], data["input_ids"]
    is_read = torch.ones_like(ids.values(), dtype=torch.bool)
    if function is sft_loss:
        is_read = data["loss_mask"].values().roll(-1) != 0
    elif function in (None, ppo_loss) and "responses" in data:
        numbers = torch.arange(1, len(is_read) + 1, device=ids.device)  # 0 is verl's padding
        is_read = torch.isin(numbers, no_padding_2_padding(numbers, data))
    is_read[ids.offsets()[1:] - 1] = False  # a row's last token predicts nothing
    return is_read
