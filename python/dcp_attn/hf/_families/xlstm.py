"""xLSTM, which in evaluation takes a long row in parts, with a cache. A rank's tokens must go through at once."""

import sys
from typing import Any

from .._layers.running import Pass
from .._patches.methods import Function
from .patch import Patch


def _forward(running: Pass, module: Any, stock: Function, *args: Any, **kwargs: Any) -> Any:
    size, module.config.max_inference_chunksize = module.config.max_inference_chunksize, sys.maxsize
    try:
        return stock(*args, **kwargs)
    finally:
        module.config.max_inference_chunksize = size


def patch_for(module: Any) -> Patch | None:
    return Patch(_forward) if type(module).__name__ == "xLSTMModel" else None
