"""Accelerate, known for 1.11 to 1.16. tests/python/hf/test_patches.py fails if one of these moves.

- `Accelerator.backward` divides a loss by the steps of accumulation, and the loader's losses are already shares of
  their step. So it is wrapped, to say what it divides by, and those losses alone multiply their gradient by that.
- `sync_gradients` is false for the micro-batches that DCP puts before the last of a step.
"""

import contextlib
import functools
import sys
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .methods import Function

_divisors = [1]  # of the backward that is running. Not for each thread, since a GPU's backward has its own.


@functools.cache
def _wrap_backward(kind: Any) -> None:
    stock: Function = kind.backward

    @functools.wraps(stock)
    def backward(accelerator: Any, loss: Tensor, **keywords: Any) -> Any:
        is_divided = keywords.get("scale_wrt_gas", True)  # DeepSpeed divides in Accelerate's place, unless told not to
        _divisors.append(accelerator.gradient_accumulation_steps if is_divided else 1)
        try:
            return stock(accelerator, loss, **keywords)
        finally:
            _divisors.pop()

    kind.backward = backward


def exempt_from_division(loss: Tensor) -> None:
    """The loss keeps its value, and a plain `loss.backward()` is not affected."""
    if loss.requires_grad and "accelerate" in sys.modules:
        _wrap_backward(sys.modules["accelerate"].Accelerator)
        loss.register_hook(lambda gradient: gradient * _divisors[-1])


@contextlib.contextmanager
def not_the_last(accelerator: Any) -> Iterator[None]:
    """DeepSpeed would otherwise take its optimizer's step."""
    before, accelerator.sync_gradients = accelerator.sync_gradients, False
    try:
        yield
    finally:
        accelerator.sync_gradients = before


def splits_rows(accelerator: Any) -> str | None:
    """The kind of parallelism by which it does, if any."""
    config = getattr(accelerator, "parallelism_config", None)
    return (
        "context"
        if getattr(config, "cp_enabled", False)
        else "sequence"
        if getattr(config, "sp_enabled", False)
        else None
    )
