"""Masks: which keys each query of a sequence sees.

Wherever a mask is wanted, a name such as "causal" or "window:size=1024" will do too, and for one sequence so
will a list of slices [q0, q1, k0, k1, lo, hi].
"""

from .builders import (
    Mask,
    block_sparse,
    blockwise,
    from_flex,
    from_matrix,
    from_slices,
    named,
    prefix_tree,
    ranges,
    shared_question,
)
from .prefixes import shared_prefixes

__all__ = [
    "Mask",
    "block_sparse",
    "blockwise",
    "from_flex",
    "from_matrix",
    "from_slices",
    "named",
    "prefix_tree",
    "ranges",
    "shared_prefixes",
    "shared_question",
]
