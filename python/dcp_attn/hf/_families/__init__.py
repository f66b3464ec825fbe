"""What is particular to some families of models, one file each.

A file offers `patch_for(module)`, for a module that reads a token's position or its neighbours outside attention. The
probe checks the patched model like any other, so a patch that does not fit ends in a refusal.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch.nn import Module

from ..._config import Layer
from ..._forest import LayerMask
from .._state import Call
from . import learned_positions, llama4, rope
from .patch import Patch
from .qwen_vl import OPTIONAL_FIELDS, collect, spread
from .roberta import default_positions, first_position

__all__ = ["OPTIONAL_FIELDS", "Patch", "collect", "default_positions", "first_position", "spread"]

# The first that has a patch for a module is taken.
_FAMILIES: tuple[Callable[[Module], Patch | None], ...] = (
    rope.patch_for,
    learned_positions.patch_for,
    llama4.patch_for,
)


def patch_for(module: Module) -> Patch | None:
    return next((patch for family in _FAMILIES if (patch := family(module))), None)


def apply(
    patch: Patch, call: Call, module: Module, stock: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """A patch that mixes tokens gets them in the plan's order, also in the probe."""
    if not patch.mixes_tokens:
        return patch.forward(call, module, stock, *args, **kwargs)
    hidden, args = (args[0], args[1:]) if args else (kwargs.pop("hidden_states"), args)
    output = torch.compiler.disable(patch.forward)(call, module, stock, call.in_order(hidden), *args, **kwargs)
    return (call.as_given(output[0]), *output[1:]) if isinstance(output, tuple) else call.as_given(output)


def layers_of(mixers: list[Module], dtype: torch.dtype) -> list[Layer]:
    """Stand-ins by which the planner counts the traffic of the mixers. A model without attention needs one too."""
    found = [layer for mixer in mixers if (patch := patch_for(mixer)) for layer in patch.layers]
    return found or [Layer(LayerMask(back=0), 1, 1, 8, 8, dtype)] * bool(mixers)
