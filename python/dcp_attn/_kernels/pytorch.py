"""The GPU kernels that come with PyTorch: its copy of FlashAttention-2, and cuDNN's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _native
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


def _bucket(count: int, least: int = 256) -> int:
    """The next power of two. Some versions of cuDNN are wrong for lengths up to 128."""
    return 1 << (max(count, least) - 1).bit_length()


def _to_bucket(x: Tensor) -> Tensor:
    """Contiguous, since PyTorch 2.11 takes a row's pitch from the shape. The added rows belong to no sequence."""
    extra = _bucket(len(x)) - len(x)
    return (pad(x, (0, 0, 0, 0, 0, extra)) if extra else x).contiguous()


class CuDNN(Kernel):
    """It builds a graph, in tens of milliseconds, for each new shape. So every size of a call is rounded up."""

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

    def own_bytes(self, needs: Needs, which_pass: int, head_dim: int, value_dim: int) -> tuple[int, int]:
        """With copies of the inputs, and all of it for up to twice the rows."""
        queries, keys = super().own_bytes(needs, which_pass, head_dim, value_dim)
        row = needs.dtype.itemsize * head_dim
        return 2 * (queries + row * (1 if which_pass == _native.FORWARD else 3)), 2 * (keys + 2 * row)

    @staticmethod
    def _shapes(s: Sequences) -> tuple[Any, ...]:
        """The added sequences are empty."""
        count = len(s.on_device[0]) - 1
        starts = (torch.cat([x, x[-1:].expand(_bucket(count, 1) - count)]) for x in s.on_device)
        return *starts, *map(_bucket, s.longest)

    def forward(
        self, q: Tensor, k: Tensor, v: Tensor, outputs: Sequence[Tensor], s: Sequences, scores: Scores
    ) -> Sequence[Tensor]:
        inputs, options = map(_to_bucket, (q, k, v)), (True, 0.0, s.window == CAUSAL, False)
        o, lse = aten._cudnn_attention_forward(*inputs, None, *self._shapes(s), *options, scale=scores.scale)[:2]
        return o[: len(q)], lse[:, : len(q)]

    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        lse, state = pad(saved.lse, (0, _bucket(len(saved.q)) - len(saved.q))), _no_dropout_state(saved.q)[0]
        inputs = *map(_to_bucket, saved[:5]), lse.contiguous(), state, state, None
        found = aten._cudnn_attention_backward(*inputs, *self._shapes(s), 0.0, s.window == CAUSAL, scale=scores.scale)
        return [x[: len(like)] for x, like in zip(found, saved[1:4], strict=True)]
