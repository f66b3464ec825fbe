"""The user's hooks on the layers. In a pass they see this rank's share of all tokens, and not the rank's own rows.

That is harmless for a hook that only looks. So it is given aliases of the tensors: a gradient can reach one of those
only if a loss reads what the hook saw, which is an error.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn import Module
from torch.utils._pytree import tree_leaves, tree_map_only

from .._patches.methods import Function, is_foreign


class Hook(NamedTuple):
    name: str  # of the hook and its module
    table: dict[int, Any]
    key: int


def foreign_hooks(backbone: Module) -> list[Hook]:
    return [
        Hook(f"the hook {getattr(hook, '__qualname__', type(hook).__name__)} on {name}", table, key)
        for name, module in backbone.named_modules()
        for table in (module._forward_pre_hooks, module._forward_hooks)
        for key, hook in table.items()
        if name and is_foreign(hook)
    ]


def _identity(values: Any) -> list[tuple[int, int]]:
    return [(id(x), x._version if isinstance(x, Tensor) and not x.is_inference() else 0) for x in tree_leaves(values)]


def _refuse_gradient(name: str, _: object) -> None:
    raise ValueError(
        f"the loss reads activations through {name}, which sees this rank's share of all ranks' tokens and not its own "
        "rows. Pass output_hidden_states=True and read those instead, or train without DCP"
    )


def _watched(name: str, hook: Function, note_change: Callable[[str], None], module: Module, *values: Any) -> Any:
    given = tree_map_only(Tensor, lambda x: x.view_as(x) if x.requires_grad else x, values)
    before, result = _identity(given), hook(module, *given)
    aliases = [x for x in tree_leaves(given) if isinstance(x, Tensor) and x.requires_grad]
    is_returned = result is None or any(_identity(result) == _identity(x) for x in (given[-1], given))
    if not is_returned or _identity(given) != before:
        note_change(name)
    elif any(x._backward_hooks or x.retains_grad for x in aliases):  # it looks at gradients, which must come this way
        return given if isinstance(given[-1], dict) and len(given) == 2 else given[-1]
    else:
        for alias in aliases:
            alias.register_hook(partial(_refuse_gradient, name))
    return result if not is_returned else None


@contextlib.contextmanager
def watching(hooks: Sequence[Hook], note_change: Callable[[str], None]) -> Iterator[None]:
    """`note_change` gets the name of a hook that does more than look."""
    stock = [(hook, hook.table[hook.key]) for hook in hooks if hook.key in hook.table]
    for hook, function in stock:
        hook.table[hook.key] = partial(_watched, hook.name, function, note_change)
    try:
        yield
    finally:
        for hook, function in stock:
            if hook.key in hook.table:
                hook.table[hook.key] = function
