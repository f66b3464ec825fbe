"""Variable-length attention by others' kernels. Tensors are [tokens, heads, dim], and the LSE is [heads, tokens]."""

import importlib
import importlib.util
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from .segments import CAUSAL, FULL, Window


@dataclass(frozen=True)
class Sequences:
    """Where each one's queries and keys start, and then their totals; as lists, and as int32 on the device."""

    starts: tuple[list[int], list[int]]
    on_device: tuple[Tensor, Tensor]
    longest: tuple[int, int]
    window: Window


class Kernel(Protocol):
    def forward(self, q: Tensor, k: Tensor, v: Tensor, s: Sequences, scale: float, softcap: float) -> list[Tensor]:
        """The output and the LSE."""

    def backward(self, tensors: list[Tensor], s: Sequences, scale: float, softcap: float) -> list[Tensor]:
        """From dO, Q, K, V, O and the LSE to dQ, dK and dV."""


def _refuse(softcap: float) -> None:
    if softcap:
        raise ValueError("PyTorch's fused attention has no soft cap: install flash-attn, or use DCP's own kernels")


class Fused:
    """PyTorch's FlashAttention."""

    @staticmethod
    def _options(s: Sequences, scale: float) -> dict[str, Any]:
        return {"scale": scale, "window_size_left": s.window[0], "window_size_right": s.window[1]}

    def forward(self, q: Tensor, k: Tensor, v: Tensor, s: Sequences, scale: float, softcap: float) -> list[Tensor]:
        _refuse(softcap)
        shapes = (*s.on_device, *s.longest, 0.0, s.window == CAUSAL)
        return list(torch.ops.aten._flash_attention_forward(q, k, v, *shapes, False, **self._options(s, scale))[:2])

    def backward(self, tensors: list[Tensor], s: Sequences, scale: float, softcap: float) -> list[Tensor]:
        shapes = (*s.on_device, *s.longest, 0.0, s.window == CAUSAL)
        unused = [tensors[0].new_empty(size, dtype=torch.uint64) for size in ((2,), ())]  # the state of dropout
        return list(torch.ops.aten._flash_attention_backward(*tensors, *shapes, *unused, **self._options(s, scale)))


class FlashAttn:
    """flash-attn, from 2.7. Only its inner calls take an LSE that is not their own."""

    def __init__(self, interface: Any) -> None:
        self._interface = interface

    @staticmethod
    def _options(s: Sequences, scale: float, softcap: float) -> dict[str, Any]:
        options = {"dropout_p": 0.0, "softmax_scale": scale, "causal": s.window == CAUSAL, "softcap": softcap}
        return options | {"window_size_left": s.window[0], "window_size_right": s.window[1], "alibi_slopes": None}

    def forward(self, q: Tensor, k: Tensor, v: Tensor, s: Sequences, scale: float, softcap: float) -> list[Tensor]:
        call = self._interface._flash_attn_varlen_forward
        return list(call(q, k, v, *s.on_device, *s.longest, **self._options(s, scale, softcap))[:2])

    def backward(self, tensors: list[Tensor], s: Sequences, scale: float, softcap: float) -> list[Tensor]:
        gradients = [torch.empty_like(x) for x in tensors[1:4]]
        options = self._options(s, scale, softcap) | {"deterministic": torch.are_deterministic_algorithms_enabled()}
        self._interface._flash_attn_varlen_backward(*tensors, *gradients, *s.on_device, *s.longest, **options)
        return gradients


class OnCpu:
    """PyTorch's fused attention for CPUs, which takes one sequence and a whole mask at a time."""

    ROWS = 512

    def _calls(self, s: Sequences, like: Tensor) -> Iterator[tuple[slice, slice, Tensor | None]]:
        for (q0, q1), (k0, k1) in zip(*map(itertools.pairwise, s.starts), strict=True):
            for row in range(q0, q1, self.ROWS):
                end = min(row + self.ROWS, q1)
                if s.window == FULL:
                    yield slice(row, end), slice(k0, k1), None
                    continue
                keys = slice(k0 if s.window == CAUSAL else max(k0, row + k1 - q1 - s.window[0]), end + k1 - q1)
                back = torch.arange(row, end)[:, None] + (k1 - q1) - torch.arange(keys.start, keys.stop)
                hidden = (back < 0) if s.window == CAUSAL else (back < 0) | (back > s.window[0])
                yield slice(row, end), keys, like.new_zeros(hidden.shape).masked_fill_(hidden, -torch.inf)

    @staticmethod
    def _by_head(x: Tensor, heads: int) -> Tensor:
        return x.expand(-1, heads, -1).transpose(0, 1)[None].contiguous()

    def forward(self, q: Tensor, k: Tensor, v: Tensor, s: Sequences, scale: float, softcap: float) -> list[Tensor]:
        _refuse(softcap)
        o, lse = torch.empty_like(q), q.new_empty(q.shape[1], len(q), dtype=torch.float32)
        for rows, keys, mask in self._calls(s, q):
            inputs = (self._by_head(x, q.shape[1]) for x in (q[rows], k[keys], v[keys]))
            found = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu(*inputs, attn_mask=mask, scale=scale)
            o[rows], lse[:, rows] = found[0][0].transpose(0, 1), found[1][0]
        return [o, lse]

    def backward(self, tensors: list[Tensor], s: Sequences, scale: float, softcap: float) -> list[Tensor]:
        d_o, q, k, v, o, lse = tensors
        dq, dk, dv = (torch.zeros_like(x, dtype=torch.float32) for x in (q, k, v))
        call = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward
        for rows, keys, mask in self._calls(s, q):
            inputs = (self._by_head(x, q.shape[1]) for x in (d_o[rows], q[rows], k[keys], v[keys], o[rows]))
            found = call(*inputs, lse[None, :, rows], 0.0, False, attn_mask=mask, scale=scale)
            dq[rows] = found[0][0].transpose(0, 1)
            dk[keys, 0] += found[1][0].float().sum(0)
            dv[keys, 0] += found[2][0].float().sum(0)
        return [dq, dk, dv]


def kernel_for(device: torch.device) -> Kernel:
    if device.type == "cpu":
        return OnCpu()
    if importlib.util.find_spec("flash_attn"):
        interface = importlib.import_module("flash_attn.flash_attn_interface")
        if hasattr(interface, "_wrapped_flash_attn_varlen_forward"):  # came with the arguments that are used here
            return FlashAttn(interface)
    return Fused()
