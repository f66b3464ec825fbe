"""The GPU kernels that come with PyTorch: its copy of FlashAttention-2, and cuDNN's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .base import Needs, Scores, first_of
from .varlen import CAUSAL, Kernel, Saved, Sequences, one_width

aten: Any = torch.ops.aten
_OLDEST_CUDNN = 91800  # with which PyTorch itself makes variable-length calls


def _no_dropout_state(like: Tensor) -> list[Tensor]:
    return [like.new_empty(size, dtype=torch.uint64) for size in ((2,), ())]


class Flash(Kernel):
    name = "torch"
    has_softcap = False

    def absent(self, needs: Needs) -> str | None:
        return "is for GPUs" if needs.device.type != "cuda" else "needs Ampere" if needs.major < 8 else None

    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int] | None:
        return one_width(head_dim, value_dim, 256)

    def repeatable(self, needs: Needs) -> bool:
        return True  # it obeys torch.use_deterministic_algorithms

    @staticmethod
    def _options(s: Sequences, scores: Scores) -> dict[str, Any]:
        return {"scale": scores.scale, "window_size_left": s.window[0], "window_size_right": s.window[1]}

    def forward(
        self, q: Tensor, k: Tensor, v: Tensor, outputs: Sequence[Tensor], s: Sequences, scores: Scores
    ) -> Sequence[Tensor]:
        shapes = (*s.on_device, *s.longest, 0.0, s.window == CAUSAL)
        return list(aten._flash_attention_forward(q, k, v, *shapes, False, **self._options(s, scores))[:2])

    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        shapes = (*s.on_device, *s.longest, 0.0, s.window == CAUSAL, *_no_dropout_state(saved.q))
        return list(
            aten._flash_attention_backward(*saved[:5], saved.lse.contiguous(), *shapes, **self._options(s, scores))
        )


class CuDNN(Kernel):
    name = "cudnn"
    has_windows = has_softcap = False
    square_causal = True

    def absent(self, needs: Needs) -> str | None:
        if needs.device.type != "cuda":
            return "is for GPUs"
        version = torch.backends.cudnn.version() or 0
        return first_of({"is for other GPUs": needs.major not in (9, 10), "is before 9.18": version < _OLDEST_CUDNN})

    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int] | None:
        return one_width(head_dim, value_dim, 128)

    def repeatable(self, needs: Needs) -> bool:
        return False

    @staticmethod
    def _shapes(s: Sequences) -> tuple[Any, ...]:
        """cuDNN builds a graph for each pair of longest lengths, and old versions are wrong up to 128."""
        return *s.on_device, *(1 << (max(longest, 256) - 1).bit_length() for longest in s.longest)

    def forward(
        self, q: Tensor, k: Tensor, v: Tensor, outputs: Sequence[Tensor], s: Sequences, scores: Scores
    ) -> Sequence[Tensor]:
        inputs = (x.contiguous() for x in (q, k, v))  # PyTorch 2.11 takes a row's pitch from the shape
        options = True, 0.0, s.window == CAUSAL, False
        return list(aten._cudnn_attention_forward(*inputs, None, *self._shapes(s), *options, scale=scores.scale)[:2])

    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        inputs, state = (x.contiguous() for x in saved), _no_dropout_state(saved.q)[0]
        options = *self._shapes(s), 0.0, s.window == CAUSAL
        return list(aten._cudnn_attention_backward(*inputs, state, state, None, *options, scale=scores.scale))
