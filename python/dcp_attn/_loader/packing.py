"""From an epoch's samples to optimiser steps of packed batches. Every rank does this alike, with no communication.

A sample's turn is its number in the epoch's order.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

_CANDIDATES = 256  # best fit chooses among this many waiting samples
_GIVEN_BACK = 3  # the last samples of a batch in order compete with them
_FULL = 0.999  # a batch as full as this is not improved

T = TypeVar("T")


class Cursor(NamedTuple):
    """What is used up: all turns before `turn`, the first `token` tokens of that one, and the later turns `taken`."""

    turn: int = 0
    token: int = 0
    taken: tuple[int, ...] = ()


class Limits(NamedTuple):
    tokens: int | None
    samples: int | None
    too_long: str


@dataclass(slots=True)
class Piece(Generic[T]):
    """A sample, or `size` of its tokens from `start`. After the last piece, nothing more of the sample is used."""

    turn: int
    start: int
    size: int
    is_last: bool
    content: T


def cuts(length: int, start: int, limits: Limits) -> list[tuple[int, int, bool]]:
    """The start and size of each piece of a sample from token `start` on, and whether it is the last."""
    max_tokens = limits.tokens
    if max_tokens is None or length - start <= max_tokens:
        return [(start, length - start, True)]
    if limits.too_long == "truncate":
        return [(start, max_tokens, True)]
    return [
        (first, min(max_tokens, length - first), first + max_tokens >= length)
        for first in range(start, length, max_tokens)
    ]


def after(cursor: Cursor, pieces: Iterable[Piece[T]]) -> Cursor:
    turn, token, taken = cursor.turn, cursor.token, set(cursor.taken)
    for piece in pieces:
        if piece.is_last:
            taken.add(piece.turn)
        else:
            token = piece.start + piece.size
        while turn in taken:
            taken.remove(turn)
            turn, token = turn + 1, 0
    return Cursor(turn, token, tuple(sorted(taken)))


def _best_fit(peek: Callable[[int], Piece[T] | None], first: int, room: int, enough: int) -> tuple[list[int], int]:
    """The waiting samples from `first` on that fill `room` best, and their tokens. Earlier ones are preferred.

    This is subset sum: bit n of `sums` says whether some of the samples so far have n tokens together. Only whole
    samples leave their turn, so that a Cursor can say what is left.
    """
    sums, mask, tried = 1, (2 << room) - 1, []
    for index in range(first, first + _CANDIDATES):
        if sums.bit_length() > enough or (piece := peek(index)) is None:
            break
        if piece.start == 0 and piece.is_last and piece.size <= room:
            tried.append((index, piece.size, sums))
            sums |= (sums << piece.size) & mask
    chosen, total = [], sums.bit_length() - 1
    left = total
    for index, size, without in reversed(tried):
        if not without >> left & 1:
            chosen.append(index)
            left -= size
    return chosen[::-1], total


def pack(pieces: Iterator[Piece[T]], limits: Limits, best_fit: bool) -> Iterator[list[Piece[T]]]:
    """A batch begins with the earliest piece left, so none waits for long.

    Each batch depends only on the pieces that are left, so packing can start again after any batch.
    """
    waiting: list[Piece[T]] = []

    def peek(index: int) -> Piece[T] | None:
        if index == len(waiting):
            waiting.extend(itertools.islice(pieces, 1))
        return waiting[index] if index < len(waiting) else None

    max_tokens = limits.tokens
    while peek(0):
        count = used = 0
        while (
            count != limits.samples
            and (piece := peek(count))
            and (max_tokens is None or used + piece.size <= max_tokens)
        ):
            count, used = count + 1, used + piece.size
        chosen = list(range(count))
        if best_fit and max_tokens and used < _FULL * max_tokens and count != limits.samples:
            kept = max(count - _GIVEN_BACK, 1)
            held = sum(piece.size for piece in waiting[:kept])
            more, added = _best_fit(peek, kept, max_tokens - held, int(_FULL * max_tokens) - held)
            if held + added > used and (limits.samples is None or kept + len(more) <= limits.samples):
                chosen[kept:] = more
        batch = [waiting[index] for index in chosen]
        for index in reversed(chosen):
            del waiting[index]
        yield batch


def in_steps(batches: Iterator[list[T]], count: int) -> Iterator[list[list[T]]]:
    """The last step is filled up with empty batches, so that all replicas take the same number."""
    while step := list(itertools.islice(batches, count)):
        yield step + [[]] * (count - len(step))
