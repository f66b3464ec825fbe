"""Runs a plan's passes on tensors.

An operator of PyTorch takes only tensors and numbers, so a plan goes through it as a tensor that holds a key. Compiled
code then sees every plan as the same kind of input. The runtime lives as long as that tensor's storage, which autograd
keeps for backward.
"""

import contextlib
import itertools
import math
import threading
import warnings
import weakref
from collections.abc import Iterator
from ctypes import byref
from functools import cache

import torch

from . import _native
from ._group import Group
from ._torch_backend import TorchBackend

DTYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}
BACKENDS = ("auto", "native", "torch")

_keys = itertools.count()
_runtimes: dict[int, "Runtime"] = {}
_computing = threading.Lock()  # a back end serves one pass at a time
_spare: list[torch.Tensor] = []  # the CPU's workspace, between passes


@cache
def _native_backend(kind: str, *arguments: int | None) -> _native.Handle:
    return _native.Handle(f"dcp_backend_{kind}_create", "dcp_backend_destroy", *arguments)


def choose_backend(wanted: str, device: torch.device, dtype: torch.dtype) -> _native.Handle | TorchBackend:
    if device.type == "cpu":
        return TorchBackend(device) if wanted == "torch" else _native_backend("cpu", torch.get_num_threads(), None)
    if dtype == torch.float32:
        raise ValueError("on a GPU, DCP has no kernels for float32: plan with dtype=torch.bfloat16 or torch.float16")
    if wanted == "native" or (wanted == "auto" and _native.HAS_CUDA):
        try:
            return _native_backend("cuda", device.index)
        except ValueError as error:
            if wanted == "native":
                raise
            warnings.warn(f"DCP uses PyTorch's kernels in place of its own: {error}", stacklevel=1)
    return TorchBackend(device)


@contextlib.contextmanager
def _workspace(size: int, device: torch.device) -> Iterator[tuple[torch.Tensor, int]]:
    """Scratch memory for one pass, and the stream."""
    if device.type == "cuda":
        # It goes back to PyTorch's allocator at once, which hands it out again only to later work on this stream.
        with torch.cuda.device(device):
            yield torch.empty(size, dtype=torch.uint8, device=device), torch.cuda.current_stream().cuda_stream
        return
    # On a CPU, fresh pages would cost several percent of a pass. After a failure a transfer may still write to it.
    memory = _spare.pop() if _spare else None
    if memory is None or len(memory) < size:
        with torch.inference_mode(False):
            memory = torch.empty(size, dtype=torch.uint8, device=device)
    yield memory[:size], 0
    _spare.append(memory)


def _describe(x: torch.Tensor) -> _native.Tensor:
    """What is wrong with a tensor is left to the library, which tells all ranks."""
    return _native.Tensor(x.data_ptr(), *x.shape, x.stride(0), x.stride(1), DTYPES.get(x.dtype, -1))


class Runtime:
    def __init__(self, plan: _native.Handle, group: Group, dtype: torch.dtype, backend: str, timeout: float) -> None:
        self._plan, self._group, self._dtype, self._backend, self._timeout = plan, group, dtype, backend, timeout
        self._contexts: dict[torch.device, tuple[_native.Handle, TorchBackend | None]] = {}

    def _make_context(self, device: torch.device) -> tuple[_native.Handle, TorchBackend | None]:
        self._group.rows.require(device)
        backend = choose_backend(self._backend, device, self._dtype)
        options = _native.sized(_native.ContextOptions, {"timeout_seconds": self._timeout, "caller_workspace": 1})
        in_python = backend if isinstance(backend, TorchBackend) else None
        tables = byref(in_python.table) if in_python else backend, byref(self._group.rows.transport)
        return _native.Handle(
            "dcp_context_create", "dcp_context_destroy", self._plan, *tables, byref(options)
        ), in_python

    def run(
        self, function: str, tensors: dict[str, torch.Tensor | None], scale: float | None, softcap: float | None
    ) -> None:
        """`tensors` are by their names in dcp_call."""
        # Only a tensor whose last dimension has gaps needs a copy.
        held = {name: x if x.stride(-1) == 1 else x.contiguous() for name, x in tensors.items() if x is not None}
        device = held["q"].device
        values: dict[str, object] = {name: _describe(x) if x.dim() == 3 else x.data_ptr() for name, x in held.items()}
        values |= {"softmax_scale": math.nan if scale is None else float(scale), "softcap": float(softcap or 0)}
        size = _native.library.dcp_plan_workspace_bytes(self._plan, self._group.rank)
        with _computing, _workspace(size, device) as (workspace, stream):
            if device not in self._contexts:
                self._contexts[device] = self._make_context(device)
            context, in_python = self._contexts[device]
            values |= {"stream": stream or None, "workspace": workspace.data_ptr() or None, "workspace_bytes": size}
            self._group.rows.workspace = workspace
            try:
                with in_python.running(held | {"workspace": workspace}) if in_python else contextlib.nullcontext():
                    _native.call(function, context, byref(_native.sized(_native.Call, values)))
            finally:
                self._group.rows.workspace = torch.empty(0, device="cpu")


def register(runtime: Runtime) -> torch.Tensor:
    key = next(_keys)
    with torch.inference_mode(False):
        ticket = torch.tensor(key, device="cpu")
    _runtimes[key] = runtime
    weakref.finalize(ticket.untyped_storage(), _runtimes.pop, key)
    return ticket


def look_up(ticket: torch.Tensor) -> Runtime:
    runtime = _runtimes.get(int(ticket))
    if runtime is None:
        raise _native.DCPError("the plan of this attention is gone; keep a reference to it until backward has run")
    return runtime
