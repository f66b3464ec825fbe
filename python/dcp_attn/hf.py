"""DCP as the attention of a transformers decoder.

dcp_attn.hf.enable(model)
inputs, plan = dcp_attn.shard_batch(samples, config=model.config)
loss = model(**inputs, dcp_plan=plan).loss
"""

from typing import Any

import torch

from . import _config
from ._attention import attention
from ._shard import BatchPlan

__all__ = ["enable"]

_NAME = "dcp"


def _refuse_the_unplanned(
    module: Any, query: torch.Tensor, key: torch.Tensor, mask: object, more: dict[str, Any]
) -> None:
    if more.get("dropout"):
        raise ValueError("DCP has no attention dropout: set the config's attention_dropout (attn_pdrop in GPT-2) to 0")
    if mask is not None:
        raise ValueError(
            "DCP takes its mask from the plan: pass mask_fn to the loader, and no attention_mask to the model"
        )
    if len(query) != 1 or key.shape[2] != query.shape[2]:
        raise ValueError("DCP needs one packed row of tokens and no cache: pass the loader's inputs as they are")
    if not getattr(module, "is_causal", True) or any(
        more.get(name) is not None for name in ("head_mask", "position_bias")
    ):
        raise ValueError("DCP runs causal self-attention with no bias on the scores, and this layer is another kind")
    if more.get("output_attentions"):
        raise ValueError("DCP never forms the attention weights: set output_attentions to False")


def _attend(
    module: Any, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, attention_mask: object, **more: Any
) -> tuple[torch.Tensor, None]:
    """Inputs are [1, heads, tokens, dim], and the output is [1, tokens, heads, dim]."""
    batch = more.get("dcp_plan")
    if not isinstance(batch, BatchPlan) or len(batch.layers) != len(_config.windows_of(module.config)):
        raise ValueError(
            "call the model with dcp_plan=plan, from shard_batch or DCPDataloader with config=model.config"
        )
    _refuse_the_unplanned(module, query, key, attention_mask, more)
    planned = _config.windows_of(module.config)[module.layer_idx]
    if more.get("sliding_window", planned) != planned:
        raise ValueError(
            f"layer {module.layer_idx} has the window {more['sliding_window']}, and its config says {planned}"
        )
    plan, idle = batch.layers[module.layer_idx], batch.num_tokens == 0
    q, k, v = (x[0, :, : 0 if idle else None].transpose(0, 1).to(plan.dtype) for x in (query, key, value))
    out = attention(q, k, v, plan, more.get("scaling"), more.get("softcap"), more.get("s_aux")).to(query.dtype)
    # An idle rank's dummy token gets zeros that still hang on `out`, so that its backward takes part.
    return torch.nn.functional.pad(out, (0, 0, 0, 0, 0, int(idle)))[None] if idle else out[None], None


def _no_mask(*_: object, attention_mask: torch.Tensor | None = None, **__: object) -> None:
    """Without this, transformers would drop a padding mask and say nothing."""
    if attention_mask is not None and not attention_mask.all():
        raise ValueError("DCP takes packed samples without padding: pass no attention_mask")


def _share_rope_length(model: torch.nn.Module) -> None:
    """Some rotary embeddings choose their frequencies by the last position that they see. Each sees the batch's."""
    last = 0

    def note(_: object, args: object, kwargs: dict[str, Any]) -> None:
        nonlocal last
        last = getattr(kwargs.get("dcp_plan"), "_last_position", 0)

    def extend(_: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        positions = torch.nn.functional.pad(args[1] if len(args) > 1 else kwargs["position_ids"], (0, 1), value=last)
        return (
            ((args[0], positions, *args[2:]), kwargs) if len(args) > 1 else (args, kwargs | {"position_ids": positions})
        )

    def trim(_: object, args: object, output: Any) -> Any:
        return tuple(x[:, :-1] for x in output) if isinstance(output, tuple) else output[:, :-1]

    for parent in model.modules():
        for child in parent.children():
            if any(kind in str(getattr(child, "rope_type", "")) for kind in ("dynamic", "longrope")):
                parent.register_forward_pre_hook(note, with_kwargs=True)
                child.register_forward_pre_hook(extend, with_kwargs=True)
                child.register_forward_hook(trim)


def enable(model: Any) -> None:
    """Makes a transformers decoder run its attention through DCP. It must then be called with `dcp_plan`."""
    from transformers import AttentionInterface, AttentionMaskInterface

    _config.windows_of(model.config)
    AttentionInterface.register(_NAME, _attend)
    AttentionMaskInterface.register(_NAME, _no_mask)
    model.set_attn_implementation(_NAME)
    if model.config._attn_implementation != _NAME:
        raise ValueError(f"{type(model).__name__} does not use the attention interface of transformers")
    if not getattr(model, "_dcp_hooks", False):
        _share_rope_length(model)
        model._dcp_hooks = True
