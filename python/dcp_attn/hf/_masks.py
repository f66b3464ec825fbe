"""Each layer's mask, read from the function that the model itself builds for it.

transformers composes that function from a few known parts. Reading them gives the mask at any length, where trying it
on a short input would miss a window of 4,096 keys.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..masks.forest import FAR, LayerMask
from ._state import Call, running_call

_EVERYTHING = LayerMask(ahead=FAR)


@dataclass
class MaskToken:
    """Goes through the model in place of a mask tensor. It keeps the call alive for activation checkpointing."""

    mask: LayerMask
    call: Call | None
    padding: Tensor | None = None  # [rows, tokens], true at real tokens
    blocks: Tensor | None = None  # [rows, tokens]: the number of each token's block, or -1

    def __getitem__(self, index: tuple[slice, ...]) -> "MaskToken":
        """Gemma 4 cuts its masks to the queries that it keeps, which are all."""
        if not all(isinstance(each, slice) and not each.start and each.stop is None for each in index):
            raise TypeError("the model cuts its attention mask, which DCP never forms")
        return self

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the model computes with its attention mask (.{name}), which DCP never forms")


def _parts(function: Callable[..., Any]) -> tuple[str, dict[str, Any]]:
    """The name of what made the function, and the values that it was made with."""
    cells = getattr(function, "__closure__", None) or ()
    values = {name: cell.cell_contents for name, cell in zip(function.__code__.co_freevars, cells, strict=True)}
    is_stock = function.__module__ == "transformers.masking_utils"
    return function.__qualname__.split(".")[0] if is_stock else function.__qualname__, values


def _both(a: LayerMask, b: LayerMask) -> LayerMask:
    for one, other in ((a, b), (b, a)):
        if one.block_back is not None and other._replace(back=FAR) != _EVERYTHING:
            raise ValueError("its mask limits a two-way block of tokens by more than a window")
    if FAR not in (a.chunk, b.chunk) and a.chunk != b.chunk:
        raise ValueError("its mask has chunks of two sizes")
    blocks = [min(one.block_back, other.back) for one, other in ((a, b), (b, a)) if one.block_back is not None]
    return LayerMask(min(a.back, b.back), min(a.ahead, b.ahead), min(a.chunk, b.chunk), next(iter(blocks), None))


def _read(function: Callable[..., Any], token: MaskToken) -> LayerMask:
    name, values = _parts(function)
    match name:
        case "causal_mask_function":
            return LayerMask()
        case "bidirectional_mask_function" | "packed_sequence_mask_function":  # the plan keeps documents apart
            return _EVERYTHING
        case "sliding_window_overlay":
            return LayerMask(back=values["sliding_window"] - 1, ahead=FAR)
        case "sliding_window_bidirectional_overlay":
            return LayerMask(back=values["sliding_window"], ahead=values["sliding_window"])
        case "chunked_overlay":
            return LayerMask(ahead=FAR, chunk=values["chunk_size"])
        case "remap_positions_for_packed_sequence":
            return _read(values["mask_function"], token)
        case "and_masks":
            mask = _EVERYTHING
            for each in values["mask_functions"]:
                mask = _both(mask, _read(each, token))
            return mask
        case "or_masks":
            first, *others = values["mask_functions"]
            if len(others) == 1 and _parts(others[0])[0] == "blockwise_overlay":
                token.blocks = _parts(others[0])[1]["block_sequence_ids"]
                return _read(first, token)._replace(block_back=FAR)
            name = _parts(others[0])[0]
    raise ValueError(f"its attention mask has a part that DCP does not know, {name}")


def make_mask(
    *_: object, mask_function: Callable[..., Any], attention_mask: Tensor | None = None, **__: object
) -> MaskToken:
    """For AttentionMaskInterface."""
    token = MaskToken(LayerMask(), running_call(), attention_mask)
    token.mask = _read(mask_function, token)
    return token
