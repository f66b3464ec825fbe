"""Rows of tokens, merged where they begin alike."""

import ctypes
from collections.abc import Sequence
from ctypes import c_int64, c_void_p
from typing import NamedTuple

import numpy as np

from .. import _native
from .forest import Forest, Ints, runs

# Sharing a first token or two would tie all documents into one sequence, for next to no gain.
MIN_SHARED_TOKENS = 4
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Segment(ctypes.Structure):
    _fields_ = tuple((name, c_int64) for name in ("row", "start", "tokens", "parent"))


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
    arguments = c_void_p(keys.ctypes.data), c_void_p(sizes.ctypes.data), c_int64(len(sizes)), c_int64(min_tokens)
    trie = _native.Handle("dcp_prefixes_create", "dcp_prefixes_destroy", *arguments)
    segments = np.frombuffer(bytes(_native.array_of(Segment, "dcp_prefixes_segments", trie)), np.int64)
    indices = np.frombuffer(bytearray(_native.array_of(c_int64, "dcp_prefixes_indices", trie)), np.int64)
    row, start, tokens, parent = segments.reshape(-1, 4).T
    sources = runs((np.cumsum(sizes) - sizes)[row] + start, tokens)
    return Merged(Forest(tokens.tolist(), parent.tolist()), indices, sources)


def unmerged(lengths: Sequence[int]) -> Merged:
    everything = np.arange(sum(lengths))
    return Merged(Forest(lengths, [-1] * len(lengths)), everything, everything)
