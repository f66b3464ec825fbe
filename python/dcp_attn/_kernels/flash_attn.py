"""The FlashAttention packages. Only their inner calls take an LSE that is not their own, so these use those."""

import importlib
import importlib.metadata
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .base import Needs, Scores, first_of
from .varlen import CAUSAL, Kernel, Saved, Sequences, one_width

_LATENT = (192, 128)  # DeepSeek's heads and values, which have kernels of their own


@cache
def _module(name: str) -> Any:
    return importlib.import_module(name)


def _absent(needs: Needs, package: str, majors: range) -> str | None:
    """By the package's name, since FlashAttention-2 and -4 share one module. It is imported only by the check."""
    if needs.device.type != "cuda":
        return "is for GPUs"
    is_installed = any(importlib.metadata.distributions(name=package))
    return first_of({"is for other GPUs": needs.major not in majors, "is not installed": not is_installed})


def _lengths(s: Sequences) -> dict[str, Any]:
    return {
        "cu_seqlens_q": s.on_device[0],
        "cu_seqlens_k": s.on_device[1],
        "max_seqlen_q": s.longest[0],
        "max_seqlen_k": s.longest[1],
    }


def _options(s: Sequences, scores: Scores) -> dict[str, Any]:
    window = {"window_size_left": s.window[0], "window_size_right": s.window[1]}
    return _lengths(s) | window | {"softmax_scale": scores.scale, "softcap": scores.softcap}


class FlashAttention4(Kernel):
    name = "flash_attn_4"
    takes_dlse = True

    def absent(self, needs: Needs) -> str | None:
        return _absent(needs, "flash-attn-4", range(9, 12))

    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int] | None:
        if (head_dim, value_dim) == _LATENT and (needs.major > 9 or needs.group == 1):
            return _LATENT
        widths = one_width(head_dim, value_dim, 256)
        return (256, 256) if widths and widths[0] > 128 and needs.major > 9 else widths  # Blackwell has none between

    def repeatable(self, needs: Needs) -> bool:
        return max(needs.head_dim, needs.value_dim) <= 128

    @staticmethod
    def _options(s: Sequences, scores: Scores) -> dict[str, Any]:
        left, right = (None if side < 0 or s.window == CAUSAL else side for side in s.window)
        return _options(s, scores) | {
            "window_size_left": left,
            "window_size_right": right,
            "causal": s.window == CAUSAL,
        }

    def forward(
        self, q: Tensor, k: Tensor, v: Tensor, outputs: Sequence[Tensor], s: Sequences, scores: Scores
    ) -> Sequence[Tensor]:
        call = _module("flash_attn.cute.interface")._flash_attn_fwd
        return outputs[0], call(q, k, v, out=outputs[0], return_lse=True, **self._options(s, scores))[1]

    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        d_o, q, k, v, o, lse = saved
        options = self._options(s, scores) | dict(zip(("dq", "dk", "dv"), gradients, strict=True))
        options |= {"dlse": dlse, "deterministic": torch.are_deterministic_algorithms_enabled()}
        _module("flash_attn.cute.interface")._flash_attn_bwd(q, k, v, o, d_o, lse.contiguous(), **options)
        return gradients


class FlashAttention3(Kernel):
    name = "flash_attn_3"

    def absent(self, needs: Needs) -> str | None:
        return _absent(needs, "flash-attn-3", range(8, 10))

    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int] | None:
        return _LATENT if (head_dim, value_dim) == _LATENT and needs.major == 9 else one_width(head_dim, value_dim, 256)

    def repeatable(self, needs: Needs) -> bool:
        return max(self.padded(needs) or (0,)) <= 192

    @property
    def _operators(self) -> Any:
        _module("flash_attn_3._C")
        return torch.ops.flash_attn_3

    def forward(
        self, q: Tensor, k: Tensor, v: Tensor, outputs: Sequence[Tensor], s: Sequences, scores: Scores
    ) -> Sequence[Tensor]:
        options = _options(s, scores) | {"is_causal": s.window == CAUSAL, "num_splits": 1}
        return outputs[0], self._operators.fwd(q, k, v, out=outputs[0], **options)[1]

    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        options = {"is_causal": s.window == CAUSAL, "deterministic": torch.are_deterministic_algorithms_enabled()}
        self._operators.bwd(*saved[:5], saved.lse.contiguous(), *gradients, **_options(s, scores), **options)
        return gradients


class FlashAttention2(Kernel):
    """From 2.7, which gave the inner calls these arguments."""

    name = "flash_attn_2"

    def absent(self, needs: Needs) -> str | None:
        return _absent(needs, "flash-attn", range(8, 13))

    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int] | None:
        return one_width(head_dim, value_dim, 256)

    def repeatable(self, needs: Needs) -> bool:
        return True

    @staticmethod
    def _options(s: Sequences, scores: Scores) -> dict[str, Any]:
        return _options(s, scores) | {"causal": s.window == CAUSAL, "dropout_p": 0.0, "alibi_slopes": None}

    def forward(
        self, q: Tensor, k: Tensor, v: Tensor, outputs: Sequence[Tensor], s: Sequences, scores: Scores
    ) -> Sequence[Tensor]:
        call = _module("flash_attn.flash_attn_interface")._flash_attn_varlen_forward
        return list(call(q, k, v, **self._options(s, scores))[:2])

    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        call = _module("flash_attn.flash_attn_interface")._flash_attn_varlen_backward
        options = self._options(s, scores) | {"deterministic": torch.are_deterministic_algorithms_enabled()}
        call(*saved[:5], saved.lse.contiguous(), *gradients, **options)
        return gradients
