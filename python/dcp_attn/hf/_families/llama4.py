"""Llama 4, whose layers without rotary positions scale each query by a temperature that rises along the row."""

from typing import Any

from .._layers.running import Pass
from .._patches.methods import Function
from .patch import Patch


def _forward(running: Pass, module: Any, stock: Function, *args: Any, **kwargs: Any) -> Any:
    steps = ((running.columns + 1) // module.floor_scale).float()
    tuning, module.attn_temperature_tuning = module.attn_temperature_tuning, False
    try:
        return stock(*args, **kwargs, dcp_query_scale=1 + module.attn_scale * steps.log1p())
    finally:
        module.attn_temperature_tuning = tuning


def patch_for(module: Any) -> Patch | None:
    is_tuned = getattr(module, "attn_temperature_tuning", False) and not module.use_rope
    return Patch(_forward, counts_columns=True) if is_tuned else None
