"""PyTorch's kernel for CPUs. It takes one sequence at a time, and a window only as a matrix.

It computes whole blocks of 512 keys, masked or not, and is slow on rows that lie far apart. So a sequence is given
to it a few KV heads and a block of queries at a time, with just the keys that those see, and as dense copies.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _native
from .base import Needs, Scores
from .varlen import FULL, Kernel, Saved, Sequences

_attend: Any = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu.default
_differentiate: Any = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward.default

# The fastest of those tried, on Ice Lake with 32 and 8 heads of 128.
_BLOCK_ROWS = 512  # a block's queries times the query heads of a KV head, which are stacked
_MAX_QUERIES = 256  # of a block
_CACHE_BYTES = 1 << 19  # for the keys and values of one thread's heads


class _Block(NamedTuple):
    queries: slice
    keys: slice  # counted from its sequence's first
    mask: Tensor | None


def _blocks(queries: slice, keys: int, window: tuple[int, int], group: int, like: Tensor) -> list[_Block]:
    """All masks are views of one band."""
    count = queries.stop - queries.start
    left, right = keys - 1 if window[0] < 0 else window[0], count - 1 if window[1] < 0 else window[1]
    size, bands, blocks = min(max(_BLOCK_ROWS // group, 1), _MAX_QUERIES), {}, []
    size = -(-count // -(-count // size))  # so that they are about equal
    for row in range(0, count, size):
        rows, place = min(size, count - row), row + keys - count
        first, end, mask = max(0, place - left), min(keys, place + rows + right), None
        if window != FULL:
            if rows not in bands:
                seen = like.new_ones(rows, left + rows + right, dtype=torch.bool).triu_().tril_(left + right)
                bands[rows] = like.new_full(seen.shape, -torch.inf).masked_fill_(seen, 0).repeat_interleave(group, 0)
            mask = bands[rows][:, first - place + left : end - place + left]
        blocks.append(_Block(slice(queries.start + row, queries.start + row + rows), slice(first, end), mask))
    return blocks


def _pieces(s: Sequences, q: Tensor, k: Tensor) -> Iterator[tuple[slice, slice, list[_Block]]]:
    """A sequence's keys, some KV heads, and its blocks."""
    heads, group = k.shape[1], q.shape[1] // k.shape[1]
    for queries, keys in zip(*(itertools.starmap(slice, itertools.pairwise(each)) for each in s.starts), strict=True):
        columns = keys.stop - keys.start
        blocks = _blocks(queries, columns, s.window, group, q)
        step = torch.get_num_threads() * max(1, _CACHE_BYTES // (2 * columns * k.shape[2] * k.itemsize))
        for head in range(0, heads, step):
            yield keys, slice(head, head + step), blocks


def _by_head(x: Tensor) -> Tensor:
    return x.transpose(0, 1)[None].contiguous()


def _by_group(x: Tensor, kv_heads: int) -> Tensor:
    """[tokens, heads, ...] as [1, KV heads, tokens, group, ...]."""
    return x.view(len(x), kv_heads, -1, *x.shape[2:]).transpose(0, 1)[None]


class OnCpu(Kernel):
    name = "torch"
    has_softcap = False
    call_bytes = 0  # a shared call saves nothing

    def absent(self, needs: Needs) -> str | None:
        return None if needs.device.type == "cpu" else "is for CPUs"

    def widths(self, needs: Needs, head_dim: int, value_dim: int) -> tuple[int, int] | None:
        return max(head_dim, value_dim), max(head_dim, value_dim)

    def repeatable(self, needs: Needs) -> bool:
        return True

    def own_bytes(self, needs: Needs, which_pass: int, head_dim: int, value_dim: int) -> tuple[int, int]:
        """Dense copies, results, fp32 sums of dK and dV, and two bands."""
        size = needs.dtype.itemsize
        band = 2 * (size + 1) * min(max(_BLOCK_ROWS, needs.group), _MAX_QUERIES * needs.group)
        if which_pass == _native.FORWARD:
            return 2 * size * head_dim + 8 + band // needs.group, 2 * size * head_dim + band
        return 5 * size * head_dim + 8 + band // needs.group, 2 * (2 * size + 4) * head_dim + band

    def forward(
        self, q: Tensor, k: Tensor, v: Tensor, outputs: Sequence[Tensor], s: Sequences, scores: Scores
    ) -> Sequence[Tensor]:
        o, lse = outputs
        its_q, its_o, its_lse = (_by_group(x, k.shape[1]) for x in (q, o, lse.T))
        for keys, heads, blocks in _pieces(s, q, k):
            its_k, its_v = _by_head(k[keys, heads]), _by_head(v[keys, heads])
            for rows, seen, mask in blocks:
                stacked = its_q[:, heads, rows].flatten(2, 3)
                found = _attend(stacked, its_k[:, :, seen], its_v[:, :, seen], attn_mask=mask, scale=scores.scale)
                for whole, x in zip((its_o, its_lse), found, strict=True):
                    whole[:, heads, rows] = x.unflatten(2, (-1, whole.shape[3]))
        return outputs

    def backward(
        self, saved: Saved, gradients: Sequence[Tensor], s: Sequences, scores: Scores, dlse: Tensor | None
    ) -> Sequence[Tensor]:
        (d_o, q, k, v, o, lse), (dq, dk, dv) = saved, gradients
        its_dq, *inputs = (_by_group(x, k.shape[1]) for x in (dq, d_o, q, o, lse.T))
        for keys, heads, blocks in _pieces(s, q, k):
            its_k, its_v = _by_head(k[keys, heads]), _by_head(v[keys, heads])
            sums = [torch.zeros_like(each, dtype=torch.float32) for each in (its_k, its_v)]
            for rows, seen, mask in blocks:
                x = [each[:, heads, rows].flatten(2, 3) for each in inputs]
                found = _differentiate(
                    *x[:2], its_k[:, :, seen], its_v[:, :, seen], *x[2:], 0.0, False, attn_mask=mask, scale=scores.scale
                )
                its_dq[:, heads, rows] = found[0].unflatten(2, (-1, its_dq.shape[3]))
                for total, part in zip(sums, found[1:], strict=True):
                    total[:, :, seen].add_(part)
            dk[keys, heads], dv[keys, heads] = (each[0].transpose(0, 1) for each in sums)
        return gradients
