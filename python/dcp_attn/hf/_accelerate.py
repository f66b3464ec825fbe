"""The loader's losses are already shares of the step's, and `Accelerator.backward` would divide them again."""

import sys
import threading
from functools import partial

import torch
from torch import Tensor


def _divisor(thread: int) -> int:
    """That of the `Accelerator.backward` in which the thread waits, if it does. GPUs run backward elsewhere."""
    accelerator = getattr(sys.modules.get("accelerate"), "Accelerator", None)
    frame = sys._current_frames().get(thread)
    while accelerator and frame is not None:
        if frame.f_code.co_name == "backward" and isinstance(frame.f_locals.get("self"), accelerator):
            return int(frame.f_locals["self"].gradient_accumulation_steps)
        frame = frame.f_back
    return 1


def _restore(thread: int, gradient: Tensor) -> Tensor:
    # A gradient of exactly 1 means that the caller has multiplied the loss, to undo the division.
    return torch.where((gradient - 1).abs() < 1e-6, gradient, gradient * _divisor(thread))


def undo_division(loss: Tensor) -> None:
    """The loss keeps its value, and a plain `loss.backward()` is not affected."""
    if loss.requires_grad and "accelerate" in sys.modules:
        loss.register_hook(partial(_restore, threading.get_ident()))
