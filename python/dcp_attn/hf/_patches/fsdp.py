"""PyTorch's FSDP1, FSDP2 and DDP, known for 2.7 to 2.16. Nothing is patched: DCP reads the marks that they leave."""

import contextlib
import re
from collections.abc import Iterable

from torch.nn import Module
from torch.nn.parallel import DistributedDataParallel


def is_sharded(modules: Iterable[Module]) -> bool:
    """Such weights can only be gathered inside a call that all ranks make."""
    return any("_is_fsdp_managed_module" in vars(each) for each in modules)


def has_inner_units(module: Module) -> bool:
    """Whether a part of it gathers its own weights, only when that part is called."""
    return any(re.match("FSDP|FullySharded", type(each).__name__) for each in module.modules() if each is not module)


def why_not_ahead(wrapped: Module, backbone: Module) -> str | None:
    """What keeps a pass's graph from living through the backward of several calls."""
    from torch.distributed.fsdp import FSDPModule

    if getattr(wrapped, "static_graph", False):
        return "DDP's static_graph needs the same graph in each backward"
    inside = set(backbone.modules())
    if is_sharded(inside) and not any(isinstance(each, FSDPModule) for each in wrapped.modules()):
        return "FSDP1 resets its state after each backward"
    for unit in (each._get_fsdp_state()._modules for each in inside if isinstance(each, FSDPModule)):
        if not inside.issuperset(unit):
            return "FSDP has the head and a part of the layers in one unit"
    return None


def without_ddp_sync(wrapped: Module) -> contextlib.AbstractContextManager[None]:
    """DDP would wait for the gradients of all weights. FSDP reduces those that there are."""
    found = (each for each in (wrapped, *wrapped.children()) if isinstance(each, DistributedDataParallel))
    ddp = next(found, None)  # torch.compile wraps it
    return ddp.no_sync() if ddp else contextlib.nullcontext()
