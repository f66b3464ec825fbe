"""Rotary embeddings that choose their frequencies by the last position that they see. Each rank's sees the batch's."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from .._state import Call
from .patch import Patch


def _forward(
    call: Call, module: Module, stock: Callable[..., Any], x: Tensor, position_ids: Tensor, *args: Any, **kwargs: Any
) -> Any:
    output = stock(x, pad(position_ids, (0, 1), value=call.last_position), *args, **kwargs)
    return tuple(each[..., :-1, :] for each in output) if isinstance(output, tuple) else output[..., :-1, :]


def patch_for(module: Module) -> Patch | None:
    is_dynamic = any(kind in str(getattr(module, "rope_type", "")) for kind in ("dynamic", "longrope"))
    return Patch(_forward) if is_dynamic and "Rotary" in type(module).__name__ else None
