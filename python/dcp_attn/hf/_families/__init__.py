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
from ...layout import gathers
from .._layers.attention import MaskHandle
from .._layers.running import Pass, recomputed_pass, running_pass
from .._patches.methods import Function
from . import llama4, older_mixers, positions, recurrent, rope, whole_documents, xlstm
from .patch import Patch
from .poolers import pooler_output
from .positions import default_positions, first_position
from .qwen_vl import OPTIONAL_FIELDS, collect, spread
from .rope import is_rotary, rotary_length

__all__ = [
    "OPTIONAL_FIELDS",
    "around",
    "collect",
    "default_positions",
    "first_position",
    "is_rotary",
    "patches_in",
    "pooler_output",
    "rotary_length",
    "spread",
]

# The first that has a patch for a module is taken.
_FAMILIES: tuple[Callable[[Module], Patch | None], ...] = (
    rope.patch_for,
    positions.patch_for,
    llama4.patch_for,
    xlstm.patch_for,
    older_mixers.patch_for,
    whole_documents.patch_for,
    recurrent.patch_for,
)


def patches_in(backbone: Module) -> dict[Module, Patch]:
    """What is inside a mixer is left to that one's patch."""
    found: dict[Module, Patch] = {}
    inner: set[Module] = set()
    for module in backbone.modules():
        if module not in inner and (patch := next(filter(None, (family(module) for family in _FAMILIES)), None)):
            found[module] = patch
            inner.update(module.modules() if patch.mixes_tokens else ())
    return found


def around(patch: Patch, module: Module, stock: Function, /, *args: Any, **kwargs: Any) -> Any:
    """In place of the module's forward. Outside a pass it steps aside."""
    forward = _mix if patch.mixes_tokens else _apply
    if (running := running_pass()) is not None:
        return forward(patch, running, module, stock, args, kwargs)
    if (running := recomputed_pass()) is None:
        return stock(*args, **kwargs)
    with running.running():
        return forward(patch, running, module, stock, args, kwargs)


def _apply(patch: Patch, running: Pass, module: Module, stock: Function, args: Any, kwargs: Any) -> Any:
    return patch.forward(running, module, stock, *args, **kwargs)


@eager
def _mix(patch: Patch, running: Pass, module: Module, stock: Function, args: Any, kwargs: Any) -> Any:
    """A mixer gets its tokens in the plan's order, also in the probe."""

    def each_row(value: Any, reorder: Callable[[Tensor], Tensor]) -> Any:
        return tree_map_only(Tensor, lambda x: reorder(x) if x.shape[:2] == (1, rows) else x, value)

    args = args or (kwargs.pop("hidden_states"),)
    rows = args[0].shape[1]
    # A mixer's only mask is that of padding, which the plan knows.
    args, kwargs = each_row(tree_map_only(MaskHandle, lambda _: None, (args, kwargs)), running.in_order)
    if running.plan.forest.unseen:
        real = gathers.seen(running.plan).on(args[0].device)
        bound = inspect.signature(stock).bind(*args, **kwargs)
        names = [name for name in bound.signature.parameters if name.endswith("_mask")]
        bound.arguments |= dict.fromkeys(names, gathers.padded(real, rows)[None])
        args, kwargs = bound.args, bound.kwargs
    with span(type(module).__name__):
        return each_row(_apply(patch, running, module, stock, args, kwargs), running.as_given)
