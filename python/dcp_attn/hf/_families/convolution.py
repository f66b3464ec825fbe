"""Short causal convolutions: all of LFM2's mixer, and the first step of Mamba's and the gated delta-net's.

The model's own kernel runs over this rank's tokens, with the few that come before each run of them put in between.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ... import _gathers
from ..._plan import Plan


def _around(plan: Plan, reach: int, kernel: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Tensors are [tokens, ...]. A rank without tokens runs the kernel on one, so that the weights get gradients."""
    halo = _gathers.halo(plan, "previous", reach)
    rows = [halo.gather(x) for x in inputs]
    outputs = kernel(*(_gathers.padded(x, max(len(x), 1)) for x in rows))
    return _gathers.padded(outputs.index_select(0, halo.places.to(outputs.device)), len(inputs[0]))


def convolve(plan: Plan, stock: Any, hidden: Tensor, weight: Tensor, *more: Any, **keywords: Any) -> Tensor:
    """For causal_conv1d_fn, which takes and gives [1, channels, tokens]."""
    reach = (weight.shape[-1] - 1) * keywords.get("dilation", 1)
    return _around(plan, reach, lambda x: stock(x.T[None], weight, *more, **keywords)[0].T, hidden[0].T).T[None]


def convolve_by_token(plan: Plan, stock: Any, hidden: Tensor, weight: Tensor, own: Tensor, **keywords: Any) -> Tensor:
    """For Inkling's dynamic_causal_conv1d_fn, where each token adds its own weights. It gives [1, tokens, dim]."""

    def kernel(x: Tensor, own_weights: Tensor) -> Any:
        return stock(x.T[None], weight, own_weights[None], **keywords)[0]

    return _around(plan, own.shape[-1] - 1, kernel, hidden[0].T, own[0])[None]
