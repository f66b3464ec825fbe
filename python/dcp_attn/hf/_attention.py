"""DCP as a function of transformers' attention interface."""

from typing import Any

import torch
from torch import Tensor

from .._attention.layers import Layer
from .._attention.operator import attention
from .._torch.compiler import eager
from ..masks.forest import FAR, LayerMask
from ._masks import MaskToken
from ._state import Call, running_call

# The tensors that layers hand on to attention, and that it has no use for or uses below.
_KNOWN_TENSORS = frozenset(("position_ids", "cache_position", "s_aux", "dcp_query_scale"))


def _refuse_the_unplanned(query: Tensor, key: Tensor, mask: object, more: dict[str, Any]) -> None:
    if more.get("dropout"):
        raise ValueError("DCP has no attention dropout: set the config's attention_dropout (attn_pdrop in GPT-2) to 0")
    if mask is not None and not isinstance(mask, MaskToken):
        raise ValueError("its attention gets a mask or bias of the model's own making, which DCP cannot plan")
    if len(query) != 1 or key.shape[2] != query.shape[2]:
        raise ValueError("its attention has other keys than the tokens themselves, as in cross-attention")
    for name, value in more.items():
        if isinstance(value, Tensor) and name not in _KNOWN_TENSORS:
            raise ValueError(f"its attention takes {name}, which DCP does not support")
    if more.get("output_attentions"):
        raise ValueError("DCP never forms the attention weights: set output_attentions to False")


def _mask_of(call: Call, module: Any, token: MaskToken | None, more: dict[str, Any]) -> LayerMask:
    if token is None:
        is_causal = getattr(module, "is_causal", True) if more.get("is_causal") is None else more["is_causal"]
        return LayerMask(ahead=0 if is_causal else FAR)
    mask = call.mask or token.mask
    return mask if call.batch.forest.blocks else mask._replace(block_back=None)


def attention_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    return torch.get_autocast_dtype(device.type) if torch.is_autocast_enabled(device.type) else dtype


@eager
def attend(
    module: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: MaskToken | None = None, **more: Any
) -> tuple[Tensor, None]:
    """Inputs are [1, heads, tokens, dim], and the output is [1, tokens, heads, dim]."""
    call = running_call()
    if call is None:
        raise ValueError('do not set attn_implementation="dcp" yourself: call dcp_attn.hf.parallelize or enable')
    _refuse_the_unplanned(query, key, attention_mask, more)
    sizes = query.shape[1], key.shape[1], query.shape[3], value.shape[3]
    dtype = call.dtype or attention_dtype(value.dtype, query.device)
    layer, sinks = Layer(_mask_of(call, module, attention_mask, more), *sizes, dtype), more.get("s_aux")
    if more.get("dcp_query_scale") is not None:
        query = (query * more["dcp_query_scale"][:, None]).to(query.dtype)
    q, k, v = (call.in_order(x.transpose(1, 2))[0, : call.batch.num_tokens] for x in (query, key, value))
    if call.order is not None:  # the probe needs no GPU kernel, and wants no rounding of its own
        call.seen.append((module, layer._replace(dtype=value.dtype)))
        q, k, v, sinks = q.cpu(), k.cpu(), v.cpu(), None if sinks is None else sinks.cpu()
        layer = layer._replace(dtype=torch.float32)
    q, k, v = (x.to(layer.dtype) for x in (q, k, v))
    out = attention(q, k, v, call.batch.plan_for(layer), more.get("scaling"), more.get("softcap"), sinks)
    if not len(out):  # an idle rank's dummy token gets zeros that still hang on `out`, so that its backward takes part
        out = torch.nn.functional.pad(out, (0, 0, 0, 0, 0, 1))
    return call.as_given(out[None].to(query.device, attention_dtype(value.dtype, query.device))), None
