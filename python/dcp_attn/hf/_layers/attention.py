"""DCP as the functions of transformers' interfaces for attention and its masks."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._attention.layers import Layer
from ..._attention.operator import attention
from ..._torch.compiler import eager
from ...masks.forest import FAR, LayerMask
from .._patches import transformers
from .._patches.methods import Function
from .running import Pass, recomputed_pass, running_pass

# The tensors that layers hand on to attention, and that it has no use for or uses below.
_KNOWN_TENSORS = ("position_ids", "cache_position", "s_aux", "dcp_query_scale")


@dataclass
class MaskHandle:
    """Goes through the model in place of a mask tensor, and takes the pass along."""

    mask: LayerMask
    running: Pass | None
    padding: Tensor | None = None  # [rows, tokens], true at real tokens
    blocks: Tensor | None = None  # [rows, tokens]: the number of each token's block, or -1
    made_with: dict[str, Any] | None = None  # outside a pass: for making the stock mask after all

    def __getitem__(self, index: tuple[slice, ...]) -> "MaskHandle":
        """Gemma 4 cuts its masks to the queries that it keeps, which are all."""
        if not all(isinstance(each, slice) and not each.start and each.stop is None for each in index):
            raise TypeError("the model cuts its attention mask, which DCP never forms")
        return self

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the model computes with its attention mask (.{name}), which DCP never forms")


@eager
def make_mask(**arguments: Any) -> MaskHandle:
    blocks: list[Tensor] = []
    mask, running = transformers.read_mask(arguments["mask_function"], blocks.append), running_pass()
    padding = arguments.get("attention_mask")
    return MaskHandle(mask, running, padding, next(iter(blocks), None), None if running else arguments)


def stock_masks(given: Any, config: Any) -> Any:
    """In place of the handles that a wrapper round the backbone has made."""
    if isinstance(given, dict):
        return {name: stock_masks(each, config) for name, each in given.items()}
    return transformers.stock_mask(config, given.made_with or {}) if isinstance(given, MaskHandle) else given


def attention_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    is_cast = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_cast else dtype


def _refuse_the_unplanned(query: Tensor, key: Tensor, mask: object, more: dict[str, Any]) -> None:
    if more.get("dropout"):
        raise ValueError("its attention has a dropout that DCP did not find beforehand: set that to 0")
    if mask is not None and not isinstance(mask, MaskHandle):
        raise ValueError("its attention gets a mask or bias of the model's own making, which DCP cannot plan")
    if len(query) != 1 or key.shape[2] != query.shape[2]:
        raise ValueError("its attention has other keys than the tokens themselves, as in cross-attention")
    for name, value in more.items():
        if isinstance(value, Tensor) and name not in _KNOWN_TENSORS:
            raise ValueError(f"its attention takes {name}, which DCP does not support")
    if more.get("output_attentions"):
        raise ValueError("DCP never forms the attention weights: set output_attentions to False")


def _mask_of(running: Pass, module: Any, handle: MaskHandle | None, more: dict[str, Any]) -> LayerMask:
    if handle is None:
        is_causal = getattr(module, "is_causal", True) if more.get("is_causal") is None else more["is_causal"]
        return LayerMask(ahead=0 if is_causal else FAR)
    mask = running.mask or handle.mask
    return mask if running.has_blocks else LayerMask(mask.back, mask.ahead, mask.chunk)


def _in_the_probe(running: Pass, layer: Layer, inputs: list[Tensor], more: dict[str, Any]) -> Tensor:
    """It needs no GPU kernel, and wants no rounding of its own."""
    if inputs[0].is_meta:
        return inputs[0].new_empty(*inputs[0].shape[:3], layer.value_dim)
    q, k, v = (running.in_order(x)[0].cpu().float() for x in inputs)
    plan, sinks = running.plan.plan_for(layer._replace(dtype=torch.float32)), more.get("s_aux")
    sinks = None if sinks is None else sinks.cpu()
    return running.as_given(attention(q, k, v, plan, more.get("scaling"), more.get("softcap"), sinks)[None])


def attend(
    module: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: MaskHandle | None = None, **more: Any
) -> tuple[Tensor, None]:
    """Inputs are [1, heads, tokens, dim], and the output is [1, tokens, heads, dim]."""
    running = attention_mask.running if isinstance(attention_mask, MaskHandle) else running_pass()
    if running is None:
        raise ValueError('do not set attn_implementation="dcp" yourself: call dcp_attn.hf.parallelize or enable')
    _refuse_the_unplanned(query, key, attention_mask, more)
    mask, dtype = _mask_of(running, module, attention_mask, more), attention_dtype(value.dtype, query.device)
    sizes = query.shape[1], key.shape[1], query.shape[3], value.shape[3]
    if more.get("dcp_query_scale") is not None:
        query = (query * more["dcp_query_scale"][:, None]).to(query.dtype)
    inputs = [x.transpose(1, 2) for x in (query, key, value)]
    if running.order is not None:
        running.seen.append((module, Layer(mask, *sizes, value.dtype)))
        return _in_the_probe(running, running.seen[-1][1], inputs, more).to(query.device, dtype), None
    layer = Layer(mask, *sizes, running.plan.options.dtype or dtype)
    q, k, v = ((x[0, :0] if running.is_idle else x[0]).to(layer.dtype) for x in inputs)
    out = attention(q, k, v, running.plan.plan_for(layer), more.get("scaling"), more.get("softcap"), more.get("s_aux"))
    if running.is_idle:  # its dummy token gets zeros that still hang on `out`, so that its backward takes part
        out = torch.nn.functional.pad(out, (0, 0, 0, 0, 0, 1))
    return out[None].to(dtype), None


def around_attention(module: Any, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
    """When checkpointing recomputes a module that calls attention, its config must name DCP's again."""
    if not any(isinstance(each, MaskHandle) for each in (*args, *kwargs.values())):
        recomputed = None if torch.compiler.is_compiling() or running_pass() else recomputed_pass()
        if recomputed is None:
            return stock(*args, **kwargs)
        with recomputed.running():
            return stock(*args, **kwargs)
    before = transformers.implementation_of(module.config)
    if before == transformers.NAME:
        return stock(*args, **kwargs)
    transformers.set_implementation(module.config, transformers.NAME)
    try:
        return stock(*args, **kwargs)
    finally:
        transformers.set_implementation(module.config, before)
