"""DCP's own kernels. Python moves the messages, so C never calls back during a pass and no exception is lost."""

import ctypes
import itertools
import os
import threading
import weakref
from ctypes import byref
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .. import _native
from .._comm.transport import Transport, messages_of
from .._torch.trace import span
from .base import Needs, RankPass, Scores, describe, first_of, on_new_thread

_WIDEST_ON_GPU = 256
_contexts: "weakref.WeakKeyDictionary[_native.Handle, dict[object, _native.Handle]]" = weakref.WeakKeyDictionary()
_computing = threading.Lock()  # a back end serves one pass at a time


def _renew_lock() -> None:
    global _computing
    _computing = threading.Lock()


os.register_at_fork(after_in_child=_renew_lock)


def _allocate(gpu: int | None, size: int, stream: int | None) -> int | None:
    try:
        return int(torch.cuda.caching_allocator_alloc(size, gpu or 0, stream or 0))
    except RuntimeError:  # the library reports that memory ran out
        return None


def _deallocate(gpu: int | None, memory: int, stream: int | None) -> None:
    torch.cuda.caching_allocator_delete(memory)


_ALLOCATOR = {"allocate": _native.ALLOCATE(_allocate), "deallocate": _native.DEALLOCATE(_deallocate)}  # type: ignore[operator]


@cache
def _cpu_backend(threads: int) -> _native.Handle:
    return _native.Handle("dcp_backend_cpu_create", "dcp_backend_destroy", threads, None)


@cache
def _cuda_backend(gpu: int, fused: bool) -> _native.Handle:
    values = {"fused_backward": fused, "allocator": gpu or None, **_ALLOCATOR}
    options = _native.sized(_native.CudaOptions, values)
    return _native.Handle("dcp_backend_cuda_create_with", "dcp_backend_destroy", gpu, byref(options))


class Native:
    def __init__(self, name: str, fused: bool) -> None:
        self.name, self._fused = name, fused

    def absent(self, needs: Needs) -> str | None:
        if needs.device.type == "cpu":
            return "is for GPUs" if self._fused else None
        return first_of({"was not built, for want of nvcc": not _native.HAS_CUDA, "needs Ampere": needs.major < 8})

    def lacks(self, needs: Needs) -> str | None:
        width = max(needs.head_dim, needs.value_dim)
        return first_of(
            {
                f"heads of {width}": needs.device.type == "cuda" and width > _WIDEST_ON_GPU,
                "a repeatable backward": self._fused and needs.deterministic,
            }
        )

    def prepare(self, needs: Needs, work: RankPass) -> "NativePass":
        def create(backend: _native.Handle) -> _native.Handle:
            return _native.Handle("dcp_context_create_local", "dcp_context_destroy", address, work.rank, backend)

        # Both passes use one context. It has a reference of its own to the plan, and must not keep the handle alive.
        address, contexts = work.plan._as_parameter_, _contexts.setdefault(work.plan, {})
        key = self.name, needs.device, work.rank
        if key not in contexts:
            contexts[key] = (
                create(_cpu_backend(torch.get_num_threads()))
                if needs.device.type == "cpu"
                else on_new_thread(lambda: create(_cuda_backend(needs.device.index, self._fused)))
            )
        return NativePass(contexts[key], work)


class NativePass:
    def __init__(self, context: _native.Handle, work: RankPass) -> None:
        self._context, self._pass = context, work.which_pass
        program = _native.library.dcp_plan_program(work.plan, work.rank, work.which_pass)[0]
        self.scratch_bytes = self.workspace_bytes = int(program.workspace_bytes)
        #: A launch with its messages, a wait, or a run of other instructions.
        self._steps: list[tuple[int, Any]] = []
        instructions = enumerate(program.instructions[: program.instruction_count])
        for opcode, run in itertools.groupby(instructions, lambda each: max(each[1].opcode, _native.COPY)):
            (first, instruction), *others = run
            if opcode == _native.LAUNCH:
                self._steps.append((opcode, messages_of(program.messages, instruction)))
            else:
                self._steps.append((opcode, (first, 1 + len(others))))

    def run(self, tensors: dict[str, Tensor], workspace: Tensor, scores: Scores, transport: Transport) -> None:
        call = _native.Call(ctypes.sizeof(_native.Call), softmax_scale=scores.scale, softcap=scores.softcap)
        for name, x in tensors.items():
            setattr(call, name, describe(x) if x.dim() > 1 else x.data_ptr())
        call.workspace, call.workspace_bytes = workspace.data_ptr(), self.workspace_bytes
        call.stream = torch.cuda.current_stream().cuda_stream if workspace.is_cuda else None
        for opcode, arguments in self._steps:
            if opcode == _native.LAUNCH:
                transport.launch(workspace, arguments)
            elif opcode == _native.WAIT:
                transport.wait()
            else:
                with _computing, span("native"):
                    _native.call("dcp_compute", self._context, self._pass, byref(call), *arguments)
