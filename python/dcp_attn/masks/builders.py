"""The masks that users build, and the library's batch of them."""

import operator
from collections.abc import Callable, Sequence
from ctypes import c_int64, c_void_p
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from .. import _native
from . import flex

_PAIRS_AT_A_TIME = 1 << 24


@dataclass(frozen=True)
class Mask:
    """Made by this module's functions. `length` is None if it fits a sequence of any length."""

    description: str
    length: int | None
    add_to: Callable[[_native.Handle, int], None]

    def __repr__(self) -> str:
        return f"Mask({self.description})"


def _whole(value: Any) -> int:
    return max(min(operator.index(value), _native.UNBOUNDED), -_native.UNBOUNDED)


def _wholes(values: Sequence[Any]) -> Any:
    return (c_int64 * len(values))(*map(_whole, values))


def _built(name: str, length: int, *arguments: object) -> Mask:
    """Tensors among the arguments stand for their data."""

    def add(batch: _native.Handle, _: int) -> None:
        plain = (c_void_p(a.data_ptr()) if isinstance(a, torch.Tensor) else a for a in arguments)
        _native.call(f"dcp_batch_add_{name}", batch, *plain)

    return Mask(f"{name} of {length} tokens", length, add)


def named(name: str, **parameters: int) -> Mask:
    """For example, named("window", size=1024)."""
    text = name + ":" * bool(parameters) + ",".join(f"{key}={value}" for key, value in parameters.items())
    return Mask(text, None, lambda batch, length: _native.call("dcp_batch_add", batch, _whole(length), text.encode()))


def from_slices(slices: Sequence[Sequence[int | None]]) -> Mask:
    """The pairs with q0 <= q < q1, k0 <= k < k1 and lo <= k - q <= hi in any slice. None leaves lo or hi open."""
    bounds: list[Any] = []
    for index, each in enumerate(slices):
        if not hasattr(each, "__len__") or len(each) != 6 or any(bound is None for bound in each[:4]):
            raise ValueError(f"slice {index} must be [q0, q1, k0, k1, lo, hi], and is {each!r}")
        bounds += [*each[:4], -_native.UNBOUNDED if each[4] is None else each[4]]
        bounds.append(_native.UNBOUNDED if each[5] is None else each[5])
    arguments = _wholes(bounds), len(slices)
    return Mask(
        f"{len(slices)} slices",
        None,
        lambda batch, length: _native.call("dcp_batch_add_slices", batch, _whole(length), *arguments),
    )


def shared_question(question_tokens: int, answer_tokens: Sequence[int]) -> Mask:
    """A question followed by answers. Each answer sees the question and itself, causally."""
    arguments = _whole(question_tokens), _wholes(answer_tokens), len(answer_tokens)
    return _built("shared_question", int(question_tokens + sum(answer_tokens)), *arguments)


def blockwise(block_tokens: Sequence[int], sink_blocks: int = 1, window_blocks: int = 2, test_blocks: int = 1) -> Mask:
    """Each block sees the sinks, the window before it and itself, causally. The test blocks see all before them."""
    counts = map(_whole, (len(block_tokens), sink_blocks, window_blocks, test_blocks))
    return _built("blockwise", int(sum(block_tokens)), _wholes(block_tokens), *counts)


def prefix_tree(segment_tokens: Sequence[int], parents: Sequence[int]) -> Mask:
    """Each segment sees its ancestors, and itself causally. A parent is an earlier segment, or -1."""
    if len(parents) != len(segment_tokens):
        raise ValueError(f"there are {len(segment_tokens)} segments and {len(parents)} parents")
    arguments = _wholes(segment_tokens), _wholes(parents), len(parents)
    return _built("prefix_tree", int(sum(segment_tokens)), *arguments)


def ranges(keys: Any) -> Mask:
    """`keys` is [tokens, ranges, 2]: the keys [start, end) of each query."""
    array = torch.as_tensor(keys, device="cpu")
    if array.dim() != 3 or array.shape[2] != 2 or array.is_floating_point():
        raise ValueError(f"ranges must be whole numbers of shape [tokens, ranges, 2], not {list(array.shape)}")
    own = array.to(torch.int64).clone(memory_format=torch.contiguous_format)
    return _built("ranges", len(own), len(own), own, own.shape[1])


def block_sparse(length: int, block_tokens: int, bitmap: Any, causal: bool = False) -> Mask:
    """`bitmap` is true where a block of queries sees a block of keys."""
    own = (torch.as_tensor(bitmap, device="cpu") != 0).contiguous()
    blocks = -(-length // max(block_tokens, 1))
    if own.shape != (blocks, blocks):
        raise ValueError(f"the bitmap must be [{blocks}, {blocks}], not {list(own.shape)}")
    return _built("block_sparse", length, _whole(length), _whole(block_tokens), own, int(causal))


def _from_rows(length: int, rows_of: Callable[[int, int], torch.Tensor]) -> Mask:
    """Finds the runs of keys in each row, a few rows at a time."""
    step = max(_PAIRS_AT_A_TIME // max(length, 1), 1)
    found = [torch.zeros(0, 2, dtype=torch.int64)]
    for start in range(0, length, step):
        seen = torch.nn.functional.pad(rows_of(start, min(start + step, length)), (1, 1))
        found.append((seen[:, 1:] != seen[:, :-1]).nonzero() + torch.tensor([start, 0]))
    row, key = torch.cat(found).unbind(1)
    edges = torch.bincount(row, minlength=length)
    keys = torch.zeros(length, int(edges.max()) if length else 0, dtype=torch.int64)
    keys[row, torch.arange(len(row)) - (edges.cumsum(0) - edges)[row]] = key
    return ranges(keys.view(length, keys.shape[1] // 2, 2))


def from_matrix(matrix: Any) -> Mask:
    """`matrix` is boolean, [queries, keys], and true where the query sees the key."""
    seen = torch.as_tensor(matrix, device="cpu")
    if seen.dtype != torch.bool or seen.dim() != 2 or seen.shape[0] != seen.shape[1]:
        raise ValueError(f"the matrix must be square and boolean, not {list(seen.shape)} of {seen.dtype}")
    return _from_rows(len(seen), lambda start, end: seen[start:end])


def from_flex(mask_mod: Any) -> Mask:
    """From a FlexAttention function mask_mod(b, h, q_idx, kv_idx), which is given 0 for b and h, or a BlockMask.

    The time follows the length of the mask's edges, if the function uses comparisons, logic, arithmetic on whole
    numbers and look-ups in tensors. Where other operations decide, it is asked about every pair. Results are cached.
    """

    def add(batch: _native.Handle, length: int, slices: Any = None) -> None:
        slices = flex.slices_of_function(mask_mod, length) if slices is None else slices
        _native.call("dcp_batch_add_slices", batch, _whole(length), c_void_p(slices.ctypes.data), len(slices))

    if hasattr(mask_mod, "kv_indices"):
        return Mask("a BlockMask", mask_mod.shape[-1], partial(add, slices=flex.slices_of_block_mask(mask_mod)))
    if not callable(mask_mod):
        raise TypeError(f"from_flex takes a mask function or a BlockMask, not {type(mask_mod).__name__}")
    return Mask(getattr(mask_mod, "__name__", "a function"), None, add)


MaskLike = str | Mask | Sequence[Any]


def batch_of(lengths: Sequence[int], mask: MaskLike) -> _native.Handle:
    each = [mask] * len(lengths) if isinstance(mask, str | Mask) else mask
    if len(each) != len(lengths):
        raise ValueError(f"there are {len(lengths)} sequences and {len(each)} masks")
    batch = _native.Handle("dcp_batch_create", "dcp_batch_destroy")
    by_name = {name: named(name) for name in {given for given in each if isinstance(given, str)}}
    for index, (length, given) in enumerate(zip(lengths, each, strict=True)):
        own = by_name[given] if isinstance(given, str) else given if isinstance(given, Mask) else from_slices(given)
        if own.length not in (None, length):
            raise ValueError(f"sequence {index} has {length} tokens, and its mask is for {own.length}")
        own.add_to(batch, length)
    return batch


def slices_in(batch: object, sequence: int) -> list[Any]:
    """Of one of the library's batches, as tuples."""
    return [tuple(each) for each in _native.array_of(c_int64 * 6, "dcp_batch_slices", batch, sequence)]
