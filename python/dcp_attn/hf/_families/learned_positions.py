"""BART and its kin, whose decoders number a row's tokens themselves and pass those numbers to a table of positions."""

import inspect
import re
from collections.abc import Callable
from typing import Any

from torch.nn import Module

from .._state import Call
from .patch import Patch

_TABLES = re.compile(
    r"(Bart|BigBirdPegasus|Blenderbot(Small)?|Marian|MBart|Pegasus|PLBart)(Learned|Sinusoidal)PositionalEmbedding"
)


def _forward(call: Call, module: Module, stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    bound = inspect.signature(stock).bind(*args, **kwargs)
    bound.arguments["position_ids"] = call.positions
    return stock(*bound.args, **bound.kwargs)


def patch_for(module: Module) -> Patch | None:
    return Patch(_forward) if _TABLES.fullmatch(type(module).__name__) else None
