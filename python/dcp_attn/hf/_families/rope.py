"""Rotary embeddings that choose their frequencies by the last position that they see.

Each token gets the frequencies of the call that it came from.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad
from torch.utils._pytree import tree_map

from .._layers.running import Pass
from .._patches.methods import Function
from .patch import Patch


def is_rotary(module: Module) -> bool:
    """Whether it is one of transformers' own, under which attention depends only on the distances between tokens."""
    kind = type(module)
    return kind.__name__.endswith("RotaryEmbedding") and kind.__module__.startswith("transformers.")


def _kinds(module: Any) -> dict[str, str]:
    """By the type of layer, or by "" if all have one."""
    kinds = getattr(module, "rope_type", None)
    return kinds if isinstance(kinds, dict) else {"": str(kinds)}


def rotary_length(rotaries: Iterable[Any], length: int) -> int:
    """Equal for calls that get equal frequencies, and 0 for the usual ones. `length` is the last position plus 1."""
    found = 0
    for module, layers, kind in ((each, *item) for each in rotaries for item in _kinds(each).items()):
        if kind == "longrope":
            parameters = module.config.rope_parameters
            usual = (parameters[layers] if layers else parameters)["original_max_position_embeddings"]
            found = max(found, (usual + 1) * (length > usual))
        elif "dynamic" in kind and length >= (usual := module.original_max_seq_len):  # it remembers the longest
            longest = max(length, int(getattr(module, f"{layers}_max_seq_len_cached", module.max_seq_len_cached)))
            found = max(found, longest * (longest > usual))
    return found


def _forward(
    running: Pass, module: Module, stock: Function, x: Tensor, position_ids: Tensor, *args: Any, **kwargs: Any
) -> Any:
    def at(length: int, positions: Tensor) -> Any:
        output = stock(x, pad(positions, (0, 1), value=max(length - 1, 0)), *args, **kwargs)
        return tree_map(lambda each: each[..., :-1, :], output)

    lengths, of_tokens = running.rotary
    if of_tokens is None:
        return at(lengths[0], position_ids)
    found = None
    for length in lengths:
        at(0, position_ids[..., :0])  # it forgets the longest
        output = at(length, position_ids * (chosen := of_tokens == length))
        found = output if found is None else tree_map(lambda a, b, c=chosen: a.where(c[:, None], b), output, found)
    return found


def patch_for(module: Module) -> Patch | None:
    follows_length = any("dynamic" in kind or kind == "longrope" for kind in _kinds(module).values())
    return Patch(_forward) if follows_length and is_rotary(module) else None
