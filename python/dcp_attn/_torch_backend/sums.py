"""Partial results in fp32, added to in a fixed order."""

import torch
from torch import Tensor


def add(sums: Tensor, targets: Tensor, values: Tensor) -> Tensor:
    """Of PyTorch's two ways to add at an index, each has a fixed order on one kind of device."""
    if sums.is_cpu:
        return sums.index_add_(0, targets, values.float())
    return sums.index_put_((targets,), values.float(), accumulate=True)


def merge(sums: list[Tensor], targets: Tensor, o: Tensor, lse: Tensor) -> list[Tensor]:
    """Merges outputs into an output by their LSE, which is [rows, 1] and minus infinity where there is no key."""
    old_o, old_lse = sums
    most = old_lse.scatter_reduce(0, targets[:, None], lse, "amax").clamp_(min=torch.finfo(torch.float32).min)
    old_weight, weight = (old_lse - most).exp_(), (lse - most[targets]).exp_()
    o = add(old_o * old_weight, targets, o * weight)
    total = add(old_weight, targets, weight)
    return [o.div_(total.masked_fill(total == 0, 1)), most + total.log()]
