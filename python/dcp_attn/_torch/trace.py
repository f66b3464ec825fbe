"""Named ranges for the PyTorch profiler and NVTX."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch

_NOTHING = contextlib.nullcontext()
# Nsight's tools set this in the programs that they start. Without it, NVTX's calls do nothing.
_NVTX = "NVTX_INJECTION64_PATH" in os.environ and torch.version.cuda is not None


@contextlib.contextmanager
def _range(name: str) -> Iterator[None]:
    with torch.profiler.record_function(name), torch.cuda.nvtx.range(name) if _NVTX else _NOTHING:
        yield


def span(name: str) -> contextlib.AbstractContextManager[None]:
    """A range called "dcp::" and `name`, if a profiler is running."""
    if torch.compiler.is_compiling() or not (_NVTX or torch._C._autograd._profiler_enabled()):
        return _NOTHING
    return _range(f"dcp::{name}")


def traced(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that is about to be called many times: each call is a `span`."""
    return function if span(name) is _NOTHING else _range(f"dcp::{name}")(function)
