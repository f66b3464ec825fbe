"""Which tokens of a batch may be computed once for several rows."""

import re
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from ..masks.forest import Ints
from ..masks.prefixes import combine
from ._rows import Batch, is_causal
from ._state import Arguments, State

_RANDOM = re.compile(r"(?!attention_|attn_).*(dropout|drop_prob|drop_path|jitter|noise).*")
_HASHED_ROWS = 2048  # at a time, to bound the memory


def _is_random(module: Module) -> bool:
    if isinstance(module, torch.nn.modules.dropout._DropoutNd):
        return module.p > 0
    return any(isinstance(x, float | int) and x > 0 and _RANDOM.fullmatch(name) for name, x in vars(module).items())


def may_share(state: State, arguments: Arguments) -> bool:
    """Not with dropout or noise, which each row draws for itself; nor where a query sees what follows it."""
    is_random = any(each.training and _is_random(each) for each in state.backbone.modules())
    return is_causal(state, arguments) and not is_random


@cache
def _multipliers(count: int, device: torch.device) -> Tensor:
    draw = torch.Generator().manual_seed(count)
    return (torch.randint(-(2**63), 2**63 - 1, (count,), generator=draw, device="cpu") | 1).to(device)


def _hashes(x: Tensor) -> Ints:
    """Of each row's bytes."""
    rows = x.detach().reshape(len(x), x.shape[1:].numel()).contiguous()
    words = rows.view(torch.int16 if rows.element_size() > 1 else torch.int8)
    parts = [(part * _multipliers(words.shape[1], x.device)).sum(1) for part in words.split(_HASHED_ROWS)]
    return torch.cat(parts).cpu().numpy()


def _placeholders(config: Any) -> list[int]:
    return [x for kind in ("image", "video", "audio") if (x := getattr(config, f"{kind}_token_id", None)) is not None]


def keys_of(state: State, batch: Batch, rank: int) -> Ints | None:
    """Equal where all the backbone's inputs are, and so also the gradients that they pass on."""
    documents, ids = batch.documents, state.request.input_ids
    count, keys = len(documents.places), documents.is_padding
    if not count:
        return keys
    for name in sorted(documents.whole_numbers):
        planes = documents.whole_numbers[name].reshape(count, -1).T
        # Positions in planes that are all equal are those of text, however a rank was given them.
        keys = combine(keys, planes[0] + sum((plane - planes[0]) << 20 * i for i, plane in enumerate(planes[-3:])))
    if not batch.tensors:
        return keys
    if ids is None or ids.shape != batch.shape:
        # Equal embeddings of unknown origin may each need a gradient of their own.
        if any(x.requires_grad for x in batch.tensors.values()):
            return None
        ids = torch.zeros(batch.shape, dtype=torch.int64)
    tokens = ids.cpu().long().numpy().ravel()[documents.places]
    features = sum(_hashes(x)[documents.places] for x in batch.tensors.values())
    keys = combine(combine(keys, tokens), np.asarray(features))
    # A projector that starts at zero gives every image the same features.
    repeats = np.diff(features, append=0) == 0
    is_blank = np.isin(tokens, _placeholders(state.model.config)) & repeats
    keys[is_blank] = combine(keys, documents.places + (rank << 40))[is_blank]
    for start, end in block_ranges(documents.blocks, documents.lengths):  # each token sees all of its block
        keys[start] = combine(keys[start:end], np.arange(end - start)).sum()
    return keys


def block_ranges(blocks: Ints, lengths: Ints) -> list[tuple[int, int]]:
    """The runs of equal numbers other than -1, within documents."""
    edges = np.union1d(np.flatnonzero(np.diff(blocks, prepend=-1, append=-1)), np.cumsum(lengths)).tolist()
    return [(start, end) for start, end in pairwise(edges) if blocks[start] >= 0]
