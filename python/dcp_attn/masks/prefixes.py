"""Rows of tokens, merged where they begin alike."""

from collections.abc import Sequence
from ctypes import c_int64, c_void_p
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import _native
from .builders import Mask, from_slices
from .forest import FAR, Forest, Ints, LayerMask, runs

# Sharing a first token or two would tie all documents into one sequence, for next to no gain.
MIN_SHARED_TOKENS = 4
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Merged(NamedTuple):
    forest: Forest
    indices: Ints  # for each of the rows' tokens, its index in the merged batch
    sources: Ints  # for each token of the merged batch, the first of the rows' tokens that it stands for


def combine(keys: Ints, more: Ints) -> Ints:
    """A 64-bit hash of each pair."""
    mixed = (keys.view(np.uint64) + np.uint64(1)) * _MULTIPLIER
    mixed = (mixed ^ (mixed >> np.uint64(29))) * _MULTIPLIER
    hashes: Ints = ((mixed ^ (mixed >> np.uint64(32))) + more.view(np.uint64)).view(np.int64)
    return hashes


def merge(keys: Ints, lengths: Sequence[int] | Ints, min_tokens: int = MIN_SHARED_TOKENS) -> Merged:
    """`keys` has a number for each token, row after row. Tokens are merged if they and all before them are equal."""
    keys, sizes = np.ascontiguousarray(keys, np.int64), np.array(lengths, np.int64)
    if len(keys) != sizes.sum():
        raise ValueError(f"there are {len(keys)} keys for {sizes.sum()} tokens")
    arguments = c_void_p(keys.ctypes.data), c_void_p(sizes.ctypes.data), len(sizes), min_tokens
    trie = _native.Handle("dcp_prefixes_create", "dcp_prefixes_destroy", *arguments)
    segments = np.frombuffer(bytes(_native.array_of(_native.Segment, "dcp_prefixes_segments", trie)), np.int64)
    indices = np.frombuffer(bytearray(_native.array_of(c_int64, "dcp_prefixes_indices", trie)), np.int64)
    row, start, tokens, parent = segments.reshape(-1, 4).T
    sources = runs((np.cumsum(sizes) - sizes)[row] + start, tokens)
    return Merged(Forest(tokens.tolist(), parent.tolist()), indices, sources)


def unmerged(lengths: Sequence[int]) -> Merged:
    everything = np.arange(sum(lengths))
    return Merged(Forest(lengths, [-1] * len(lengths)), everything, everything)


def shared_prefixes(rows: Sequence[Any], window: int | None = None) -> tuple[Mask, torch.Tensor, torch.Tensor]:
    """Merges rows of token ids where they begin alike, to any depth, so that shared tokens are computed once.

    Returns the mask of the merged sequence, `sources` and `indices`. With `x` holding a value for each token of each
    row, row after row, `x[sources]` is in merged order, and `y[indices]` takes a result back. Each token sees what it
    would in its own row: all up to itself, or the last `window` keys.
    """
    if window is not None and window < 1:
        raise ValueError(f"window ({window}) must be at least 1")
    ids = [torch.as_tensor(row, device="cpu") for row in rows]
    if any(row.dim() != 1 or (len(row) and row.is_floating_point()) for row in ids):
        raise ValueError("each row must be one list of whole numbers")
    keys = torch.cat([torch.zeros(0, dtype=torch.int64), *(row.long() for row in ids)])
    forest, indices, sources = merge(keys.numpy(), [len(row) for row in ids])
    mask, everything = LayerMask(back=(window or FAR) - 1), range(len(forest.sizes))
    made = from_slices(list(forest.slices(everything, mask)))
    return Mask(f"{len(rows)} merged rows", len(sources), made.add_to), torch.tensor(sources), torch.tensor(indices)
