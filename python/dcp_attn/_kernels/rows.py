"""Runs a lowered pass's gathers and merges: by the library on a CPU, and by one Triton kernel on a GPU."""

import ctypes
import struct
from collections.abc import Callable
from ctypes import byref
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _native
from .._torch.upload import upload
from .base import Needs

#: Is given a pass's tensors and workspace. What it returns runs `count` row operations from `first`.
Runner = Callable[[dict[str, Tensor], Tensor], Callable[[int, int], None]]

_PLACES = {name: 3 * index for index, name in enumerate(_native.BUFFERS)}
_BUFFERS = struct.Struct("Pqq" * len(_native.BUFFERS))


def table(pointer: Any, size: int, dtype: torch.dtype) -> Tensor:
    """A copy of that many bytes of the library's."""
    if size == 0:
        return torch.empty(0, dtype=dtype, device="cpu")
    return torch.frombuffer(bytearray(ctypes.string_at(pointer, size)), dtype=dtype)


def _buffers(tensors: dict[str, Tensor], workspace: Tensor, staging: int) -> bytes:
    """A dcp_varlen_buffer for each dcp_buffer."""
    words = [0] * (3 * len(_native.BUFFERS))
    for name, x in tensors.items():
        at, strides = _PLACES[name], x.stride()
        words[at : at + 3] = x.data_ptr(), strides[0], strides[-1 if len(strides) < 3 else 1]
    words[_PLACES["workspace"]], words[_PLACES["staging"]] = workspace.data_ptr(), workspace.data_ptr() + staging
    return _BUFFERS.pack(*words)


def on_host(program: _native.VarlenProgram, needs: Needs, staging: int) -> Runner:
    def bind(tensors: dict[str, Tensor], workspace: Tensor) -> Callable[[int, int], None]:
        return partial(_native.library.dcp_varlen_run_rows, byref(program), _buffers(tensors, workspace, staging))

    return bind


def by_triton(program: _native.VarlenProgram, needs: Needs, staging: int) -> Runner:
    from . import triton_rows  # Triton comes only with PyTorch's builds for GPUs

    fixed = triton_rows.constants(needs)
    cells = (op.rows * op.heads for op in program.ops[: program.op_count])
    ops, parts = (
        upload(table(pointer, ctypes.sizeof(pointer._type_) * count, torch.int64), needs.device)
        for pointer, count in ((program.ops, program.op_count), (program.parts, program.part_count))
    )
    firsts = triton_rows.first_blocks(cells, needs)
    on_device = upload(torch.tensor(firsts, dtype=torch.int32, device="cpu"), needs.device)

    def bind(tensors: dict[str, Tensor], workspace: Tensor) -> Callable[[int, int], None]:
        buffers = bytearray(_buffers(tensors, workspace, staging))
        addresses = upload(torch.frombuffer(buffers, dtype=torch.int64), needs.device)
        return partial(triton_rows.launch, (ops, parts, on_device, addresses), firsts, fixed)

    return bind


def runner_for(program: _native.VarlenProgram, needs: Needs, staging: int) -> Runner:
    """The staging buffer starts `staging` bytes into the workspace."""
    return (by_triton if needs.device.type == "cuda" and program.op_count else on_host)(program, needs, staging)
