"""BERT and its kin, whose backbones also return a summary of each row's first token."""

from typing import Any

from torch import Tensor


def pooler_output(backbone: Any, hidden: Tensor) -> Tensor:
    pooler = getattr(backbone, "pooler", None)
    if pooler is None:
        raise ValueError("DCP does not know how it makes its pooler_output")
    is_albert = hasattr(backbone, "pooler_activation")
    pooled: Tensor = backbone.pooler_activation(pooler(hidden[:, 0])) if is_albert else pooler(hidden)
    return pooled
