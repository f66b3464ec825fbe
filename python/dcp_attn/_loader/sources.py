"""A data set as an epoch's documents in order, from any place on, with a check that it is still the same data set."""

import contextlib
import hashlib
import itertools
import pickle
import random
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, IterableDataset

from .._batch.model import ModelSpec
from .._batch.samples import ParsedSample
from .._batch.shard import read_numbered
from .._native import DCPError
from .lookahead import LoaderRanks, Prefetcher
from .packing import Cursor

_SHUFFLE_BUFFER = 1024  # samples, for a stream
_CHUNK = 32  # samples that a worker or a rank reads at once
_CHUNKS_AHEAD = 8
_PROBED_SAMPLES, _PROBED_TOKENS = 1024, 1 << 20  # an indexed data set's digest stops at either


class Order(NamedTuple):
    shuffle: bool
    seed: int
    epoch: int

    def draw(self) -> random.Random:
        """Of its methods, only random() gives the same numbers in every Python."""
        return random.Random(f"{self.seed} {self.epoch}")


class ReadOptions(NamedTuple):
    """How a loader reads, whatever the data set and the epoch."""

    model: ModelSpec | None
    workers: int
    is_shared: bool  # each rank reads only its share
    ranks: LoaderRanks


class Fingerprint(NamedTuple):
    """What is known of a data set: its len(), and a digest of a stream's first `turns` or of some indexed samples."""

    size: int | None = None
    turns: int | None = None
    digest: str | None = None


class Record(NamedTuple):
    turn: int
    number: int  # in the data set
    sample: ParsedSample
    fingerprint: Fingerprint  # of the data set up to here


def is_indexed(dataset: Any) -> bool:
    return hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__") and not isinstance(dataset, IterableDataset)


def _changed(how: str) -> ValueError:
    return ValueError(
        f"the data set has changed in the middle of an epoch: {how}. Give the one that the epoch began with, start "
        "another epoch with set_epoch, or accept lost and repeated samples with load_state_dict(state, strict=False)"
    )


def _check_size(expected: Fingerprint, size: int | None) -> None:
    if None not in (expected.size, size) and expected.size != size:
        raise _changed(f"it had {expected.size} samples and now has {size}")


def _in_workers(work: Any, workers: int, order: Order, **more: Any) -> Iterator[Any]:
    """Results travel as bytes, since each tensor would take a file descriptor.

    With a generator of its own, PyTorch leaves the global random state alone, and seeds all ranks' workers alike.
    """
    generator = torch.Generator().manual_seed(int(order.draw().random() * 2**53))
    loader = DataLoader(work, None, num_workers=workers, collate_fn=pickle.dumps, generator=generator, **more)
    return map(pickle.loads, loader)


class _Chunks:
    def __init__(self, dataset: Any, model: ModelSpec | None) -> None:
        self.dataset, self._model = dataset, model

    def __getitem__(self, numbers: list[int]) -> list[ParsedSample]:
        at_once = getattr(self.dataset, "__getitems__", None)
        samples = at_once(numbers) if at_once else (self.dataset[number] for number in numbers)
        return [read_numbered(number, sample, self._model) for number, sample in zip(numbers, samples, strict=True)]


def _chunked(values: Iterable[int], size: int) -> Iterator[list[int]]:
    rest = iter(values)
    while chunk := list(itertools.islice(rest, size)):
        yield chunk


class Indexed:
    """One epoch of a data set with len() and indices."""

    def __init__(self, dataset: Any, order: Order, read_options: ReadOptions) -> None:
        self.dataset, self.order = dataset, order
        self._model, self._workers, self._is_shared, self._ranks = read_options
        self._chunks = _Chunks(dataset, self._model)
        self._lock = threading.Lock()  # a data set need not be safe for threads
        self._digest: str | None = None
        self.size, draw = len(dataset), order.draw()
        everything = range(self.size)
        self.numbers: Sequence[int] = sorted(everything, key=lambda _: draw.random()) if order.shuffle else everything

    def samples(self, chunks: Iterable[list[int]]) -> Iterator[list[ParsedSample]]:
        if self._workers:
            yield from _in_workers(self._chunks, self._workers, self.order, sampler=chunks)
            return
        for chunk in chunks:
            with self._lock:
                samples = self._chunks[chunk]
            yield samples

    def each(self, numbers: Iterable[int]) -> Iterator[ParsedSample]:
        if self._workers or hasattr(self.dataset, "__getitems__"):
            return itertools.chain.from_iterable(self.samples(_chunked(numbers, _CHUNK)))
        return map(self._one, numbers)

    def _one(self, number: int) -> ParsedSample:
        with self._lock:
            return read_numbered(number, self.dataset[number], self._model)

    def _probe(self) -> str:
        """A digest of all samples of a small data set. Of a large one: evenly spaced ones, the ends first."""
        draw, count = random.Random(0), min(self.size, _PROBED_SAMPLES)
        numbers = sorted((i * (self.size - 1) // max(count - 1, 1) for i in range(count)), key=lambda _: draw.random())
        digest, tokens = hashlib.blake2b(digest_size=16), 0
        for number in sorted(numbers, key=lambda number: 0 < number < self.size - 1):
            # A bad sample is reported in its turn, and must not keep a checkpoint from being saved.
            with contextlib.suppress(ValueError):
                sample = self._one(number)
                digest.update(sample.digest)
                tokens += len(sample)
            self._ranks.note_progress()
            if tokens >= _PROBED_TOKENS:
                break
        return digest.hexdigest()

    def completed(self, known: Fingerprint) -> Fingerprint:
        """The digest costs reading, so it is made only when a state is saved or loaded."""
        if known.digest is None and self._digest is None:
            self._digest = self._probe()
        return known if known.digest else known._replace(digest=self._digest)

    def _check(self, expected: Fingerprint) -> None:
        _check_size(expected, self.size)
        if expected.turns is not None:
            raise _changed("it was a stream and now has indices")
        if expected.digest is not None and expected.digest != self.completed(Fingerprint()).digest:
            if self._digest == self._probe():
                raise _changed("it has other samples, or another order")
            warnings.warn("the data set's samples are random, so only its len() was checked on resuming", stacklevel=1)

    def read(self, cursor: Cursor, expected: Fingerprint) -> Iterator[Record]:
        def turns() -> Iterator[int]:
            return itertools.filterfalse(set(cursor.taken).__contains__, range(cursor.turn, self.size))

        if self._is_shared:
            samples = self._shared(turns(), turns(), expected)
        else:
            self._check(expected)
            samples = self.each(self.numbers[turn] for turn in turns())
        fingerprint = Fingerprint(self.size)
        for turn, sample in zip(turns(), samples, strict=True):
            self._ranks.note_progress()
            yield Record(turn, self.numbers[turn], sample, fingerprint)

    def _shared(self, turns: Iterator[int], same_turns: Iterator[int], expected: Fingerprint) -> Iterator[ParsedSample]:
        """Ranks read every n-th sample of a round and exchange them. All read its first, to compare their data sets."""
        ranks = self._ranks
        per_round = 1 + _CHUNK * ranks.size

        def share() -> Iterator[list[ParsedSample]]:
            self._check(expected)
            rounds = _chunked((self.numbers[turn] for turn in same_turns), per_round)
            yield from self.samples([first, *rest[ranks.rank :: ranks.size]] for first, *rest in rounds)

        ahead = Prefetcher(share(), _CHUNKS_AHEAD)
        try:
            for first, *rest in _chunked(turns, per_round):
                failure, mine = None, list[ParsedSample]()
                try:
                    taken = ranks.result(ahead.take(), "reading the data set")
                    mine = taken or []
                except Exception as error:
                    failure = error
                error_text = failure and f"{ranks.name} could not read its samples: {failure!r}"
                seen = self.size, self.numbers[first], mine and mine[0].digest
                found = ranks.gather("the loader's samples", (error_text, ranks.name, seen, mine[ranks.rank > 0 :]))
                error_texts, names, seen_by, shares = zip(*found, strict=True)
                for error_text in filter(None, error_texts):
                    raise DCPError(error_text) from failure
                for name in (name for name, theirs in zip(names, seen_by, strict=True) if theirs != seen_by[0]):
                    raise DCPError(f"{name} and {names[0]} have different data sets, or a different shuffle or seed")
                yield shares[0].pop(0)
                yield from (shares[i % ranks.size][i // ranks.size] for i in range(len(rest)))
        finally:
            ahead.close(0)

    def forget(self, cursor: Cursor) -> None:
        """Nothing is kept, since any sample can be read again."""


def _shuffled(samples: Iterable[Any], draw: random.Random) -> Iterator[Any]:
    rest = iter(samples)
    buffer = list(itertools.islice(rest, _SHUFFLE_BUFFER))
    for sample in rest:
        index = int(draw.random() * len(buffer))
        yield buffer[index]
        buffer[index] = sample
    yield from sorted(buffer, key=lambda _: draw.random())


class _Stream(IterableDataset[Any]):
    def __init__(self, dataset: Any, order: Order, model: ModelSpec | None, chunk: int) -> None:
        self._dataset, self._order, self._model, self._chunk = dataset, order, model, chunk

    def __iter__(self) -> Iterator[list[tuple[int, ParsedSample]]]:
        samples: Iterator[Any] = enumerate(self._dataset)
        if self._order.shuffle:
            samples = _shuffled(samples, self._order.draw())
        while chunk := [
            (n, read_numbered(n, sample, self._model)) for n, sample in itertools.islice(samples, self._chunk)
        ]:
            yield chunk


class Streamed:
    """One epoch of a data set that can only be iterated. What was read ahead is kept for the next loop."""

    def __init__(self, dataset: Any, order: Order, read_options: ReadOptions) -> None:
        self.dataset, self.order = dataset, order
        self._model, self._workers, _, self._ranks = read_options
        self.size = len(dataset) if hasattr(dataset, "__len__") else None
        self.can_restart = not isinstance(dataset, Iterator)
        self._lock = threading.Lock()  # an earlier loop's thread may still be waiting for a sample
        self._rest: Iterator[tuple[int, ParsedSample]] | None = None
        self._kept: dict[int, Record] = {}
        self._first_kept = self._turns = 0
        self._digest = hashlib.blake2b(digest_size=16)
        self._failure: BaseException | None = None

    def has_lost(self, cursor: Cursor) -> bool:
        """Whether the data set must be begun again to get to that place."""
        return self._failure is not None or (self._rest is not None and max(cursor.turn - 1, 0) < self._first_kept)

    def _begin(self) -> Iterator[tuple[int, ParsedSample]]:
        if hasattr(self.dataset, "set_epoch"):
            self.dataset.set_epoch(self.order.epoch)
        chunks = _Stream(self.dataset, self.order, self._model, _CHUNK if self._workers else 1)
        # One worker, since the order would otherwise depend on their number.
        return itertools.chain.from_iterable(_in_workers(chunks, 1, self.order) if self._workers else chunks)

    def _read_next(self) -> bool:
        if self._failure is not None:
            raise self._failure  # a generator that has raised would seem to have ended
        try:
            self._rest = self._rest or self._begin()
            found = next(self._rest, None)
        except BaseException as error:
            self._failure = error
            raise
        if found is None:
            return False
        self._digest.update(found[1].digest)
        if self._turns >= self._first_kept:
            fingerprint = Fingerprint(self.size, self._turns + 1, self._digest.hexdigest())
            self._kept[self._turns] = Record(self._turns, *found, fingerprint)
        self._turns += 1
        return True

    def _at(self, turn: int) -> Record | None:
        with self._lock:
            while self._turns <= turn and self._read_next():
                self._ranks.note_progress()
            return self._kept.get(turn)

    def read(self, cursor: Cursor, expected: Fingerprint) -> Iterator[Record]:
        if self._failure is None and self.has_lost(cursor):
            raise ValueError("the data set is an iterator that is past that place; give a new loader a new iterator")
        self.forget(cursor)
        _check_size(expected, self.size)
        if expected.turns:
            last = self._at(expected.turns - 1)
            if last is None or last.fingerprint.digest != expected.digest:
                raise _changed(f"its first {expected.turns} samples are not the ones that were read")
        elif expected.digest is not None:
            raise _changed("it had indices and now is a stream")
        for turn in itertools.filterfalse(set(cursor.taken).__contains__, itertools.count(cursor.turn)):
            if (read := self._at(turn)) is None:
                return
            yield read

    def forget(self, cursor: Cursor) -> None:
        """The turn before the place stays, since it may hold the fingerprint."""
        first = max(cursor.turn - 1, self._first_kept)
        for turn in range(self._first_kept, min(first, self._turns)):
            self._kept.pop(turn, None)
        self._first_kept = first

    def completed(self, known: Fingerprint) -> Fingerprint:
        return known
