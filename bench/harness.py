"""How the benchmarks compare times, so that no contender is favoured.

A contender is a function that runs once and returns its seconds. In each round every contender runs once, in an order
that moves on by one place, so a drift of the machine's speed meets all alike. No run is repeated or dropped for its
result. What tunes a contender, such as the choice of its options, uses runs of its own that are never reported.
"""

import statistics
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

Contender = Callable[[], float]
Name = TypeVar("Name", bound=Hashable)


@dataclass(frozen=True)
class Sample:
    """One value from each round. `f"{sample:.2f}"` gives the median, and the least and greatest in brackets."""

    values: tuple[float, ...]

    @property
    def median(self) -> float:
        return statistics.median(self.values)

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(tuple(a + b for a, b in zip(self.values, other.values, strict=True)))

    def __mul__(self, factor: float) -> "Sample":
        return Sample(tuple(value * factor for value in self.values))

    def __truediv__(self, other: "Sample") -> "Sample":
        """Round by round, which cancels what the two runs had in common."""
        return Sample(tuple(a / b for a, b in zip(self.values, other.values, strict=True)))

    def __format__(self, form: str) -> str:
        form = form or ".2f"
        return f"{self.median:{form}} ({min(self.values):{form}} to {max(self.values):{form}})"

    def __str__(self) -> str:
        return format(self)


def timing(action: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> Contender:
    """Makes a contender of any function."""

    def contender() -> float:
        start = clock()
        action()
        return clock() - start

    return contender


def turns(names: Iterable[Name], rounds: int) -> list[Name]:
    """The order of the runs. It is fixed, so that all ranks of a job can follow it."""
    order = list(names)
    return [order[(turn + place) % len(order)] for turn in range(rounds) for place in range(len(order))]


def samples_of(runs: Iterable[tuple[Name, float]], warm_up: int = 0) -> dict[Name, Sample]:
    """Each contender's first `warm_up` runs do not count."""
    seconds: dict[Name, list[float]] = {}
    for name, value in runs:
        seconds.setdefault(name, []).append(value)
    return {name: Sample(tuple(values[warm_up:])) for name, values in seconds.items()}


def race(contenders: Mapping[Name, Contender], rounds: int = 5, warm_up: int = 1) -> dict[Name, Sample]:
    return samples_of(((name, contenders[name]()) for name in turns(contenders, warm_up + rounds)), warm_up)


def fastest(samples: Mapping[Name, Sample]) -> Name:
    return min(samples, key=lambda name: samples[name].median)


def best_option(options: Mapping[Name, Contender], rounds: int = 3, warm_up: int = 1) -> Name:
    """Of one contender. On several ranks, each option must return the same time on all of them."""
    return next(iter(options)) if len(options) == 1 else fastest(race(options, rounds, warm_up))
