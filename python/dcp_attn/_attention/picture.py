"""A plan as SVG, for notebooks: its longest sequences' masks, each pair in the colour of the rank that computes it."""

import colorsys
import heapq
from collections import defaultdict

from .. import _native
from ..masks.builders import slices_in

_SIDE, _GAP, _BAR = 200, 16, 8
_MAX_MASKS, _MAX_SHAPES = 4, 2000  # shapes of each kind in a mask; the largest are kept


def _colour(rank: int) -> str:
    red, green, blue = colorsys.hls_to_rgb((215 + 137.5 * rank) / 360 % 1, 0.46 + 0.09 * (rank % 3), 0.62)
    return f"#{round(255 * red):02x}{round(255 * green):02x}{round(255 * blue):02x}"


def _outline(q0: int, q1: int, k0: int, k1: int, lo: int, hi: int) -> str:
    """Of a tight slice: its box, less the two corners that the band cuts off."""
    corners = (k0, q0), (q0 + hi + 1, q0), (k1, k1 - hi - 1), (k1, q1), (q1 + lo - 1, q1), (k0, k0 - lo + 1)
    return "M" + "L".join(f"{k} {q}" for k, q in corners) + "z"


def draw(plan: _native.Handle, lengths: tuple[int, ...], name: str) -> str:
    """`name` keeps this picture's ids apart from those of others on the page."""
    tiles = defaultdict(list)
    for t in _native.array_of(_native.PlacedTile, "dcp_plan_placement", plan):
        if t.h0 == 0:
            tiles[t.sequence].append(t)
    spans = _native.array_of(_native.Span, "dcp_layout_spans", _native.layout_of(plan))
    longest = [i for i in heapq.nlargest(_MAX_MASKS, range(len(lengths)), lengths.__getitem__) if lengths[i]]
    width, height = max(len(longest), 1) * (_SIDE + _GAP), _SIDE + _BAR + 24
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-size="12">']
    for column, i in enumerate(longest):
        n = lengths[i]
        slices = slices_in(_native.batch_of(plan), i)
        slices = heapq.nlargest(_MAX_SHAPES, slices, lambda s: (s[1] - s[0]) * (s[3] - s[2]))
        parts.append(f'<g transform="translate({column * (_SIDE + _GAP)})"><g transform="scale({_SIDE / n})">')
        parts.append(f'<clipPath id="{name}-{i}"><path d="{"".join(_outline(*s) for s in slices)}"/></clipPath>')
        parts.append(f'<rect width="{n}" height="{n}" fill="#8882"/><g clip-path="url(#{name}-{i})">')
        boxes = [(t.k0, t.q0, t.k1 - t.k0, t.q1 - t.q0, t.device) for t in tiles[i]]
        bar = [
            (s.start, n + 4 * n / _SIDE, s.end - s.start, _BAR * n / _SIDE, s.device) for s in spans if s.sequence == i
        ]
        for shapes in (boxes, bar):
            for x, y, across, down, rank in heapq.nlargest(_MAX_SHAPES, shapes, lambda box: box[2] * box[3]):
                parts.append(f'<rect x="{x}" y="{y}" width="{across}" height="{down}" fill="{_colour(rank)}"/>')
            parts.append("</g>")
        parts.append(f'<text y="{height - 5}" fill="currentColor">sequence {i}: {n:,} tokens</text></g>')
    return "".join(parts) + "</svg>"
