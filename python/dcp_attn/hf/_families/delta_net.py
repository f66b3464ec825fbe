"""The gated delta rule: Qwen3-Next, Qwen3.5 and OLMo Hybrid, and with a decay for each channel, Kimi Linear.

The rule treats each column of its state alike. So with further value columns that are zero and begin as the identity,
the model's own kernel also gives the transition, and the map from a first state to the outputs.
"""

from typing import Any

import torch
from torch import Tensor

from ..._attention.plan import Plan
from ...layout import recurrence


def scan(
    plan: Plan, stock: Any, query: Tensor, key: Tensor, value: Tensor, g: Tensor, beta: Tensor, **keywords: Any
) -> tuple[tuple[Tensor, None], int]:
    """Tensors are [1, tokens, heads, ...]."""
    heads, keys, values = value.shape[2], key.shape[3], value.shape[3]

    def kernel(continues: bool, v: Tensor, q: Tensor, k: Tensor, g: Tensor, beta: Tensor) -> recurrence.Scanned:
        first = None
        if continues:
            first = torch.nn.functional.pad(torch.eye(keys, dtype=torch.float32, device=v.device), (values, 0))
            first, v = first.repeat(len(v), heads, 1, 1), torch.nn.functional.pad(v, (0, keys))
        outputs, state = stock(
            q, k, v, g=g, beta=beta, **keywords | {"initial_state": first, "output_final_state": True}
        )
        if not continues:
            return recurrence.Scanned(outputs, state)
        (own, readers), (state, transition) = (x.split([values, keys], 3) for x in (outputs, state))
        return recurrence.Scanned(
            own, state, transition, lambda first: torch.einsum("rthk,rhkv->rthv", readers, first.to(readers.dtype))
        )

    inputs, sizes = [x[0] for x in (value, query, key, g, beta)], (heads, keys, values)
    return (recurrence.scan(plan, kernel, inputs, sizes, keys)[None], None), recurrence.cut_bytes(sizes, keys)
