"""A mixture of experts' balance loss. With the loader it is taken over the whole batch, not over one rank's tokens."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._batch.shard import BatchPlan
from ..._torch.compiler import eager
from ..._torch.upload import upload
from .._model.state import State


def balance_weight(model: Any) -> float | None:
    holders = model, model.config.get_text_config()
    found = (getattr(each, name, None) for each in holders for name in ("router_aux_loss_coef", "aux_loss_coef"))
    return next((weight for weight in found if weight is not None), None)


def balance_term(model: Any, output: Any) -> Tensor | float:
    """What the stock model would add to its loss."""
    balance = getattr(output, "aux_loss", None)
    if not isinstance(balance, Tensor):
        return 0.0
    weight = balance_weight(model)
    if weight is None:
        raise ValueError(f"DCP does not know the weight of the balance loss of {type(model).__name__}")
    return weight * balance


def _sums(logits: tuple[Tensor, ...], chosen: int, weights: Tensor) -> Tensor:
    """Over layers and tokens: how often each expert is chosen, its probability, and the count."""
    sums = []
    for layer in logits:
        probabilities = layer.flatten(0, -2).softmax(-1)
        picks = torch.zeros_like(probabilities).scatter_(1, probabilities.topk(chosen).indices, 1)
        sums.append((torch.stack([picks, probabilities, torch.ones_like(picks)]).float() * weights[:, None]).sum(1))
    return torch.stack(sums).sum(0)


def _balance(sums: Tensor) -> Tensor:
    """As in the Switch Transformer."""
    return (sums[0] * sums[1] / sums[2].clamp(min=1).square()).sum() * sums.shape[1]


@eager
def with_batchs_balance(state: State, plan: BatchPlan, output: Any) -> Any:
    local = getattr(output, "aux_loss", None)
    if not isinstance(local, Tensor):
        return output
    logits: Any = getattr(output, "router_logits", None)
    config = state.model.config.get_text_config()
    chosen: Any = getattr(state.model, "num_experts_per_tok", None) or getattr(config, "num_experts_per_tok", None)
    # A shared token counts once for each sequence that it is in, and an idle rank's dummy not at all.
    counts = np.repeat(plan.forest.leaves, plan.forest.sizes)[plan.token_indices.numpy()]
    weights = upload(counts if len(counts) else np.zeros(1), local.device).float()
    if logits and chosen and not state.knows_balance:
        usual = _balance(_sums(logits, chosen, torch.ones_like(weights)))
        state.knows_balance = torch.allclose(usual, local.float(), rtol=2e-2)
    if not (logits and chosen and state.knows_balance):
        raise ValueError(
            f"the balance loss of {type(state.model).__name__} has a form that DCP cannot sum over ranks: turn off "
            "output_router_logits, or use dcp_attn.hf.parallelize(model)"
        )
    output["aux_loss"] = _balance(plan.summed(_sums(logits, chosen, weights), "the balance loss"))
    return output
