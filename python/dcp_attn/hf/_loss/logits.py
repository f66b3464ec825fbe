"""Logits that are computed only if somebody reads them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..._torch.compiler import eager

# What DDP, FSDP and Accelerate ask of every output, and what needs no values.
_PROPERTIES = (
    "shape",
    "dtype",
    "device",
    "ndim",
    "requires_grad",
    "grad_fn",
    "is_cuda",
    "is_cpu",
    "layout",
    "is_sparse",
)
_DESCRIBING = {getattr(Tensor, name).__get__ for name in _PROPERTIES}
_DESCRIBING |= {
    Tensor.size,
    Tensor.dim,
    Tensor.numel,
    Tensor.__len__,
    Tensor.is_floating_point,
    torch.is_floating_point,
}
_COPYING = (Tensor.float, Tensor.clone, Tensor.detach, Tensor.to)


def _copy(compute: Callable[[], Tensor], dtype: torch.dtype, keeps_graph: bool) -> Tensor:
    logits = compute()
    with torch.enable_grad():
        return (logits if keeps_graph else logits.detach()).to(dtype)


class LazyLogits(Tensor):
    compute: Callable[[], Tensor] | None  # until they are read
    value: Tensor

    @staticmethod
    def __new__(
        cls, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, compute: Callable[[], Tensor]
    ) -> "LazyLogits":
        made: LazyLogits = Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=device)
        made.compute = compute
        return made

    def read(self) -> Tensor:
        if self.compute is not None:
            self.value, self.compute = self.compute(), None
        return self.value

    @classmethod
    @eager
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        x, dtypes = args[0] if args else None, [*args[1:], *(kwargs or {}).values()]
        with torch._C.DisableTorchFunctionSubclass():
            if isinstance(x, LazyLogits) and x.compute is not None:
                if function in _DESCRIBING:
                    return function(*args, **kwargs or {})
                if function in _COPYING and all(isinstance(each, torch.dtype) for each in dtypes):
                    dtype = torch.float32 if function is Tensor.float else next(iter(dtypes), x.dtype)
                    # DDP and DeepSpeed pass all outputs through an autograd function, in which it copies them.
                    is_wrapped = not torch._C._is_fwd_grad_enabled()
                    keeps_graph = is_wrapped or (torch.is_grad_enabled() and function is not Tensor.detach)
                    return LazyLogits(x.shape, dtype, x.device, partial(_copy, x.compute, dtype, keeps_graph))
        return cls.__torch_dispatch__(function, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = tree_map_only(LazyLogits, LazyLogits.read, (args, kwargs or {}))
        return function(*args, **kwargs)
