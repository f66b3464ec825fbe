"""Runs the library's CPU kernels on PyTorch's tensors, with nothing of the package in between."""

import math
from ctypes import byref, c_double, c_int64
from typing import Any

import torch
from dcp_attn import _native
from dcp_attn._native import DTYPES, Handle, call, sized


def peak_flops(dtype: Any) -> float:
    flops = c_double()
    call("dcp_cpu_measure_peak", None, DTYPES.index(dtype), 0.05, byref(flops))
    return flops.value


class Attention:
    """One device and one thread. Tensors are [tokens, heads, dim]."""

    def __init__(self, lengths: list[int], mask: str, q: Any, k: Any, v: Any, d_o: Any) -> None:
        self.batch = Handle("dcp_batch_create", "dcp_batch_destroy")
        for length in lengths:
            call("dcp_batch_add", self.batch, length, mask.encode())
        sizes = {"heads": q.shape[1], "kv_heads": k.shape[1], "head_dim": q.shape[2], "value_dim": v.shape[2]}
        op = sized(_native.Operator, sizes | {"dtype": DTYPES.index(q.dtype)})
        cluster = sized(_native.Cluster, {"devices": 1})
        call("dcp_cluster_preset", cluster, b"p4de")
        plan = Handle("dcp_plan_create", "dcp_plan_release", self.batch, op, cluster, None)
        backend = Handle("dcp_backend_cpu_create", "dcp_backend_destroy", 1, None)
        self.context = Handle("dcp_context_create", "dcp_context_destroy", plan, backend, None, None)
        self.tensors = {"q": q, "k": k, "v": v, "d_o": d_o, "lse": torch.zeros(*q.shape[:2], 1)}
        self.tensors |= {name: torch.zeros_like(x) for name, x in {"o": d_o, "dq": q, "dk": k, "dv": v}.items()}
        self.call = sized(_native.Call, {"softmax_scale": math.nan})
        for name, x in self.tensors.items():
            setattr(self.call, name, _native.Tensor(x.data_ptr(), *x.shape, *x.stride()[:2], DTYPES.index(x.dtype)))

    def slices(self, sequence: int) -> list[list[int]]:
        return [list(each) for each in _native.array_of(c_int64 * 6, "dcp_batch_slices", self.batch, sequence)]

    def pairs(self) -> int:
        return int(_native.library.dcp_batch_pairs(self.batch))

    def forward(self) -> None:
        call("dcp_forward", self.context, self.call)

    def backward(self) -> None:
        call("dcp_backward", self.context, self.call)
