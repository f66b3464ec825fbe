"""Short causal convolutions: all of LFM2's mixer, and the first step of Mamba's and the gated delta-net's.

The model's own kernel runs over this rank's tokens, with the few that come before each run of them put in between.
"""

from typing import Any

from torch import Tensor

from ..._attention.plan import Plan
from ...layout import gathers


def convolve(plan: Plan, stock: Any, hidden: Tensor, weight: Tensor, *more: Any, **keywords: Any) -> tuple[Tensor, int]:
    """For causal_conv1d_fn, which takes and gives [1, channels, tokens]."""
    reach = (weight.shape[-1] - 1) * keywords.get("dilation", 1)
    halo = gathers.halo(plan, "previous", reach)
    rows = halo.gather(hidden[0].T)
    # A rank without tokens runs the kernel on one, so that the weights get gradients.
    outputs = stock(gathers.padded(rows, max(len(rows), 1)).T[None], weight, *more, **keywords)[0].T
    own = gathers.padded(outputs.index_select(0, halo.places.on(outputs.device)), hidden.shape[2])
    return own.T[None], 2 * reach * hidden.shape[1] * hidden.element_size()
