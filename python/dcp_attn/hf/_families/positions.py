"""Models with a table of positions, which number a row's tokens in ways of their own.

RoBERTa's numbers start after the padding token's id, and skip that token. OPT's skip what the mask hides. BART's
decoder counts along the row whatever it is given.
"""

import inspect
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.nn import Module

from ...masks.forest import Ints
from .._layers.running import Pass
from .._patches.methods import Function
from .patch import Patch

_COUNTING_TABLES = re.compile(
    r"(Bart|BigBirdPegasus|Blenderbot(Small)?|Marian|MBart|Pegasus|PLBart)(Learned|Sinusoidal)PositionalEmbedding"
)


def first_position(backbone: Any) -> int:
    embeddings: Any = getattr(backbone, "embeddings", None)
    return embeddings.padding_idx + 1 if hasattr(embeddings, "create_position_ids_from_input_ids") else 0


def default_positions(backbone: Any, input_ids: Ints | None, real: NDArray[np.bool_]) -> Ints:
    """[1 or rows, tokens]: what any backbone would take, given no position_ids."""
    first = first_position(backbone)
    if first and input_ids is not None:
        real = input_ids != first - 1
    elif type(getattr(backbone, "embed_positions", None)).__name__ != "OPTLearnedPositionalEmbedding":
        return np.arange(first, first + real.shape[1])[None]
    return np.asarray(real.cumsum(1) * real + first - 1)


def _forward(running: Pass, module: Module, stock: Function, *args: Any, **kwargs: Any) -> Any:
    bound = inspect.signature(stock).bind(*args, **kwargs)
    bound.arguments["position_ids"] = running.columns
    return stock(*bound.args, **bound.kwargs)


def patch_for(module: Module) -> Patch | None:
    return Patch(_forward, counts_columns=True) if _COUNTING_TABLES.fullmatch(type(module).__name__) else None
