"""From a data set to optimiser steps of packed batches. Every rank does this alike, with no communication."""

import itertools
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from ._samples import Document
from ._shard import read_numbered

_SHUFFLE_BUFFER = 1024  # samples, for a data set that can only be iterated

Place = tuple[int, int]  # a sample's turn in the epoch, and a piece of it


@dataclass
class Batch:
    documents: list[Document]
    end: Place  # of the first piece after it


def _shuffled_stream(samples: Iterable[Any], draw: random.Random) -> Iterator[Any]:
    rest = iter(samples)
    buffer = list(itertools.islice(rest, _SHUFFLE_BUFFER))
    for sample in rest:
        index = int(draw.random() * len(buffer))
        yield buffer[index]
        buffer[index] = sample
    yield from sorted(buffer, key=lambda _: draw.random())


def in_order(dataset: Any, shuffle: bool, seed: int, epoch: int, first: int) -> Iterator[tuple[int, Any]]:
    """The epoch's samples from turn `first`, each with its index. Only random() is the same in every Python."""
    draw = random.Random(f"{seed} {epoch}")
    if (
        hasattr(dataset, "__getitem__")
        and hasattr(dataset, "__len__")
        and not isinstance(dataset, torch.utils.data.IterableDataset)
    ):
        order = sorted(range(len(dataset)), key=lambda _: draw.random()) if shuffle else range(len(dataset))
        return ((index, dataset[index]) for index in order[first:])
    if hasattr(dataset, "set_epoch"):
        dataset.set_epoch(epoch)
    return itertools.islice(_shuffled_stream(enumerate(dataset), draw) if shuffle else enumerate(dataset), first, None)


def _pieces(index: int, document: Document, most: int | None, too_long: str) -> Iterable[Document]:
    if most is None or len(document) <= most:
        return [document]
    if too_long == "error" or len(document.segments) > 1:
        remedy = (
            "a shared prompt cannot be cut" if len(document.segments) > 1 else 'set too_long to "truncate" or "split"'
        )
        raise ValueError(f"sample {index} has {len(document)} tokens, and batch_tokens is {most}; {remedy}")
    return itertools.islice(document.pieces(most), 1 if too_long == "truncate" else None)


def pack(
    samples: Iterable[tuple[int, Any]], start: Place, tokens: int | None, size: int | None, too_long: str
) -> Iterator[Batch]:
    """Batches of at most `tokens` tokens and `size` samples, in order."""
    documents: list[Document] = []
    used, turn = 0, start[0]
    for turn, (index, sample) in enumerate(samples, start[0]):
        for piece, document in enumerate(_pieces(index, read_numbered(index, sample), tokens, too_long)):
            if (turn, piece) < start:
                continue
            if len(documents) == size or (tokens is not None and used + len(document) > tokens):
                yield Batch(documents, (turn, piece))
                documents, used = [], 0
            documents.append(document)
            used += len(document)
    if documents:
        yield Batch(documents, (turn + 1, 0))


def in_steps(batches: Iterator[Batch], count: int) -> Iterator[list[Batch]]:
    """The last step is filled up with empty batches, so that all replicas take the same number."""
    while step := list(itertools.islice(batches, count)):
        yield step + [Batch([], step[-1].end)] * (count - len(step))
