"""Cross entropy from hidden states, a chunk of rows at a time, so that the full logits never exist."""

import importlib
import importlib.util
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from ._attention import attention_dtype
from ._head import Head

# Logits in a chunk: 128 MB in fp32, or 256 rows at a vocabulary of 128K. Long batches take up to four times as many.
_CHUNK_LOGITS = 1 << 25


def _chunk_rows(vocabulary: int, rows: int) -> int:
    """At most a 64th of a long batch, since a chunk's logits exist about four times over."""
    return max(_CHUNK_LOGITS // vocabulary, min(rows // 64, 4 * _CHUNK_LOGITS // vocabulary), 1)


def per_row(project: Callable[[Tensor], Tensor], head: Head, hidden: Tensor, labels: Tensor, vocabulary: int) -> Tensor:
    """[rows] in fp32. Backward computes each chunk's logits again."""

    def chunk(rows: Tensor, wanted: Tensor) -> Tensor:
        return functional.cross_entropy(head.logits(project(rows)).float(), wanted, reduction="none")

    size = _chunk_rows(vocabulary, len(hidden))
    pairs = zip(hidden.split(size), labels.split(size), strict=True)
    return torch.cat([checkpoint(chunk, *pair, use_reentrant=False, preserve_rng_state=False) for pair in pairs])


class _SumWithGradients(torch.autograd.Function):
    """Finds each chunk's gradients while its logits are there."""

    @staticmethod
    def forward(ctx: Any, head: Head, labels: Tensor, hidden: Tensor, *weights: Tensor) -> Tensor:
        size, total = _chunk_rows(len(weights[0]), len(hidden)), hidden.new_zeros((), dtype=torch.float32)
        leaves = [x.detach().requires_grad_(x.requires_grad) for x in weights]
        sums = {x: torch.zeros_like(x, dtype=torch.float32) for x in leaves if x.requires_grad}
        d_hidden = torch.empty_like(hidden)
        for rows, d_rows, wanted in zip(*(x.detach().split(size) for x in (hidden, d_hidden, labels)), strict=True):
            with torch.enable_grad():
                logits = head.logits(functional.linear(rows.requires_grad_(), *leaves)).float()
                loss = functional.cross_entropy(logits, wanted, reduction="sum")
            del logits
            d_rows[:], *gradients = torch.autograd.grad(loss, [rows, *sums])
            for each, gradient in zip(sums.values(), gradients, strict=True):
                each += gradient
            total += loss
        ctx.save_for_backward(d_hidden, *(sums[x].to(x.dtype) if x.requires_grad else None for x in leaves))
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(x if x is None else x * scale for x in ctx.saved_tensors)


def _fused(hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, cap: float) -> Tensor:
    """All three find the gradients along with the loss, and so compute the logits only once."""
    total: Tensor
    options: Any = getattr(torch.nn, "LinearCrossEntropyOptions", None)
    if hidden.is_cuda and importlib.util.find_spec("liger_kernel"):
        liger = importlib.import_module("liger_kernel.transformers.functional").liger_fused_linear_cross_entropy
        total = liger(hidden, weight, labels, bias, reduction="sum", softcap=cap or None, accum_dtype=torch.float32)
    elif options and not cap and hidden.dtype == torch.float32:  # it rounds the sum to the inputs' type
        size = _chunk_rows(len(weight), len(hidden))
        how = options(allow_retain_graph=True, batch_chunk_size=size, chunking_method=None)
        total = functional.linear_cross_entropy(hidden, weight, labels, linear_bias=bias, reduction="sum", options=how)
    else:
        weights = (weight,) if bias is None else (weight, bias)
        total = _SumWithGradients.apply(Head(scale_and_cap=(1, cap)), labels, hidden, *weights)
    return total


def summed(
    embedding: Any, project: Callable[[Tensor], Tensor], head: Head, hidden: Tensor, labels: Tensor, vocabulary: int
) -> Tensor:
    """`project` is the forward of the output `embedding`."""
    if getattr(project, "__func__", None) is torch.nn.Linear.forward and len(hidden) and torch.is_grad_enabled():
        (scale, cap), dtype = head.scale_and_cap or (1, 0), attention_dtype(embedding.weight.dtype, hidden.device)
        if dtype != torch.float16:  # whose gradients would underflow before the loss is scaled
            bias = None if embedding.bias is None else (embedding.bias * scale).to(dtype)
            scaled = hidden if scale == 1 else hidden * scale
            return _fused(scaled.to(dtype), embedding.weight.to(dtype), bias, labels, cap)
    return per_row(project, head, hidden, labels, vocabulary).sum()
