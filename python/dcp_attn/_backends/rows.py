"""Runs a lowered pass's gathers and merges: by the library on a CPU, and by one Triton kernel on a GPU."""

import ctypes
from collections.abc import Callable
from ctypes import byref
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _native
from .base import Needs, describe

#: Is given a pass's tensors and workspace. What it returns runs `count` row operations from `first`.
Runner = Callable[[dict[str, Tensor], Tensor], Callable[[int, int], None]]


def table(pointer: Any, size: int, dtype: torch.dtype) -> Tensor:
    """A copy of that many bytes of the library's."""
    if size == 0:
        return torch.empty(0, dtype=dtype, device="cpu")
    return torch.frombuffer(bytearray(ctypes.string_at(pointer, size)), dtype=dtype)


def upload(x: Tensor, device: torch.device) -> Tensor:
    """From pinned memory, so that the host does not wait for the GPU."""
    return x.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else x


def on_host(program: _native.VarlenProgram, needs: Needs, staging: int) -> Runner:
    def bind(tensors: dict[str, Tensor], workspace: Tensor) -> Callable[[int, int], None]:
        buffers = (_native.Tensor * len(_native.BUFFERS))()
        for name, x in tensors.items():
            buffers[_native.BUFFERS.index(name)] = describe(x) if x.dim() > 1 else _native.Tensor(x.data_ptr())
        buffers[_native.WORKSPACE].data = workspace.data_ptr()
        buffers[_native.STAGING].data = workspace.data_ptr() + staging
        return lambda first, count: _native.library.dcp_varlen_run_rows(byref(program), first, count, buffers)

    return bind


def by_triton(program: _native.VarlenProgram, needs: Needs, staging: int) -> Runner:
    from . import triton_rows  # Triton comes only with PyTorch's builds for GPUs

    cells = (op.rows * op.heads for op in program.ops[: program.op_count])
    ops, parts = (
        upload(table(pointer, ctypes.sizeof(pointer._type_) * count, torch.int64), needs.device)
        for pointer, count in ((program.ops, program.op_count), (program.parts, program.part_count))
    )
    firsts = triton_rows.first_blocks(cells, needs)
    on_device = upload(torch.tensor(firsts, dtype=torch.int32, device="cpu"), needs.device)

    def bind(tensors: dict[str, Tensor], workspace: Tensor) -> Callable[[int, int], None]:
        buffers = [(0, 0, 0)] * len(_native.BUFFERS)
        for name, x in tensors.items():
            strides = x.stride()[:2] if x.dim() > 1 else (0, 1)
            buffers[_native.BUFFERS.index(name)] = (x.data_ptr(), strides[0] * x.itemsize, strides[1] * x.itemsize)
        buffers[_native.WORKSPACE] = (workspace.data_ptr(), 0, 0)
        buffers[_native.STAGING] = (workspace.data_ptr() + staging, 0, 0)
        addresses = upload(torch.tensor(buffers, dtype=torch.int64, device="cpu"), needs.device)
        return partial(triton_rows.launch, (ops, parts, on_device, addresses), firsts, triton_rows.constants(needs))

    return bind


def runner_for(program: _native.VarlenProgram, needs: Needs, staging: int) -> Runner:
    """The staging buffer starts `staging` bytes into the workspace."""
    return (by_triton if needs.device.type == "cuda" and program.op_count else on_host)(program, needs, staging)
