"""Logits that are computed only if somebody reads them."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils._pytree import tree_map_only

from .._torch.compiler import eager
from . import _adapters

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


@cache
def _optimiser_steps() -> list[int]:
    steps = [0]
    register_optimizer_step_post_hook(lambda *_: steps.__setitem__(0, steps[0] + 1))
    return steps


class LazyLogits(Tensor):
    _compute: Callable[[], Tensor]
    _value: Tensor | None = None

    @staticmethod
    def __new__(
        cls, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, compute: Callable[[], Tensor]
    ) -> "LazyLogits":
        made: LazyLogits = Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=device)
        made._compute = compute
        return made

    def _read(self) -> Tensor:
        if self._value is None:
            self._value = self._compute()
        return self._value

    @classmethod
    @eager
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            if function in _DESCRIBING:
                return function(*args, **kwargs or {})
            if function in (Tensor.float, Tensor.clone) and not kwargs and (x := args[0])._value is None:
                dtype = torch.float32 if function is Tensor.float else x.dtype
                return LazyLogits(x.shape, dtype, x.device, lambda: x._compute().to(dtype))
        return cls.__torch_dispatch__(function, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = tree_map_only(LazyLogits, LazyLogits._read, (args, kwargs or {}))
        return function(*args, **kwargs)


def _whole(sharded: Any, dtype: torch.dtype) -> Tensor:
    """Backward takes the mean of the ranks' gradients, as FSDP does."""
    from torch.distributed.tensor import Partial

    mesh = sharded.device_mesh
    whole: Tensor = sharded.full_tensor(grad_placements=[Partial()] * mesh.ndim)
    if whole.requires_grad:
        whole.register_hook(lambda gradient: gradient / mesh.size())
    return whole.to(dtype)


@contextlib.contextmanager
def _gathered(embedding: Module, like: Tensor) -> Iterator[None]:
    """FSDP may have sharded the weights again."""
    held = [(each._parameters, name, p) for each in embedding.modules() for name, p in each._parameters.items()]
    sharded: list[Any] = [entry for entry in held if hasattr(entry[2], "full_tensor")]
    try:
        for holder, name, p in sharded:
            holder[name] = _whole(p, like.dtype).to(like.device)
        yield
    finally:
        for holder, name, p in sharded:
            holder[name] = p


@eager
def lazy_logits(
    embedding: Any, hidden: Tensor, transform: Callable[[Tensor], Tensor], like: Tensor, loss: Tensor
) -> Tensor:
    """`like` has the logits' width and type."""
    steps, kind = _optimiser_steps(), hidden.device.type
    step, with_gradients, autocast = steps[0], torch.is_grad_enabled(), torch.is_autocast_enabled(kind)
    adapters = _adapters.active(embedding)

    def compute() -> Tensor:
        if _adapters.active(embedding) != adapters:
            raise ValueError(
                "given labels, DCP computes logits only when they are first read, and the head's adapters have since "
                "changed: read output.logits before you switch or disable adapters"
            )
        if steps[0] != step:
            raise ValueError(
                "given labels, DCP computes logits only when they are first read, and the weights have since changed: "
                "read output.logits before optimizer.step()"
            )
        with torch.set_grad_enabled(with_gradients), torch.autocast(kind, like.dtype, enabled=autocast):
            # FSDP gathers weights for backward when that reaches the loss, so it must, if only with a gradient of 0.
            rows = hidden + loss.flatten()[:0].sum().to(hidden.dtype)
            if not any(hasattr(p, "full_tensor") for p in embedding.parameters()):
                return transform(embedding(rows))
            with _gathered(embedding, hidden):
                return transform(embedding.forward(rows))

    return LazyLogits((*hidden.shape[:-1], like.shape[-1]), like.dtype, hidden.device, compute)
