"""Reads a training sample: its tokens without padding, its documents, and the labels that count."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..masks.forest import Ints, runs
from . import documents
from .model import Labels

IGNORED = -100
LOSS_MASKS = ("completion_mask", "assistant_masks", "loss_mask")
#: The fields that are read here. Any other is the model's or the user's.
KNOWN_FIELDS = frozenset(
    ("input_ids", "labels", "shift_labels", "prompt_ids", "prompt_mask", "completions", *LOSS_MASKS, *documents.FIELDS)
)


@dataclass
class ParsedSample:
    """A sample as it is computed. Each label is what the model should predict at that token.

    `segments` are the lengths of the documents that the sample packs. With a shared prompt they are those of the
    prompt and the completions instead. The prompt's last token then starts each completion, to predict its first.
    """

    fields: Mapping[str, Any]  # as the user gave them
    tokens: Ints
    labels: Ints
    segments: tuple[int, ...]
    targets: int
    has_prompt: bool = False
    positions: Ints | None = None  # if the sample has its own
    kept: Ints | None = None  # where the tokens are in the sample's row, if not all are kept
    can_be_cut: bool = True

    def __len__(self) -> int:
        return len(self.tokens)

    @cached_property
    def digest(self) -> bytes:
        hashed = hashlib.sha256(repr((self.segments, self.has_prompt)).encode())
        for array in (self.tokens, self.labels, self.positions):
            hashed.update(b"" if array is None else array.tobytes())
        return hashed.digest()[:16]

    def pieces(self, max_tokens: int, start: int = 0) -> Iterator["ParsedSample"]:
        """Of `max_tokens` tokens, from token `start` on. Each starts a document anew, and its positions with it."""
        ends = np.cumsum([0, *self.segments])
        for first in range(start, len(self), max_tokens):
            part = slice(first, first + max_tokens)
            sizes = np.diff(ends.clip(first, first + max_tokens))
            segments, labels = tuple(sizes[sizes > 0].tolist()), self.labels[part]
            positions = None if self.positions is None else self.positions[part].copy()
            if positions is not None:
                positions[: segments[0]] -= first - ends[ends <= first][-1]
            kept = np.arange(first, first + len(labels)) if self.kept is None else self.kept[part]
            piece = ParsedSample(self.fields, self.tokens[part], labels, segments, _count(labels))
            yield replace(piece, positions=positions, kept=kept)

    def values_of(self, name: str, shifted: bool) -> torch.Tensor:
        """A field of the sample, with a value for each token or, if `shifted`, for each label. Missing ones are 0."""
        given = self.fields.get(name)
        if given is None:
            raise ValueError(f"it has no field {name!r}")
        if self.has_prompt:
            return self._values_of_completions(name, given, shifted)
        values, row = torch.as_tensor(given, device="cpu"), len(self.fields["input_ids"])
        if values.dim() == 0:
            return values.expand(len(self))
        if len(values) != row:
            raise ValueError(f"it has {row} input_ids and {len(values)} values of {name}")
        at = torch.arange(row) if self.kept is None else torch.from_numpy(self.kept)
        if not shifted:
            return values[at]
        values = torch.cat([values[at[1:]], values[at[-1:] + 1] if at[-1:].lt(row - 1).all() else values[:1]])
        return values.index_fill(0, torch.from_numpy(np.flatnonzero(self.labels == IGNORED)), 0)

    def _values_of_completions(self, name: str, given: Any, shifted: bool) -> torch.Tensor:
        parts = []
        for size, each in zip(self.segments[1:], _per_completion(given, name, len(self.segments) - 1), strict=True):
            values = torch.as_tensor(each, device="cpu")
            if values.dim() > 0 and len(values) != size:
                raise ValueError(f"a completion has {size} tokens and {len(values)} values of {name}")
            late = values.dim() > 0 and not shifted
            values = values.expand(size) if values.dim() == 0 else values
            parts.append(torch.cat([torch.zeros_like(values[:1]), values[:-1]]) if late else values)
        joined = torch.cat(parts)
        return torch.cat([joined.new_zeros(self.segments[0], *joined.shape[1:]), joined])


def _count(labels: Ints) -> int:
    return int(np.count_nonzero(labels != IGNORED))


def _array(values: Any, name: str) -> NDArray[Any]:
    if isinstance(values, torch.Tensor):
        values = (values.float() if values.is_floating_point() else values).numpy(force=True)
    array = np.asarray(values)
    if array.ndim == 2 and len(array) == 1:
        raise ValueError(
            f"{name} must be one list of whole numbers, not a batch of {list(array.shape)}: pass {name}[0]"
        )
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be one list of whole numbers, not {list(array.shape)} of {array.dtype}")
    return array


def _ids(values: Any, name: str) -> Ints:
    if isinstance(values, torch.Tensor) and values.dtype is torch.int64 and values.is_cpu and values.dim() == 1:
        return values.numpy()
    array = _array(values, name)
    if len(array) and array.dtype.kind in "bf":
        raise ValueError(f"{name} must be one list of whole numbers, not {list(array.shape)} of {array.dtype}")
    return array.astype(np.int64, copy=False)


def _marks(values: Any, name: str, length: int | None = None, highest: float = np.inf) -> Ints:
    """Whole numbers from 0, of any type."""
    array = _array(values, name)
    if length is not None and len(array) != length:
        raise ValueError(f"it has {length} tokens and {len(array)} values of {name}")
    wrong = ~((array >= 0) & (array <= highest) & np.isfinite(array) & (array == np.floor(array)))
    if wrong.any():
        wanted = "0 or 1 (for weights, use a field of another name)" if highest == 1 else "whole numbers from 0"
        raise ValueError(f"{name} must hold {wanted}, and has {array[wrong][0]}")
    return array.astype(np.int64)


def _split(sample: Mapping[str, Any], real: NDArray[np.bool_]) -> tuple[tuple[int, ...], Ints | None]:
    """The lengths of a row's documents, and its positions unless they simply count each one's tokens."""
    fields = {}
    for name in (name for name in documents.FIELDS if sample.get(name) is not None):
        values = _array(sample[name], name)
        if name not in documents.LISTS and len(values) != len(real):
            raise ValueError(f"it has {len(real)} tokens and {len(values)} values of {name}")
        fields[name] = _marks(values if name in documents.LISTS else np.where(real, values, 0), name)[None]
    starts = documents.document_starts(real[None], fields, "keep" if "seq_lengths" in fields else "refuse", True)
    sizes = np.diff([0, *np.flatnonzero(starts[0, real])[1:], real.sum()])
    positions = fields["position_ids"][0, real] if "position_ids" in fields else None
    are_plain = positions is None or np.array_equal(positions, runs(np.zeros_like(sizes), sizes))
    return tuple(sizes.tolist()), None if are_plain else positions


def _masked(labels: Ints, masks: Mapping[str, Any]) -> Ints:
    for name, mask in masks.items():
        labels = np.where(_marks(mask, name, len(labels), highest=1), labels, IGNORED)
    return labels


def _row_of(sample: Mapping[str, Any], name: str, row: int) -> Ints:
    labels = _ids(sample[name], name)
    if len(labels) != row:
        raise ValueError(f"it has {row} input_ids and {len(labels)} {name}")
    return labels


def _labels(
    sample: Mapping[str, Any], tokens: Ints, kept: Ints | None, segments: tuple[int, ...], kind: Labels
) -> Ints:
    """`tokens` are the whole row's."""
    part = slice(None) if kept is None else kept
    has_labels = sample.get("labels") is not None
    if kind == "sample" or (kind == "own" and not has_labels):
        return np.full(sum(segments), IGNORED)
    masks = {name: sample[name] for name in LOSS_MASKS if sample.get(name) is not None}
    labels = _masked(_row_of(sample, "labels", len(tokens)) if has_labels else tokens, masks)[part]
    if kind == "own":
        return labels
    if sample.get("shift_labels") is None:
        shifted = np.empty_like(labels)
        shifted[:-1] = labels[1:]
        for end in filter(None, itertools.accumulate(segments)):
            shifted[end - 1] = IGNORED
        return shifted
    if masks:
        raise ValueError(f"it has both shift_labels and {next(iter(masks))}; mark shift_labels with -100 instead")
    return _row_of(sample, "shift_labels", len(tokens))[part]


def _read_row(sample: Mapping[str, Any], kind: Labels) -> ParsedSample:
    row = _ids(sample["input_ids"], "input_ids")
    segments: tuple[int, ...] = (len(row),)
    kept, positions = None, None
    if [name for name in sample if name in documents.FIELDS and sample[name] is not None]:
        mask = sample.get("attention_mask")
        real = np.ones(len(row), bool) if mask is None else _marks(mask, "attention_mask", len(row)) > 0
        kept, (segments, positions) = None if real.all() else np.flatnonzero(real), _split(sample, real)
    labels = _labels(sample, row, kept, segments, kind)
    if kind == "sample" and (len(segments) > 1 or not segments[0]):
        raise ValueError("a model that classifies whole samples needs exactly one document in each")
    tokens, targets = row if kept is None else row[kept], 1 if kind == "sample" else _count(labels)
    return ParsedSample(sample, tokens, labels, segments, targets, False, positions, kept, kind != "sample")


def _per_completion(values: Any, name: str, count: int) -> list[Any]:
    if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        return [values] * count
    if len(values) != count:
        raise ValueError(f"it has {count} completions, and {name} must have an entry for each, not {len(values)}")
    return list(values)


def _read_completions(sample: Mapping[str, Any], kind: Labels) -> ParsedSample:
    if kind != "next":
        raise ValueError('only a causal language model can share a prompt; give "input_ids" instead')
    prompt = _ids(sample["prompt_ids"], "prompt_ids")
    for name in ("shift_labels", *documents.FIELDS):
        if sample.get(name) is not None:
            raise ValueError(f"{name} has no meaning beside completions; use prompt_mask, completion_mask or labels")
    if sample.get("prompt_mask") is not None:
        prompt = prompt[_marks(sample["prompt_mask"], "prompt_mask", len(prompt), highest=1) > 0]
    completions = [_ids(each, "a completion") for each in sample["completions"]]
    if not len(prompt) or not completions:
        raise ValueError("it needs a prompt of at least one token, and at least one completion")
    fields = {
        name: _per_completion(sample[name], name, len(completions))
        for name in ("labels", *LOSS_MASKS)
        if sample.get(name) is not None
    }
    parts = [np.full(len(prompt) - 1, IGNORED)]
    for index, completion in enumerate(completions):
        own = {name: values[index] for name, values in fields.items()}
        labels = _ids(own.pop("labels", completion), "a completion's labels")
        if len(labels) != len(completion):
            raise ValueError(f"completion {index} has {len(completion)} tokens and {len(labels)} labels")
        parts.append(_masked(labels, own))
    tokens = np.concatenate([prompt[:-1], *(np.append(prompt[-1], each)[:-1] for each in completions)])
    labels = np.concatenate(parts)
    return ParsedSample(
        sample, tokens, labels, tuple(map(len, parts)), _count(labels), has_prompt=True, can_be_cut=False
    )


def read_sample(sample: Any, kind: Labels = "next") -> ParsedSample:
    if isinstance(sample, Mapping) and sample.get("input_ids") is not None:
        if sample.get("completions") is not None and sample.get("prompt_ids") is not None:
            raise ValueError('it has both "input_ids" and "completions"; keep the one that you mean')
        return _read_row(sample, kind)
    if not isinstance(sample, Mapping) or sample.get("prompt_ids") is None or sample.get("completions") is None:
        raise ValueError('it must be a dictionary with "input_ids", or with "prompt_ids" and "completions"')
    return _read_completions(sample, kind)
