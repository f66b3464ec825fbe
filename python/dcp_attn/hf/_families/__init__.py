"""What is particular to some families of models, one file each.

A file offers `patch_for(module)`, for a module that reads a token's position or its neighbours outside attention. The
probe checks the patched model like any other, so a patch that does not fit ends in a refusal.
"""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn import Module
from torch.utils._pytree import tree_map_only

from ..._torch.compiler import eager
from ..._torch.trace import span
from ...layout import gathers as _gathers
from .._masks import MaskToken
from .._state import Call
from . import learned_positions, llama4, recurrent, rope, whole_documents, xlstm
from .patch import Patch
from .qwen_vl import OPTIONAL_FIELDS, collect, spread
from .roberta import default_positions, first_position

__all__ = ["OPTIONAL_FIELDS", "Patch", "collect", "default_positions", "first_position", "spread"]

# The first that has a patch for a module is taken.
_FAMILIES: tuple[Callable[[Module], Patch | None], ...] = (
    rope.patch_for,
    learned_positions.patch_for,
    llama4.patch_for,
    xlstm.patch_for,
    whole_documents.patch_for,
    recurrent.patch_for,
)


def patch_for(module: Module) -> Patch | None:
    return next((patch for family in _FAMILIES if (patch := family(module))), None)


def apply(
    patch: Patch, call: Call, module: Module, stock: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """A patch that mixes tokens gets them in the plan's order, also in the probe."""
    if not patch.mixes_tokens:
        return patch.forward(call, module, stock, *args, **kwargs)
    return _mix(patch, call, module, stock, args, kwargs)


@eager
def _mix(
    patch: Patch, call: Call, module: Module, stock: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    def each_row(value: Any, reorder: Callable[[Tensor], Tensor]) -> Any:
        return tree_map_only(Tensor, lambda x: reorder(x) if x.shape[:2] == (1, rows) else x, value)

    args = args or (kwargs.pop("hidden_states"),)
    rows = args[0].shape[1]
    # A mixer's only mask is that of padding, which the plan knows.
    args, kwargs = each_row(tree_map_only(MaskToken, lambda _: None, (args, kwargs)), call.in_order)
    if call.batch.forest.unseen:
        real = _gathers.seen(call.batch).on(args[0].device)
        bound = inspect.signature(stock).bind(*args, **kwargs)
        names = [name for name in bound.signature.parameters if name.endswith("_mask")]
        bound.arguments |= dict.fromkeys(names, _gathers.padded(real, rows)[None])
        args, kwargs = bound.args, bound.kwargs
    _gathers.agree(call.batch)
    with span(type(module).__name__):
        return each_row(patch.forward(call, module, stock, *args, **kwargs), call.as_given)
