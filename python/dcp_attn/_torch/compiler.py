"""Keeps DCP's own code out of torch.compile, which should see only the stock model."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def eager(function: Function) -> Function:
    """Neither the function nor anything that it calls is compiled."""
    return cast(Function, torch.compiler.disable(function))


def eager_frame(function: Function) -> Function:
    """The function is not compiled, but what it calls may be."""
    return cast(Function, torch.compiler.disable(function, recursive=False))
