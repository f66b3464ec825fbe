"""Just enough of libdcp, through ctypes, to run it on PyTorch's tensors in the benchmark's own process."""

import ctypes
from ctypes import POINTER, byref, c_double, c_int32, c_int64, c_size_t, c_void_p, sizeof
from typing import Any

import torch
from common import BUILD

LIBRARY = ctypes.CDLL(str(BUILD / "libdcp.so"))
TENSORS = ("q", "k", "v", "o", "lse", "d_o", "dlse", "dq", "dk", "dv")
DTYPES = {torch.float32: 0, torch.bfloat16: 1}


class Tensor(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("shape_strides_and_type", c_int64 * 6))


# The library takes structs that end early, and gives the missing fields their defaults.
class Operator(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("values", c_int32 * 6))


class Cluster(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("devices", c_int32), ("devices_per_node", c_int32))


class Call(ctypes.Structure):
    _fields_ = (("size", c_size_t), *((name, Tensor) for name in TENSORS))


def call(name: str, *arguments: object) -> None:
    error = ctypes.create_string_buffer(512)
    if getattr(LIBRARY, name)(*arguments, error):
        raise RuntimeError(error.value.decode())


def create(name: str, *arguments: object) -> c_void_p:
    handle = c_void_p()
    call(name, *arguments, byref(handle))
    return handle


def peak_flops(dtype: Any) -> float:
    flops = c_double()
    call("dcp_cpu_measure_peak", None, DTYPES[dtype], c_double(0.05), byref(flops))
    return flops.value


class Attention:
    """One device and one thread. Tensors are [tokens, heads, dim]."""

    def __init__(self, lengths: list[int], mask: str, q: Any, k: Any, v: Any, d_o: Any) -> None:
        self.batch = create("dcp_batch_create")
        for length in lengths:
            call("dcp_batch_add", self.batch, c_int64(length), mask.encode())
        op = Operator(sizeof(Operator), (q.shape[1], k.shape[1], q.shape[2], v.shape[2], DTYPES[q.dtype], 0))
        self.plan = create("dcp_plan_create", self.batch, byref(op), byref(Cluster(sizeof(Cluster), 1)), None)
        self.backend = create("dcp_backend_cpu_create", 1, None)
        self.context = create("dcp_context_create", self.plan, self.backend, None, None)
        self.tensors = {"q": q, "k": k, "v": v, "d_o": d_o, "lse": torch.zeros(*q.shape[:2], 1)}
        self.tensors |= {name: torch.zeros_like(x) for name, x in {"o": d_o, "dq": q, "dk": k, "dv": v}.items()}
        self.call = Call(sizeof(Call))
        for name, x in self.tensors.items():
            setattr(self.call, name, Tensor(x.data_ptr(), (*x.shape, *x.stride()[:2], DTYPES[x.dtype])))

    def slices(self, sequence: int) -> list[list[int]]:
        count = c_int64()
        LIBRARY.dcp_batch_slices.restype = POINTER(c_int64 * 6)
        first = LIBRARY.dcp_batch_slices(self.batch, c_int64(sequence), byref(count))
        return [list(first[i]) for i in range(count.value)]

    def pairs(self) -> int:
        LIBRARY.dcp_batch_pairs.restype = c_int64
        return int(LIBRARY.dcp_batch_pairs(self.batch))

    def forward(self) -> None:
        call("dcp_forward", self.context, byref(self.call))

    def backward(self) -> None:
        call("dcp_backward", self.context, byref(self.call))

    def close(self) -> None:
        LIBRARY.dcp_context_destroy(self.context)
        LIBRARY.dcp_backend_destroy(self.backend)
        LIBRARY.dcp_plan_release(self.plan)
        LIBRARY.dcp_batch_destroy(self.batch)
