"""A training sample as one sequence: its tokens, positions, shifted labels and mask."""

import itertools
from collections.abc import Iterator, Mapping
from ctypes import c_int64
from dataclasses import dataclass
from typing import Any

import torch

from . import _native, masks

IGNORED = -100
Slice = tuple[int, int, int, int, int, int]


@dataclass(frozen=True)
class Document:
    """With a shared prompt, the prompt's last token starts each completion, so that it can predict each first token.

    `segments` then has the lengths of the rest of the prompt and of the completions. Otherwise it has one length.
    """

    sample: Mapping[str, Any]
    tokens: torch.Tensor
    labels: torch.Tensor
    segments: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.tokens)

    @property
    def targets(self) -> int:
        return int((self.labels != IGNORED).sum())

    def positions(self) -> torch.Tensor:
        first, *rest = self.segments
        return torch.cat([torch.arange(first), *(torch.arange(first, first + size) for size in rest)])

    def completions(self, first_number: int) -> torch.Tensor:
        """The completion of each token, or -1 in a shared prompt. A plain sample counts as one completion."""
        shared = len(self.segments) > 1
        numbers = [-1] * shared + list(range(first_number, first_number + len(self.segments) - shared))
        return torch.tensor(numbers).repeat_interleave(torch.tensor(self.segments))

    def slices(self, window: int | None) -> list[Slice]:
        """What it sees in a layer. A window counts positions, which restart after the prompt."""
        prompt, back = self.segments[0], (window or len(self) + 1) - 1
        found = [(0, prompt, 0, prompt, -back, 0)]
        for start, end in itertools.pairwise(itertools.accumulate(self.segments)):
            found += [(start, end, start, end, -back, 0), (start, end, 0, prompt, prompt - start - back, 0)]
        return found

    def pieces(self, most: int) -> Iterator["Document"]:
        for start in range(0, len(self), most):
            tokens = self.tokens[start : start + most]
            yield Document(self.sample, tokens, self.labels[start : start + most], (len(tokens),))


def _ids(values: Any, name: str) -> torch.Tensor:
    ids = torch.as_tensor(values, device="cpu")
    if ids.dim() != 1 or (len(ids) and (ids.is_floating_point() or ids.dtype == torch.bool)):
        raise ValueError(f"{name} must be one list of whole numbers, not {list(ids.shape)} of {ids.dtype}")
    return ids.long()


def read_sample(sample: Any) -> Document:
    if isinstance(sample, Mapping) and sample.get("input_ids") is not None:
        tokens = _ids(sample["input_ids"], "input_ids")
        labels = tokens if sample.get("labels") is None else _ids(sample["labels"], "labels")
        if len(labels) != len(tokens):
            raise ValueError(f"it has {len(tokens)} input_ids and {len(labels)} labels")
        if sample.get("attention_mask") is not None and not _ids(sample["attention_mask"], "attention_mask").all():
            raise ValueError("its attention_mask hides padding; give samples without padding")
        return Document(sample, tokens, torch.cat([labels, torch.tensor([IGNORED])])[1:], (len(tokens),))
    if not isinstance(sample, Mapping) or sample.get("prompt_ids") is None or sample.get("completions") is None:
        raise ValueError('it must be a dictionary with "input_ids", or with "prompt_ids" and "completions"')
    prompt = _ids(sample["prompt_ids"], "prompt_ids")
    completions = [_ids(each, "a completion") for each in sample["completions"]]
    if not len(prompt) or not completions:
        raise ValueError("it needs a prompt of at least one token, and at least one completion")
    tokens = torch.cat([prompt[:-1], *(torch.cat([prompt[-1:], each])[:-1] for each in completions)])
    labels = torch.cat([torch.full((len(prompt) - 1,), IGNORED), *completions])
    return Document(sample, tokens, labels, (len(prompt) - 1, *map(len, completions)))


def own_slices(documents: list[Document], mask: masks.MaskLike) -> list[list[Slice]]:
    """The slices of the caller's mask, for each document."""
    batch = masks._batch_of([len(d) for d in documents], mask)
    return [
        [tuple(s) for s in _native.array_of(c_int64 * 6, "dcp_batch_slices", batch, c_int64(i))]
        for i in range(len(documents))
    ]


def intersect(these: list[Slice], those: list[Slice]) -> list[Slice]:
    both = (
        (max(a[0], b[0]), min(a[1], b[1]), max(a[2], b[2]), min(a[3], b[3]), max(a[4], b[4]), min(a[5], b[5]))
        for a in these
        for b in those
    )
    return [s for s in both if s[0] < s[1] and s[2] < s[3] and s[4] <= s[5]]
