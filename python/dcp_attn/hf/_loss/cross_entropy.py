"""Cross entropy from hidden states, a chunk of rows at a time, so that the full logits never exist.

A label of -100 is ignored, as in PyTorch. Nothing here waits for the device.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from ..._batch.samples import IGNORED

# Each chunk reads the weight and its gradient once. From this many rows on, a GPU hides that behind the products.
_CHUNK_ROWS = 2048
# The weight's gradient is summed in the type of the products. In bf16 so many roundings matter less than the logits'.
_MAX_CHUNKS = 16
_BLOCK_VALUES = 1 << 25  # that are held in fp32 at once
_RECOMPUTED_LOGITS = 1 << 27  # in a chunk of `per_row`, where autograd holds about 14 bytes for each


class Transform(NamedTuple):
    """What a model does to its head's output: a factor, and then a soft cap unless that is 0."""

    scale: float = 1.0
    cap: float = 0.0

    def __call__(self, logits: Tensor) -> Tensor:
        logits = logits if self.scale == 1 else logits * self.scale
        return torch.tanh(logits / self.cap) * self.cap if self.cap else logits


def per_row(
    project: Callable[[Tensor], Tensor], hidden: Tensor, labels: Tensor, vocabulary: int, transform: Transform
) -> Tensor:
    """Each row's loss, in fp32, under any head. Backward computes each chunk's logits again."""

    def chunk(rows: Tensor, wanted: Tensor) -> Tensor:
        return functional.cross_entropy(transform(project(rows)).float(), wanted, reduction="none")

    size = max(_RECOMPUTED_LOGITS // vocabulary, -(-len(hidden) // _MAX_CHUNKS), 1)
    pairs = zip(hidden.split(size), labels.split(size), strict=True)
    return torch.cat([checkpoint(chunk, *pair, use_reentrant=False) for pair in pairs])


def summed(hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, transform: Transform) -> Tensor:
    """The sum of the rows' losses, in fp32, under a linear head. It takes three matrix products, as the stock loss."""
    kind = hidden.device.type
    is_autocast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    dtype = torch.get_autocast_dtype(kind) if is_autocast and weight.dtype != torch.float64 else weight.dtype
    if dtype == torch.float16:  # its range holds the gradients only once the loss is scaled, so they wait for backward
        project = partial(functional.linear, weight=weight, bias=bias)
        return per_row(project, hidden, labels, len(weight), transform).sum()
    wanted = [torch.is_grad_enabled() and x is not None and x.requires_grad for x in (hidden, weight, bias)]
    total: Tensor = _Summed.apply(hidden, weight, bias, labels, transform, dtype, wanted)
    return total


def _block_rows(x: Tensor) -> int:
    return max(_BLOCK_VALUES // x.shape[1:].numel(), 1)


def _softmax_losses(logits: Tensor, labels: Tensor, transform: Transform, with_gradient: bool) -> Tensor:
    """[rows, 1] log-probabilities of the labels. `logits` becomes the losses' gradient, less the factor `scale`."""
    found, size = [], _block_rows(logits)
    memory = torch.empty_like(logits[:size], dtype=torch.float32)
    for block, label in zip(logits.split(size), labels.split(size), strict=True):
        z = memory[: len(block)].copy_(block)
        if transform.cap:
            tanh = z.mul_(transform.scale / transform.cap).tanh_()
            z = tanh * transform.cap
        elif transform.scale != 1:
            z.mul_(transform.scale)
        found.append(torch.log_softmax(z, 1, out=z).gather(1, label))
        if with_gradient and transform.cap:
            torch.ops.aten.tanh_backward(z.exp_().scatter_(1, label, found[-1].expm1()), tanh, grad_input=block)
        elif with_gradient:
            torch.exp(z, out=block).scatter_(1, label, found[-1].expm1().to(block.dtype))
    return torch.cat(found)


def _scaled(x: Tensor, factor: Tensor, dtype: torch.dtype) -> Tensor:
    """A GPU would round a factor without dimensions to the type of `x`. In blocks, since a CPU copies `x` to fp32."""
    result, size = torch.empty_like(x, dtype=dtype), _block_rows(x)
    for block, target in zip(x.split(size), result.split(size), strict=True):
        torch.mul(block, factor.view(1), out=target)
    return result


class _Summed(torch.autograd.Function):
    """Finds each chunk's gradients while its logits are there. Backward only scales them."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        labels: Tensor,
        transform: Transform,
        dtype: torch.dtype,
        wanted: list[bool],
    ) -> Tensor:
        ctx.scale, ctx.dtypes = transform.scale, [x if x is None else x.dtype for x in (hidden, weight, bias)]
        hidden, weight, bias = hidden.to(dtype), weight.to(dtype), None if bias is None else bias.to(dtype)
        d_hidden = hidden.new_empty(hidden.shape) if wanted[0] else None
        d_weight = weight.new_empty(weight.shape) if wanted[1] else None
        d_bias = weight.new_zeros(1, len(weight), dtype=torch.float32) if wanted[2] else None
        total = hidden.new_zeros((), dtype=torch.float32)
        size = max(_CHUNK_ROWS, -(-len(hidden) // _MAX_CHUNKS))
        for first in range(0, max(len(hidden), 1), size):
            rows, label = hidden[first : first + size], labels[first : first + size, None]
            counts = label != IGNORED
            logits = functional.linear(rows, weight, bias)
            total -= _softmax_losses(logits, label * counts, transform, any(wanted)).where(counts, 0).sum()
            if d_hidden is not None:
                torch.mm(logits, weight, out=d_hidden[first : first + size]).mul_(counts)
            if d_weight is not None:
                d_weight.addmm_(logits.T, rows * counts, beta=int(first > 0))
            if d_bias is not None:
                d_bias += counts.T.to(dtype) @ logits
            del logits
        ctx.save_for_backward(d_hidden, d_weight, None if d_bias is None else d_bias[0])
        return total

    @staticmethod
    def backward(ctx: Any, d_total: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "DCP's loss has no second derivative, so backward cannot take create_graph=True. "
                "Call dcp_attn.hf.disable(model) for such a step."
            )
        pairs = zip(ctx.saved_tensors, ctx.dtypes, strict=True)
        return *(x if x is None else _scaled(x, d_total * ctx.scale, dtype) for x, dtype in pairs), *[None] * 4
