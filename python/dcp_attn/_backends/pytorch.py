"""The kernels that come with PyTorch: its copy of FlashAttention-2, cuDNN's, and its kernel for CPUs."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _native
from .base import Needs, Scores, first_of
from .varlen import CAUSAL, FULL, Kernel, Saved, Sequences, one_width

aten: Any = torch.ops.aten
_OLDEST_CUDNN = 91800  # with which PyTorch itself makes variable-length calls
_CPU_WINDOW_ROWS = 256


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

    def forward(self, q: Tensor, k: Tensor, v: Tensor, o: Tensor, s: Sequences, scores: Scores) -> Sequence[Tensor]:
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
        version = torch.backends.cudnn.version() or 0  # type: ignore[no-untyped-call]
        return first_of({"is for other GPUs": needs.major not in (9, 10), "is before 9.18": version < _OLDEST_CUDNN})

    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int] | None:
        return one_width(head_dim, value_dim, 128)

    def repeatable(self, needs: Needs) -> bool:
        return False

    @staticmethod
    def _shapes(s: Sequences) -> tuple[Any, ...]:
        """cuDNN builds a graph for each pair of longest lengths, and old versions are wrong up to 128."""
        return *s.on_device, *(1 << (max(longest, 256) - 1).bit_length() for longest in s.longest)

    def forward(self, q: Tensor, k: Tensor, v: Tensor, o: Tensor, s: Sequences, scores: Scores) -> Sequence[Tensor]:
        inputs = (x.contiguous() for x in (q, k, v))  # PyTorch 2.11 takes a row's pitch from the shape
        options = True, 0.0, s.window == CAUSAL, False
        return list(aten._cudnn_attention_forward(*inputs, None, *self._shapes(s), *options, scale=scores.scale)[:2])

    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        inputs, state = (x.contiguous() for x in saved), _no_dropout_state(saved.q)[0]
        options = *self._shapes(s), 0.0, s.window == CAUSAL
        return list(aten._cudnn_attention_backward(*inputs, state, state, None, *options, scale=scores.scale))


class OnCpu(Kernel):
    """It takes one sequence at a time, and a window only as a dense mask."""

    name = "torch"
    has_softcap = False
    square_causal = True
    call_bytes = 0  # a shared call saves nothing

    def absent(self, needs: Needs) -> str | None:
        return None if needs.device.type == "cpu" else "is for CPUs"

    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int] | None:
        return max(head_dim, value_dim), max(head_dim, value_dim)

    def repeatable(self, needs: Needs) -> bool:
        return True

    def own_bytes(self, needs: Needs, which_pass: int, head_dim: int, value_dim: int) -> tuple[int, int]:
        """A sequence's results, a dense copy of dO, and under a window fp32 sums of dK and dV and the mask."""
        size, mask = needs.dtype.itemsize, _CPU_WINDOW_ROWS * needs.dtype.itemsize * (needs.mask != "causal")
        if which_pass == _native.FORWARD:
            return size * value_dim + 8, mask
        return 2 * size * head_dim, 2 * (size + 4) * head_dim + mask

    @staticmethod
    def _calls(s: Sequences, like: Tensor) -> Iterator[tuple[slice, slice, Tensor | None]]:
        """Queries, keys and a mask."""
        left, right = s.window
        for (q0, q1), (k0, k1) in zip(*map(itertools.pairwise, s.starts), strict=True):
            if s.window in (FULL, CAUSAL):
                yield slice(q0, q1), slice(k0, k1), None
                continue
            for row in range(q0, q1, _CPU_WINDOW_ROWS):
                end, shift = min(row + _CPU_WINDOW_ROWS, q1), k1 - q1
                keys = slice(max(k0, row + shift - left), k1 if right < 0 else min(k1, end + shift + right))
                seen = like.new_ones(end - row, keys.stop - keys.start, dtype=torch.bool)
                diagonal = row + shift - keys.start
                seen = seen.triu_(diagonal - left) if right < 0 else seen.triu_(diagonal - left).tril_(diagonal + right)
                yield slice(row, end), keys, like.new_full(seen.shape, -torch.inf).masked_fill_(seen, 0)

    def forward(self, q: Tensor, k: Tensor, v: Tensor, o: Tensor, s: Sequences, scores: Scores) -> Sequence[Tensor]:
        lse = q.new_empty(q.shape[:2], dtype=torch.float32).T
        q, k, v = (x.transpose(0, 1)[None] for x in (q, k, v))
        for rows, keys, mask in self._calls(s, q):
            found, found_lse = aten._scaled_dot_product_flash_attention_for_cpu(
                q[:, :, rows], k[:, :, keys], v[:, :, keys], 0.0, s.window == CAUSAL, attn_mask=mask, scale=scores.scale
            )
            if len(found_lse[0, 0]) == len(o):
                return found[0].transpose(0, 1), found_lse[0]
            o[rows], lse[:, rows] = found[0].transpose(0, 1), found_lse[0]
        return o, lse

    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        d_o, q, k, v, o = (x.transpose(0, 1)[None] for x in saved[:5])
        dq, dk, dv = gradients
        has_window = s.window not in (FULL, CAUSAL)  # then several calls read each key
        if has_window:
            dk, dv = (x.new_zeros(x.shape, dtype=torch.float32) for x in (dk, dv))
        for rows, keys, mask in self._calls(s, q):
            inputs = d_o[:, :, rows], q[:, :, rows], k[:, :, keys], v[:, :, keys], o[:, :, rows]
            by_head = aten._scaled_dot_product_flash_attention_for_cpu_backward(
                *inputs, saved.lse[None, :, rows], 0.0, s.window == CAUSAL, attn_mask=mask, scale=scores.scale
            )
            found = [x[0].transpose(0, 1) for x in by_head]
            if (len(found[0]), len(found[1])) == (len(dq), len(dk)):
                return found
            dq[rows] = found[0]
            for total, x in zip((dk, dv), found[1:], strict=True):
                (total[keys].add_ if has_window else total[keys].copy_)(x)
        return dq, dk.to(dq.dtype), dv.to(dq.dtype)
