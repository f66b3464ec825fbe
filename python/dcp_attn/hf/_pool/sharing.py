"""Which tokens may be computed once for several rows."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...masks.forest import Ints
from ...masks.prefixes import combine
from .._model.state import State
from .arguments import Arrays
from .rows import Documents, Reading

_OFF = "DCP computes a shared prefix once for each row here, because"


def may_share(state: State, reading: Reading, is_sum_over_rows: bool) -> bool:
    """Rows that share a token share its dropout. Each row's distribution stays, so a sum over rows keeps its mean."""
    assert state.survey is not None
    if not state.settings.share_prefixes or reading.is_whole:  # which the user is told of anyway
        return False
    if not reading.is_causal:
        state.tell_once(f"{_OFF} in this model a token sees those after it")
    elif (setting := state.survey.random_setting()) and not is_sum_over_rows:
        state.tell_once(
            f"{_OFF} the model has {setting}, and DCP does not know that the loss is a sum over rows. Set that to 0, "
            "or use parallelize(trainer) with a trainer's own loss"
        )
    else:
        return True
    return False


def block_ranges(blocks: Ints, lengths: Sequence[int] | Ints) -> list[tuple[int, int]]:
    """The runs of equal numbers other than 0, within documents."""
    edges = np.union1d(np.flatnonzero(np.diff(blocks, prepend=0, append=0)), np.cumsum(lengths)).tolist()
    return [(start, end) for start, end in pairwise(edges) if blocks[start]]


def set_blank_images_apart(state: State, documents: Documents, rank: int) -> None:
    """A projector that starts at zero gives every image the same features, and each needs its own gradient."""
    kinds = (getattr(state.model.config, f"{kind}_token_id", None) for kind in ("image", "video", "audio"))
    features = documents.marks.get("features")
    if features is not None and "input_ids" in documents.numbers:
        is_blank = np.isin(documents.numbers["input_ids"], [x for x in kinds if x is not None])
        is_blank &= np.diff(features, append=0) == 0
        features[is_blank] = combine(features, np.arange(len(features)) + (rank << 40))[is_blank]


def keys_of(arrays: Arrays, lengths: Ints) -> Ints:
    """Equal where all the backbone's inputs are, and so also the gradients that they pass on.

    Where there are only ids, those are the keys. Else a key is a 64-bit hash, and one is compared only with those that
    follow the same prefix: among R rows the chance of a false match is below R * R / 2^65, which is 3e-12 for 10,000.
    """
    planes = [plane for name in sorted(arrays) for plane in arrays[name].reshape(len(arrays[name]), -1).T]
    keys = planes[0].astype(np.int64)
    for plane in planes[1:]:
        keys = combine(keys, plane.astype(np.int64))
    for start, end in block_ranges(arrays["blocks"], lengths) if "blocks" in arrays else ():
        keys[start] = combine(keys[start:end], np.arange(end - start)).sum()  # each token sees all of its block
    return keys
