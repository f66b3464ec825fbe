"""TRL's fused head, which finds log-probabilities and entropies in chunks. DCP gives it an even share of the labels.

TRL puts its head round the model's forward when a trainer is made, so DCP can only get round that at the first call.
Until then, and for what is not served here, each rank's head runs on its own rows, with the same result.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._torch.compiler import eager_frame
from ._head import balance_weight
from ._pooled import settings_of
from ._state import State
from ._targets import Targets

_PER_TOKEN = ("log_probs", "entropy", "log_sum_sq_probs", "mean_logits", "is_top1")
_NOT_SERVED = ("support_ids", "score_ids")


def take_over(state: State) -> None:
    if state.wraps_trl or not state.pooling:
        return
    forward, kinds = vars(state.model).get("forward"), []
    while forward is not None:
        inner = getattr(forward, "func", None) or getattr(forward, "__func__", forward)
        kinds.append(getattr(inner, "__code__", inner))
        forward = getattr(forward, "__wrapped__", None)
    kinds += [getattr(vars(state.model).get("_original_forward"), "__code__", None)]  # kept by Accelerate
    has_head = any(getattr(kind, "co_name", "") == "_fused_forward" for kind in kinds)
    if has_head:
        state.wraps_trl = True
        state.wrap(state.model, _forward)


@eager_frame
def _forward(state: State, model: Module, stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    is_served = kwargs.get("fused_lm_head") and kwargs.get("labels") is not None and state.pooling is not None
    if (
        state.is_stock
        or not is_served
        or any(kwargs.get(name) is not None for name in (*_NOT_SERVED, "cache", "past_key_values"))
    ):
        return stock(*args, **kwargs)
    assert state.pooling is not None
    group, timeout = settings_of(state.pooling)
    targets = Targets(group, kwargs, timeout)
    # One more row without a label, so that the head has one even on a rank without labels.
    labels = torch.cat([*targets.labels(kwargs["labels"].device), kwargs["labels"].new_full((1,), -100)])

    def finish(hidden: Tensor) -> Tensor:
        return torch.cat([*targets.spread(hidden), hidden.new_zeros(1, hidden.shape[-1])])[None]

    with state.setting(request=replace(state.request, labelled=targets.is_labelled, finish=finish)):
        output = stock(*args, **kwargs | {"shift_labels": labels[None]})
    width = slice(None, -1 if kwargs.get("shift_labels") is None else None)
    for name in _PER_TOKEN:
        if (values := getattr(output, name, None)) is not None:
            output[name] = targets.in_rows(values[0, :-1].float())[:, width].to(values.dtype, copy=True)
    output["label_mask"] = targets.is_labelled[:, width]
    count, weight = kwargs.get("num_items_in_batch"), kwargs.get("router_aux_loss_coef")
    output["loss"] = -output.log_probs.sum() / (max(targets.count, 1) if count is None else count)
    if output.aux_loss is not None:
        output["loss"] = output.loss + ((balance_weight(model) or 0) if weight is None else weight) * output.aux_loss
    return output
