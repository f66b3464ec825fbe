"""Cross entropy from hidden states, a chunk of rows at a time, so that the full logits never exist."""

import importlib
import importlib.util
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, functional
from torch.utils.checkpoint import checkpoint

from ._attention import attention_dtype
from ._head import Head

# Logits in a chunk: 128 MB in fp32, or 256 rows at a vocabulary of 128K. Long batches take up to four times as many.
_CHUNK_LOGITS = 1 << 25


def _chunk_rows(vocabulary: int, rows: int) -> int:
    """At most a fortieth of a long batch, since a chunk's logits exist about three times over."""
    return max(_CHUNK_LOGITS // vocabulary, min(rows // 40, 4 * _CHUNK_LOGITS // vocabulary), 1)


def per_row(project: Callable[[Tensor], Tensor], head: Head, hidden: Tensor, labels: Tensor, vocabulary: int) -> Tensor:
    """[rows] in fp32. Backward computes each chunk's logits again."""

    def chunk(rows: Tensor, wanted: Tensor) -> Tensor:
        return functional.cross_entropy(head.logits(project(rows)).float(), wanted, reduction="none")

    size = _chunk_rows(vocabulary, len(hidden))
    pairs = zip(hidden.split(size), labels.split(size), strict=True)
    return torch.cat([checkpoint(chunk, *pair, use_reentrant=False, preserve_rng_state=False) for pair in pairs])


def _fused(hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, cap: float) -> Tensor | None:
    """These find the gradients along with the loss, and so compute the logits only once."""
    if hidden.is_cuda and importlib.util.find_spec("liger_kernel"):
        liger = importlib.import_module("liger_kernel.transformers.functional").liger_fused_linear_cross_entropy
        total: Tensor = liger(
            hidden, weight, labels, bias, reduction="sum", softcap=cap or None, accum_dtype=torch.float32
        )
        return total
    options: Any = getattr(torch.nn, "LinearCrossEntropyOptions", None)
    if options is None or cap or hidden.dtype != torch.float32:  # it returns the sum in the inputs' type
        return None
    chosen = options(
        allow_retain_graph=True, batch_chunk_size=_chunk_rows(len(weight), len(hidden)), chunking_method=None
    )
    return functional.linear_cross_entropy(hidden, weight, labels, linear_bias=bias, reduction="sum", options=chosen)


def summed(
    embedding: Module, project: Callable[[Tensor], Tensor], head: Head, hidden: Tensor, labels: Tensor, vocabulary: int
) -> Tensor:
    """`project` is the forward of the output `embedding`."""
    scale, cap = head.scale_and_cap or (1, 0)
    if getattr(project, "__func__", None) is torch.nn.Linear.forward and len(hidden) and torch.is_grad_enabled():
        linear: Any = embedding
        dtype = attention_dtype(linear.weight.dtype, hidden.device)
        bias = None if linear.bias is None else (linear.bias * scale).to(dtype)
        total = _fused((hidden if scale == 1 else hidden * scale).to(dtype), linear.weight.to(dtype), bias, labels, cap)
        if total is not None:
            return total
    return per_row(project, head, hidden, labels, vocabulary).sum()
