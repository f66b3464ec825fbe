"""Cuts tiles into what one call of a variable-length attention kernel can do.

Such a call has one window for all its sequences, and aligns each one's last query with its last key. Any tile is at
most three pieces of three kinds: all pairs, causal, and causal within a band.
"""

from collections.abc import Iterator
from typing import NamedTuple

Window = tuple[int, int]  # how many keys a query sees before and after the one that it is aligned with; -1 for all
FULL, CAUSAL = (-1, -1), (-1, 0)


class Piece(NamedTuple):
    q0: int
    q1: int
    k0: int
    k1: int
    window: Window
    backwards: bool = False


def pieces(q0: int, q1: int, k0: int, k1: int, lo: int, hi: int) -> Iterator[Piece]:
    """Of a slice whose bounds are tight."""
    if q0 + hi < k1 - 1:  # the rows whose last key is on the upper edge
        end = min(q1, k1 - hi)
        yield Piece(q0, end, k0, end + hi, (hi - lo, 0) if end - 1 + lo > k0 else CAUSAL)
        q0 = end
    if q0 == q1:
        return
    # Each other row sees up to the last key. Those on the lower edge are causal when read from the end.
    edge = max(q0, k0 - lo) if q1 - 1 + lo > k0 else q1
    if q0 < edge:
        yield Piece(q0, edge, k0, k1, FULL)
    if edge < q1:
        yield Piece(edge, q1, edge + lo, k1, CAUSAL, backwards=True)
