"""RoBERTa and its kin, whose positions start after the padding token's id, and skip that token."""

from typing import Any

import torch
from torch import Tensor


def first_position(backbone: Any) -> int:
    embeddings: Any = getattr(backbone, "embeddings", None)
    return embeddings.padding_idx + 1 if hasattr(embeddings, "create_position_ids_from_input_ids") else 0


def default_positions(backbone: Any, input_ids: Tensor | None, tokens: int) -> Tensor:
    """[1 or rows, tokens] on the CPU: what any backbone would take, given no position_ids."""
    first = first_position(backbone)
    if not first or input_ids is None:
        return torch.arange(first, first + tokens, device="cpu")[None]
    is_counted = input_ids.cpu() != first - 1
    return is_counted.cumsum(1) * is_counted + first - 1
