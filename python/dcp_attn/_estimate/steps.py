"""The data set as training steps, of which a few stand for all."""

import itertools
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from ..masks.forest import Forest, Ints
from ..masks.prefixes import merge
from .samples import DataSet, Tokens

_LARGER = 1.02  # packed steps differ by less, and one of them will do


@dataclass(frozen=True)
class Lengths:
    sequences: Ints
    firsts: Ints  # each sample's first sequence, and then the number of sequences
    has_tokens: bool


@dataclass(frozen=True)
class Step:
    lengths: Ints
    samples: Ints  # of each sequence, counted from the step's first
    forest: Forest | None  # the sequences with their shared prefixes merged, if they have any
    weight: int  # how many of the data set's steps it stands for

    @property
    def computed_tokens(self) -> int:
        return self.forest.starts[-1] if self.forest else int(self.lengths.sum())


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


def by_tokens(lengths: Ints, batch_tokens: int) -> Ints:
    """The first sequence of each step, and then the end. Sequences are taken in order while they fit. A last step that
    is under half full is left out, since it says little of the others."""
    before, edges = np.append(0, np.cumsum(lengths)), [0]
    while edges[-1] < len(lengths):
        edges.append(int(np.searchsorted(before, before[edges[-1]] + batch_tokens, "right")) - 1)
    is_remnant = len(edges) > 2 and 2 * (before[-1] - before[edges[-2]]) < batch_tokens
    return np.array(edges[:-1] if is_remnant else edges)


def by_samples(firsts: Ints, samples: int) -> Ints:
    """As by_tokens, for steps of so many samples. Only full steps count, if there is one."""
    return np.unique(firsts[::samples] if len(firsts) > samples else firsts[[0, -1]])


def choose(lengths: Ints, edges: Ints, count: int) -> list[tuple[range, int]]:
    """About `count` steps, as their sequences and the number of steps that each stands for.

    The step with the longest sequence stands for itself, and so does the one with the most tokens if it is larger,
    since they decide what fits in memory. The others are sorted by attention's work and cut into equal groups, and the
    step nearest to a group's mean work and tokens stands for it.
    """
    sizes = lengths[: edges[-1]].astype(np.float64)
    work, tokens = np.add.reduceat(sizes**2, edges[:-1]), np.add.reduceat(sizes, edges[:-1])
    longest, order = np.searchsorted(edges, sizes.argmax(), "right") - 1, np.argsort(work, kind="stable")
    alone = [longest, tokens.argmax()] if tokens.max() > _LARGER * tokens[longest] else [longest]
    others = order[~np.isin(order, alone) & (work[order] > 0)]
    chosen = [(step, 1) for step in alone]
    for group in np.array_split(others, min(count - 1, len(others))) if len(others) else ():
        distance = sum(np.abs(x[group] / x[group].mean() - 1) for x in (np.sqrt(work), tokens))
        chosen.append((group[np.argmin(distance)], len(group)))
    return [(range(edges[step], edges[step + 1]), weight) for step, weight in sorted(chosen)]


def load(data: DataSet, found: Lengths, chosen: list[tuple[range, int]], share_prefixes: bool) -> Iterator[Step]:
    """Reads the chosen steps' tokens again, one step at a time, to find the prefixes that they share."""
    owners = [np.searchsorted(found.firsts, step, "right") - 1 for step, _ in chosen]
    wanted = [range(each[0], each[-1] + 1) for each in owners]
    numbers = (number for number, _ in itertools.groupby(itertools.chain(*wanted)))  # steps may share a sample
    numbered = (
        (found.firsts[number] + index, tokens)
        for number, sample in zip(numbers, data.samples(wanted), strict=False)
        for index, tokens in enumerate(sample)
    )
    for (step, weight), samples in zip(chosen, owners, strict=True):
        lengths = found.sequences[step.start : step.stop]
        forest = None
        if share_prefixes:
            own = itertools.islice((np.asarray(tokens) for index, tokens in numbered if index >= step.start), len(step))
            rows = [tokens[:length] for tokens, length in zip(own, lengths, strict=True)]
            forest = merge(np.concatenate(rows, dtype=np.int64, casting="unsafe"), lengths).forest
            forest = forest if forest.starts[-1] < lengths.sum() else None
        yield Step(lengths, samples - samples[0], forest, weight)
