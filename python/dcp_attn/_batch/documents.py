"""Where the documents of packed rows start, by the fields that collators write."""

import itertools
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..masks.forest import Ints

_OFFSETS = ("cu_seqlens", "cu_seq_lens", "cu_seq_lens_q", "cu_seq_lens_k")
#: Those with a value for each document, and all.
LISTS = ("seq_lengths", *_OFFSETS)
FIELDS = ("attention_mask", "seq_lengths", "position_ids", "seq_idx", *_OFFSETS)


def _starts_of_list(name: str, given: NDArray[Any], places: Ints, tokens: int) -> NDArray[np.bool_]:
    ends = np.cumsum(given) if name == "seq_lengths" else given.ravel()
    total = int(ends[-1]) if len(ends) else 0
    if total not in (tokens, len(places)) or (np.diff(ends, prepend=0) < 0).any():
        raise ValueError(f"{name} must divide up its {tokens} tokens, and ends at {total} or falls on the way")
    starts = np.zeros(len(places) + 1, bool)
    starts[np.searchsorted(places, ends) if total == tokens else ends] = True
    return starts[:-1]


def document_starts(
    real: NDArray[np.bool_],
    fields: Mapping[str, NDArray[Any] | None],
    jumps: Literal["start", "keep", "refuse"],
    must_agree: bool = False,
) -> NDArray[np.bool_]:
    """[rows, tokens], as `real` is, which is false at padding: true at the first real token of each document.

    A row starts one. So does a real token whose number in `attention_mask` or `seq_idx` is not that of the real token
    before it, or whose position is not above that one's. `jumps` says what a position does that skips ahead. Those
    fields are [rows, tokens] or [1, tokens]. The LISTS count along the flattened rows, either all tokens or the real
    ones. With `must_agree`, fields that differ on where documents start are an error; else each start counts.
    """
    places, counts = np.flatnonzero(real), real.sum(1)
    rows = np.zeros(len(places), bool)
    rows[(np.cumsum(counts) - counts)[counts > 0]] = True
    found, positions = {}, np.zeros(0, np.int64)
    for name in FIELDS:
        if (given := fields.get(name)) is None:
            continue
        if name in LISTS:
            starts = _starts_of_list(name, given, places, real.size)
        elif given.shape not in (real.shape, (1, real.shape[1])):
            raise ValueError(f"{name} must be {list(real.shape)}, as the tokens are, and is {list(given.shape)}")
        else:
            values = np.broadcast_to(given, real.shape)[real].astype(np.int64, copy=False)
            steps = np.diff(values, prepend=values[:1])
            if name == "position_ids":
                positions, starts = values, steps != 1 if jumps == "start" else steps < 1
            else:
                starts = steps != 0
        if (starts & ~rows).any():  # plain positions and a plain mask are often left beside the field that packs
            found[name] = starts | rows
    for (one, these), (other, those) in itertools.pairwise(found.items() if must_agree else ()):
        if not np.array_equal(these, those):
            raise ValueError(f"its {one} and its {other} disagree on where its documents start; keep one of them")
    starts = np.logical_or.reduce([rows, *found.values()])
    for at in np.flatnonzero((np.diff(positions) > 1) & ~starts[1 : len(positions)]) if jumps == "refuse" else ():
        raise ValueError(
            f"its position_ids jump from {positions[at]} to {positions[at + 1]}, which may or may not start a "
            "document; add seq_lengths to say where documents end"
        )
    result = np.zeros(real.shape, bool)
    result[real] = starts
    return result
