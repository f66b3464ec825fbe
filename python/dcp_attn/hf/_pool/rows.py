"""One rank's rows, as the documents in them and the tokens that must be computed. It all happens on the host."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..._batch.documents import document_starts
from ..._batch.samples import IGNORED
from ...masks.forest import Ints, runs
from .. import _families
from .._model.state import Reader, State
from .._patches.transformers import implementation_of
from .arguments import Arrays

Flags = NDArray[np.bool_]
COLUMNS = "dcp_columns"


@dataclass
class Documents:
    """What a rank tells its pool of a batch. Arrays have an entry for each token that is kept, or are left out."""

    lengths: Ints
    numbers: Arrays  # for the backbone, [tokens] or [tokens, planes]. Positions that just count are left out.
    marks: Arrays  # "padding", which no query sees; "blocks", as 1 + a two-way block's number; and "features"
    rotary_length: int = 0
    #: The arguments that move on the device: each one's shape, type, and need of a gradient.
    tensors: dict[str, tuple[tuple[int, ...], torch.dtype, bool]] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.lengths.sum())

    @cached_property
    def digest(self) -> bytes:
        hashed = hashlib.sha1(repr((self.lengths.tolist(), self.rotary_length)).encode(), usedforsecurity=False)
        for name, array in sorted((self.numbers | self.marks).items()):
            hashed.update(name.encode() + array.tobytes())
        return hashed.digest()


class Reading(NamedTuple):
    """How a call's rows are read."""

    reader: Reader
    is_causal: bool
    is_whole: bool = False  # whether the stock attention will run, on whole documents
    separates_at_jumps: bool = False
    fields: tuple[str, ...] = ()


@dataclass
class Rows:
    shape: tuple[int, int]
    places: Ints  # of the kept tokens, in the flattened batch
    documents: Documents
    real: int  # tokens
    is_packed: bool  # whether a row has documents that the stock model might not keep apart
    needs_stock: str | None  # why only the stock model gives these rows their result


def next_labels(arrays: Arrays) -> Ints | None:
    """[rows, tokens]: what each token should predict."""
    if "shift_labels" in arrays or "labels" not in arrays:
        return arrays.get("shift_labels")
    shifted = np.full_like(arrays["labels"], IGNORED)
    shifted[:, :-1] = arrays["labels"][:, 1:]
    return shifted


def read_by(state: State, reader: Reader, arrays: Arrays, shape: tuple[int, ...]) -> Flags:
    """The outputs that are read whatever attention_mask says."""
    columns, ids = np.broadcast_to(np.arange(shape[1]), shape), arrays.get("input_ids")
    if reader in ("next", "own"):
        labels = next_labels(arrays) if reader == "next" else arrays.get("labels")
        return np.zeros(shape, bool) if labels is None else np.asarray(labels != IGNORED)
    if reader == "last":
        pad = getattr(state.model.config.get_text_config(), "pad_token_id", None)
        counted = columns if pad is None or ids is None else columns * (ids != pad)
        return np.asarray(columns == counted.max(1, keepdims=True, initial=0))
    return np.asarray(columns == 0) if reader == "first" else np.full(shape, reader == "all")


def _given_positions(arrays: Arrays, shape: tuple[int, int]) -> Ints | None:
    """[rows, tokens], or [planes, rows, tokens] if the planes differ, as they do in an image."""
    given = arrays.get("position_ids", arrays.get("outer_position_ids"))
    if given is None:
        return None
    if given.ndim not in (2, 3) or given.shape[-1] != shape[1] or given.shape[-2] not in (1, shape[0]):
        raise ValueError(f"position_ids must be {list(shape)}, and are {list(given.shape)}")
    given = given[0] if given.ndim == 3 and (given == given[:1]).all() else given
    return np.broadcast_to(given, (*given.shape[:-2], *shape))


def _starts(state: State, arrays: Arrays, reading: Reading, real: Flags, given: Ints | None) -> tuple[Flags, bool]:
    """At each document's first real token; and whether the positions jump in a way that DCP cannot follow.

    Without a mask or a cache, the stock attention takes a jump for a new document, but recurrent layers do not.
    """
    description, fields = state.description, dict(arrays)
    counting = given if given is None or given.ndim == 2 else given[0] if len(given) == 4 else None
    jumps_matter = separates = False
    if counting is not None:
        steps = np.diff(counting, prepend=counting[:, :1] - 1)
        repeats = (steps == 0) & (counting > 0)
        jumps_matter = reading.separates_at_jumps and bool((repeats | (steps > 1)).any())
        separates = jumps_matter and description.separates_at_jumps
        counting = counting + np.cumsum(repeats, 1) if not separates and repeats.any() else counting
    fields["position_ids"] = counting  # type: ignore[assignment]
    if "first_keys" in arrays:  # such a mask alone says what a query sees
        fields = {"seq_idx": arrays["first_keys"]}
    is_unknown = bool(description.whole_documents) or (separates and description.mixers != "none")
    return document_starts(real, fields, "start" if separates else "keep"), jumps_matter and is_unknown


def _kept(state: State, reading: Reading, real: Flags, wanted: Flags, starts: Flags) -> tuple[Flags, Flags]:
    """The tokens to compute, and where documents begin among all tokens.

    Padding is dropped unless it is read, or has a real token after it that it may affect, if only by filling a window.
    """
    description, is_left = state.description, ~np.maximum.accumulate(real, 1)
    kept, begins = np.maximum.accumulate(wanted[:, ::-1], 1)[:, ::-1], starts.copy()
    if reading.is_causal and description.mixers == "none" and not reading.is_whole:
        kept = kept & (wanted | ~is_left)  # there it sees nothing, and is a document of its own
    else:
        begins[:, 1:] &= ~is_left[:, :-1]
        if description.masks_padding and not reading.is_whole:
            kept = kept & (~is_left | (wanted & is_left).any(1, keepdims=True))
    begins[:, :1] = True
    return kept, begins


def _positions(state: State, arrays: Arrays, real: Flags, starts: Flags, given: Ints | None) -> tuple[Ints, Ints]:
    """For all tokens: their positions, and their places in their rows, or in documents that are not the first."""
    columns, offsets = np.arange(real.shape[1]), np.zeros((1, 1), np.int64)
    if np.count_nonzero(starts) > np.count_nonzero(real.any(1)):
        offsets = np.maximum.accumulate(columns * (starts & (np.cumsum(starts, 1) > 1)), 1)
    if "position_ids" not in arrays:
        restarts = given is not None or arrays.get("attention_mask", offsets[:0]).max(initial=0) > 1
        given = _families.default_positions(state.backbone, arrays.get("input_ids"), real) - offsets * restarts
    assert given is not None
    return np.broadcast_to(given, (*given.shape[:-2], *real.shape)), np.broadcast_to(columns - offsets, real.shape)


def _why_stock(state: State, arrays: Arrays, real: Flags, kept: Flags, reading: Reading) -> str | None:
    if "first_keys" in arrays and (not arrays["is_regular"] or (kept & (arrays["first_keys"] < 0)).any()):
        return "its attention_mask is not one of whole documents, or padding that sees no key may be read"
    has_inner_padding = (np.maximum.accumulate(kept[:, ::-1], 1)[:, ::-1] & ~real).any()
    if not state.description.takes_padding and not reading.is_whole and has_inner_padding:
        return "this model treats padding in a way of its own"
    is_eager = state.description.has_own_blind_outputs and implementation_of(state.backbone.config) == "eager"
    if is_eager and not reading.is_whole and (kept & ~np.maximum.accumulate(real, 1)).any():
        return "padding on the left may be read, which this model's eager attention lets see the whole row"
    return None


def read(state: State, arrays: Arrays, reading: Reading, shape: tuple[int, int]) -> Rows:
    real: Any = np.ones(shape, bool) if "attention_mask" not in arrays else arrays["attention_mask"] != 0
    given = _given_positions(arrays, shape)
    starts, has_jumps = _starts(state, arrays, reading, real, given)
    kept, begins = _kept(state, reading, real, real | read_by(state, reading.reader, arrays, shape), starts)
    places = np.flatnonzero(kept)
    lengths = np.diff(np.searchsorted(places, np.flatnonzero(begins)), append=len(places))
    lengths = lengths[lengths > 0]

    positions, columns = _positions(state, arrays, real, starts, given)
    rotary_length = _families.rotary_length(
        state.survey.rotaries if state.survey else (), int(positions.max(initial=-1)) + 1
    )
    numbers = {name: arrays[name][kept] for name in reading.fields}
    numbers |= {"input_ids": arrays["input_ids"][kept].astype(np.int32)} if "input_ids" in arrays else {}
    numbers |= {COLUMNS: columns[kept]} if state.description.counts_columns else {}
    own = np.ascontiguousarray(positions[..., kept].T)
    if state.description.is_relative and not reading.is_whole and own.ndim == 1:
        own = own - np.repeat(own[np.cumsum(lengths) - lengths], lengths)
    counted = runs(np.full_like(lengths, _families.first_position(state.backbone)), lengths)
    if "position_ids" in arrays if reading.is_whole else not np.array_equal(own, counted):
        numbers["position_ids"] = own.astype(np.int32)

    marks = {"padding": ~real[kept]} | {name: arrays[name][kept] for name in ("blocks", "features") if name in arrays}
    marks |= {"blocks": marks["blocks"] + 1} if "blocks" in marks else {}
    documents = Documents(lengths, numbers, {name: x for name, x in marks.items() if x.any()}, rotary_length)
    is_packed = "first_keys" not in arrays and np.count_nonzero(starts) > np.count_nonzero(real.any(1))
    needs_stock = "its position_ids jump" if has_jumps else _why_stock(state, arrays, real, kept, reading)
    if rotary_length and reading.is_whole:
        needs_stock = "its rotary frequencies follow the length of the batch"
    return Rows(shape, places, documents, int(np.count_nonzero(real)), bool(is_packed), needs_stock)
