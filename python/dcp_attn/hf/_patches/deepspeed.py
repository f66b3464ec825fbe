"""DeepSpeed's ZeRO. Nothing is patched: DCP reads the marks that it leaves."""

from collections.abc import Iterable

from torch import Tensor
from torch.nn import Module


def is_sharded(weights: Iterable[Tensor]) -> bool:
    """By stage 3."""
    return any(hasattr(each, "ds_id") for each in weights)


def why_not_ahead(wrapped: Module) -> str | None:
    is_engine = type(wrapped).__module__.startswith("deepspeed.")
    return "DeepSpeed expects a gradient for every weight in each backward" if is_engine else None
