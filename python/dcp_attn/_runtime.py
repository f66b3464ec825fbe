"""Runs a plan's passes on tensors.

An operator of PyTorch takes only tensors and numbers, so a plan goes through it as a tensor that holds a key. Compiled
code then sees every plan as the same kind of input. The runtime lives as long as that tensor's storage, which autograd
keeps for backward.
"""

import itertools
import math
import threading
import weakref
from ctypes import byref

import torch

from . import _native
from ._group import Group

DTYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}

_keys = itertools.count()
_runtimes: dict[int, "Runtime"] = {}
_backends: dict[int, _native.Handle] = {}  # by number of threads
_computing = threading.Lock()  # a back end serves one pass at a time


def _describe(x: torch.Tensor) -> _native.Tensor:
    """What is wrong with a tensor is left to the library, which tells all ranks."""
    return _native.Tensor(x.data_ptr(), *x.shape, x.stride(0), x.stride(1), DTYPES.get(x.dtype, -1))


class Runtime:
    def __init__(self, plan: _native.Handle, group: Group, timeout: float) -> None:
        self.plan, self.group, self.timeout = plan, group, timeout
        self.context: _native.Handle | None = None

    def _make_context(self) -> _native.Handle:
        threads = torch.get_num_threads()
        if threads not in _backends:
            _backends[threads] = _native.Handle("dcp_backend_cpu_create", "dcp_backend_destroy", threads, None)
        options = _native.sized(_native.ContextOptions, {"timeout_seconds": self.timeout, "caller_workspace": 1})
        arguments = self.plan, _backends[threads], byref(self.group.transport), byref(options)
        return _native.Handle("dcp_context_create", "dcp_context_destroy", *arguments)

    def run(
        self,
        function: str,
        tensors: dict[str, torch.Tensor],
        per_head: dict[str, torch.Tensor | None],
        scale: float | None,
        softcap: float | None,
    ) -> None:
        # Only a tensor whose last dimension has gaps needs a copy.
        held = {name: x.contiguous() if x.stride(2) != 1 else x for name, x in tensors.items()}
        size = _native.library.dcp_plan_workspace_bytes(self.plan, self.group.rank)
        workspace = torch.empty(size, dtype=torch.uint8, device="cpu")
        call = _native.sized(
            _native.Call,
            {
                **{name: _describe(x) for name, x in held.items()},
                **{name: x.data_ptr() for name, x in per_head.items() if x is not None},
                "softmax_scale": math.nan if scale is None else float(scale),
                "softcap": float(softcap or 0),
                "workspace": workspace.data_ptr() or None,
                "workspace_bytes": size,
            },
        )
        with _computing:
            self.context = self.context or self._make_context()
            self.group.workspace = workspace
            try:
                _native.call(function, self.context, byref(call))
            finally:
                self.group.workspace = workspace.new_empty(0)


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
