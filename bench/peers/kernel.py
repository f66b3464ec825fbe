"""PyTorch's CPU kernel behind the two inner calls of flash-attn that ring-flash-attn makes.

Tensors are [tokens, heads, dim], and the LSE is [heads, tokens]. A causal mask is aligned at the bottom right.
"""

import itertools
import sys
import types
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor

aten: Any = torch.ops.aten
attend = aten._scaled_dot_product_flash_attention_for_cpu
attend_backward = aten._scaled_dot_product_flash_attention_for_cpu_backward


def by_head(x: Tensor) -> Tensor:
    return x.transpose(0, 1)[None]


def by_token(x: Tensor) -> Tensor:
    return x[0].transpose(0, 1)


def _calls(starts_q: Tensor, starts_k: Tensor, causal: bool) -> Iterator[tuple[slice, slice, bool, bool]]:
    """Queries, keys, whether the call is causal, and whether it is its queries' second.

    The kernel's causal mask is aligned at the top left, so the keys before the square take a call of their own."""
    for (q0, q1), (k0, k1) in zip(*(itertools.pairwise(x.tolist()) for x in (starts_q, starts_k)), strict=True):
        square = k1 - (q1 - q0) if causal else k0
        yield slice(q0, q1), slice(square, k1), causal, False
        if square > k0:
            yield slice(q0, q1), slice(k0, square), False, True


def _forward(
    q: Tensor, k: Tensor, v: Tensor, cu_seqlens_q: Tensor, cu_seqlens_k: Tensor, causal: bool, **options: Any
) -> tuple[Tensor, Tensor, None, None]:
    out, lse = torch.empty_like(q), q.new_empty(q.shape[1], q.shape[0], dtype=torch.float32)
    for rows, keys, is_causal, second in _calls(cu_seqlens_q, cu_seqlens_k, causal):
        inputs = map(by_head, (q[rows], k[keys], v[keys]))
        part, part_lse = attend(*inputs, is_causal=is_causal, scale=options["softmax_scale"])
        if second:
            out[rows].lerp_(by_token(part), torch.sigmoid(part_lse[0] - lse[:, rows]).T[..., None].to(q.dtype))
            lse[:, rows] = torch.logaddexp(lse[:, rows], part_lse[0])
        else:
            out[rows], lse[:, rows] = by_token(part), part_lse[0]
    return out, lse, None, None


def _backward(cu_seqlens_q: Tensor, cu_seqlens_k: Tensor, causal: bool, softmax_scale: float, **x: Any) -> None:
    for rows, keys, is_causal, second in _calls(cu_seqlens_q, cu_seqlens_k, causal):
        inputs = map(by_head, (x["dout"][rows], x["q"][rows], x["k"][keys], x["v"][keys], x["out"][rows]))
        found = attend_backward(*inputs, x["softmax_lse"][None, :, rows], 0.0, is_causal, scale=softmax_scale)
        dq, x["dk"][keys], x["dv"][keys] = map(by_token, found)
        (x["dq"][rows].add_ if second else x["dq"][rows].copy_)(dq)


def import_ring_flash_attn() -> Any:
    """Its adapter for transformers is left out. The stand-in is gone afterwards, so that nothing else finds it."""
    calls: dict[str, object] = {"_flash_attn_varlen_forward": _forward, "_flash_attn_varlen_backward": _backward}
    calls |= dict.fromkeys(("_flash_attn_forward", "_flash_attn_backward"))
    adapters: dict[str, object] = dict.fromkeys(("substitute_hf_flash_attn", "update_ring_flash_attn_params"))
    stand_ins = {"flash_attn": {}, "flash_attn.flash_attn_interface": calls, "ring_flash_attn.adapters": adapters}
    for name, members in stand_ins.items():
        sys.modules[name] = types.ModuleType(name)
        vars(sys.modules[name]).update(members)
    with mock.patch.object(torch.jit, "script", torch.jit._script.script, create=True):  # newer PyTorch hides it
        import ring_flash_attn

    for name in stand_ins:
        del sys.modules[name]
    return ring_flash_attn
