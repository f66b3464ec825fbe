"""Mamba-2's scan: Granite 4, Bamba, Nemotron-H, Falcon-H1 and Zamba2. A head's state decays by one factor a token."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._attention.plan import Plan
from ...layout import recurrence


def scan(
    plan: Plan,
    stock: Any,
    hidden: Tensor,
    dt: Tensor,
    rates: Tensor,
    b: Tensor,
    c: Tensor,
    *,
    dt_bias: Tensor | None = None,
    dt_softplus: bool = False,
    dt_limit: tuple[float, float] = (0.0, math.inf),
    **keywords: Any,
) -> tuple[Tensor, int]:
    """For mamba2_chunk_scan. `hidden` is [1, tokens, heads, values], and `b` and `c` are [1, tokens, groups, keys]."""
    if keywords.get("z") is not None:
        raise ValueError("DCP cannot split a Mamba-2 scan that applies its gate `z` itself")
    (heads, values), (groups, keys) = hidden.shape[2:], b.shape[2:]
    # The time steps are made here, so that those of padding can be 0.
    steps = dt.float() if dt_bias is None else dt.float() + dt_bias.float()
    steps = (torch.nn.functional.softplus(steps) if dt_softplus else steps).clamp(*dt_limit)

    def kernel(continues: bool, x: Tensor, dt: Tensor, b: Tensor, c: Tensor) -> recurrence.Scanned:
        outputs, state = stock(x, dt, rates, b, c, **keywords | {"return_final_states": True})
        if not continues:
            return recurrence.Scanned(outputs, state.mT)
        decays = (dt * rates).cumsum(1).exp()

        def outputs_of(first: Tensor) -> Tensor:
            read = torch.einsum("rtgk,rghkv->rtghv", c, first.unflatten(1, (groups, -1)).to(c.dtype))
            return read.flatten(2, 3) * decays[..., None]

        return recurrence.Scanned(outputs, state.mT, decays[:, -1, :, None, None], outputs_of)

    inputs, sizes = [x[0] for x in (hidden, steps, b, c)], (heads, keys, values)
    return recurrence.scan(plan, kernel, inputs, sizes, 1)[None], recurrence.cut_bytes(sizes, 1)
