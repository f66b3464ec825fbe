"""The data set as training steps, of which a few stand for all."""

import itertools
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from .._forest import Forest, Ints
from .._prefixes import merge
from .samples import DataSet, Tokens


@dataclass(frozen=True)
class Lengths:
    sequences: Ints
    firsts: Ints  # each sample's first sequence, and then the number of sequences
    has_tokens: bool


@dataclass(frozen=True)
class Step:
    lengths: Ints
    samples: Ints  # of each sequence, counted from the step's first
    forest: Forest  # the sequences with their shared prefixes merged
    weight: int  # how many of the data set's steps it stands for


def _length(tokens: Tokens) -> int:
    return tokens if isinstance(tokens, int) else len(tokens)


def read_lengths(data: DataSet, limit: int | None) -> Lengths:
    sequences, firsts, has_tokens = array("q"), array("q", [0]), True
    samples = data.samples(None if limit is None else [range(limit)])
    for sample in tqdm(samples, "reading", unit=" samples", delay=1, leave=False, disable=None):
        sequences.extend(map(_length, sample))
        firsts.append(len(sequences))
        has_tokens &= not any(isinstance(each, int) for each in sample)
    return Lengths(np.array(sequences, np.int64), np.array(firsts, np.int64), has_tokens)


def pack(lengths: Ints, batch_tokens: int) -> Ints:
    """The first sequence of each step, and then the end. Sequences are taken in order while they fit."""
    ends, edges = np.cumsum(lengths), [0]
    while edges[-1] < len(lengths):
        before = int(ends[edges[-1] - 1]) if edges[-1] else 0
        edges.append(int(np.searchsorted(ends, before + batch_tokens, "right")))
    return np.array(edges)


def choose(lengths: Ints, edges: Ints, count: int) -> list[tuple[range, int]]:
    """Steps are sorted by attention's work and cut into `count` groups, and the one nearest to its group's mean stands
    for the group. So rare long sequences count as often as they occur. Gives their sequences and weights."""
    work = np.add.reduceat(np.square(lengths[: edges[-1]], dtype=np.float64), edges[:-1])
    chosen = []
    for group in np.array_split(np.argsort(work, kind="stable"), min(count, len(work))):
        step = group[np.argmin(np.abs(work[group] - work[group].mean()))]
        if work[step]:
            chosen.append((range(edges[step], edges[step + 1]), len(group)))
    return sorted(chosen, key=lambda pair: pair[0].start)


def load(data: DataSet, found: Lengths, chosen: list[tuple[range, int]], share_prefixes: bool) -> Iterator[Step]:
    """Reads the chosen steps' tokens again, one step at a time, to find the prefixes that they share."""
    owners = [np.searchsorted(found.firsts, step, "right") - 1 for step, _ in chosen]
    wanted = [range(each[0], each[-1] + 1) for each in owners]
    numbers = sorted(set(itertools.chain(*wanted)))
    numbered = (
        (found.firsts[number] + index, tokens)
        for number, sample in zip(numbers, data.samples(wanted), strict=False)
        for index, tokens in enumerate(sample)
    )
    for (step, weight), samples in zip(chosen, owners, strict=True):
        lengths = found.sequences[step.start : step.stop]
        forest = Forest(lengths.tolist(), [-1] * len(step))
        if share_prefixes:
            own = itertools.islice((np.asarray(tokens) for index, tokens in numbered if index >= step.start), len(step))
            rows = [tokens[:length] for tokens, length in zip(own, lengths, strict=True)]
            forest = merge(np.concatenate(rows, dtype=np.int64, casting="unsafe"), lengths).forest
        yield Step(lengths, samples - samples[0], forest, weight)
