"""Llama 4, whose layers without rotary positions scale each query by a temperature that rises along the row."""

from collections.abc import Callable
from typing import Any

from .._state import Call
from .patch import Patch


def _forward(call: Call, module: Any, stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    steps = ((call.positions + 1) // module.floor_scale).float()
    tuning, module.attn_temperature_tuning = module.attn_temperature_tuning, False
    try:
        return stock(*args, **kwargs, dcp_query_scale=1 + module.attn_scale * steps.log1p())
    finally:
        module.attn_temperature_tuning = tuning


def patch_for(module: Any) -> Patch | None:
    return Patch(_forward) if getattr(module, "attn_temperature_tuning", False) and not module.use_rope else None
