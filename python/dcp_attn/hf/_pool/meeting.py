"""The start of a call, at which the ranks check that they may compute one another's tokens, and tell them.

All ranks hear a few numbers from each other. Documents go only to the ranks of one pool, so that a rank's work does not
grow with the job. Where the whole group is one pool, both travel in one round.
"""

import zlib
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._comm.group import Group
from .._model.ranks import unlike
from .arguments import Masks
from .results import Labelled
from .rows import Documents

WHAT = "a call of the model"

_FEWEST_POOLED, _MOST_POOLED = 8, 64  # ranks, unless a node has more or a document needs them
_TOLERATED_SURPLUS = 1.1  # of a pool's tokens over the mean


class Header(NamedTuple):
    """What a rank tells all others."""

    readiness: int = 0
    facts: int = 0  # a digest of what must be the same on all ranks
    edits: int = 0  # weights whose version has changed since the last call
    needs_stock: int = 0
    is_foreign: int = 0
    is_packed: int = 0
    may_share: int = 0
    has_labels: int = 0
    proposal: int = 0
    given: int = 0  # tokens
    real: int = 0
    kept: int = 0
    longest: int = 0


class Payload(NamedTuple):
    """What it tells its pool."""

    documents: Sequence[Documents]  # of this call, and then of those that it would run ahead
    upcoming: Sequence[Documents]
    labelled: Labelled | None
    masks: Masks
    weights: NDArray[Any]


def digest_of(facts: dict[str, Any]) -> int:
    return zlib.crc32(repr(sorted(facts.items())).encode())


def fewest_pooled(group: Group) -> int:
    return _fewest_for(tuple(group.nodes))


@cache
def _fewest_for(nodes: tuple[int, ...]) -> int:
    return max(_FEWEST_POOLED, *Counter(nodes).values())


class Meeting:
    """Making one is a collective call. If a rank gives an exception, all raise."""

    def __init__(self, group: Group, timeout: float, header: Header | Exception, payload: Payload | None) -> None:
        self.group, self._timeout, self._payload = group, timeout, payload
        self._is_one_pool = group.size <= fewest_pooled(group)
        mine = header if isinstance(header, Exception) else (tuple(header), payload if self._is_one_pool else None)
        headers, self._payloads = zip(*group.gather(WHAT, mine, timeout), strict=True)
        #: Each field is an array, by rank.
        self.all: Any = Header(*np.array(headers, np.int64).T)

    def explain(self, mine: Any) -> list[Any]:
        """One more round, for what only an error or a notice needs."""
        return self.group.gather(WHAT, mine, self._timeout)

    def refuse_unlike(self, facts: dict[str, Any]) -> None:
        if (self.all.facts == self.all.facts[0]).all():
            return
        first, *others = self.explain(facts)
        for rank, theirs in enumerate(others, 1):
            for name in (name for name in sorted(first.keys() | theirs.keys()) if first.get(name) != theirs.get(name)):
                raise unlike(name, first.get(name), theirs.get(name), rank)

    def pool_ranks(self, max_tokens: int | None) -> int:
        """The fewest among whom the tokens are about even and within the budget."""
        ranks, kept = self.group.size, self.all.kept
        for size in (each for each in range(fewest_pooled(self.group), ranks) if ranks % each == 0):
            fullest, mean = kept.reshape(-1, size).sum(1).max(), kept.mean() * size
            is_even = fullest <= _TOLERATED_SURPLUS * mean or (size >= _MOST_POOLED and self.all.longest.max() <= mean)
            if is_even and (max_tokens is None or fullest <= max_tokens * size):
                return size
        return ranks

    def in_pools_of(self, size: int) -> tuple[Group, Sequence[Payload]]:
        assert self._payload is not None
        pool = self.group if self._is_one_pool else self.group.pool(size)
        return pool, self._payloads if self._is_one_pool else pool.gather(WHAT, self._payload, self._timeout)
