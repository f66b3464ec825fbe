"""The back end's table of functions."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from ctypes import addressof
from typing import Any

import torch

from .. import _native
from . import kernels
from .attend import Attention
from .reduce import Copy, Reduce
from .rows import Buffers


class TorchBackend:
    """For one plan and device. It works out each instruction's indices the first time, and keeps them."""

    def __init__(self, device: torch.device) -> None:
        self._buffers: Buffers = {}
        self._failure: BaseException | None = None
        self._device, self._kernel = device, kernels.kernel_for(device)
        self._steps: dict[int, Callable[[_native.Frame, Buffers], None]] = {}
        kinds = _native.BACKEND_CALLS
        calls = {name: kinds[name](self._run) for name in ("attention", "reduce", "copy")}
        calls |= {name: kinds[name](lambda *_: None) for name in ("release", "deallocate")}
        calls["prepare"] = kinds["prepare"](lambda *_: _native.OK)
        calls["allocate"] = kinds["allocate"](lambda *_: _native.ERR_UNSUPPORTED)  # each call brings its workspace
        self.table = _native.sized(_native.Backend, calls | {"name": b"torch"})

    @contextmanager
    def running(self, tensors: Mapping[str, torch.Tensor]) -> Iterator[None]:
        """Around a pass, with its tensors by name. What an instruction raised is raised again."""
        self._buffers = {_native.BUFFERS.index(name): x for name, x in tensors.items()}
        try:
            yield
        except _native.DCPError as error:
            raise self._failure or error from None
        finally:
            self._buffers, self._failure = {}, None

    def _step_of(self, frame: _native.Frame, step: _native.Instruction) -> Callable[[_native.Frame, Buffers], None]:
        if step.opcode == _native.ATTENTION:
            return Attention(frame, step, self._kernel, self._device)
        return (Reduce if step.opcode == _native.REDUCE else Copy)(frame, step, self._device)

    def _run(self, _: object, prepared: object, frames: Any, steps: Any, message: int) -> int:
        frame, step = frames[0], steps[0]
        try:
            if addressof(step) not in self._steps:
                with torch.inference_mode(False):
                    self._steps[addressof(step)] = self._step_of(frame, step)
            with torch.autocast(self._device.type, enabled=False):
                self._steps[addressof(step)](frame, self._buffers)
        except BaseException as error:
            self._failure = error
            _native.explain(message, repr(error))
            return _native.ERR_SYSTEM
        return _native.OK
