"""The output embedding, in a call for which DCP never makes the full logits."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, functional

from ..._torch.compiler import eager
from ..._torch.trace import span
from .._layers.attention import attention_dtype
from .._patches import deepspeed, fsdp, peft
from .._patches.methods import links, module_of, replaced
from . import cross_entropy
from .cross_entropy import Transform
from .logits import LazyLogits

_GATHERING = ("torch.distributed.fsdp", "deepspeed", "torch._dynamo")  # the last wraps the others' hooks


def can_intercept(embedding: Module | None) -> bool:
    """Its weights must be whole while it runs, it must draw nothing, and no hook may want the real logits."""
    if embedding is None or "forward" in vars(embedding):
        return False
    hooks = *embedding._forward_pre_hooks.values(), *embedding._forward_hooks.values()
    is_watched = not all(module_of(link).startswith(_GATHERING) for hook in hooks for link in links(hook))
    is_random = any(isinstance(each, torch.nn.Dropout) and each.p for each in embedding.modules())
    has_parts = any(embedding.children())
    is_apart = has_parts and (fsdp.has_inner_units(embedding) or deepspeed.is_sharded(embedding.parameters()))
    return not (is_watched or is_random or is_apart)


class Projection:
    """The embedding from inside its forward, where FSDP has gathered its weights."""

    def __init__(self, embedding: Any, transform: Transform) -> None:
        self._embedding, self.transform = embedding, transform
        self._forward = partial(type(embedding).forward, embedding)
        self._is_linear = type(embedding).forward is torch.nn.Linear.forward

    def __call__(self, hidden: Tensor) -> Tensor:
        logits: Tensor = self._forward(hidden)
        return logits

    def like(self, hidden: Tensor) -> Tensor:
        """No rows of logits, but their width and type."""
        with torch.no_grad():
            return self(hidden.flatten(0, -2)[:0])

    def per_row(self, hidden: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy.per_row(self, hidden, labels, self.like(hidden).shape[1], self.transform)

    def summed(self, hidden: Tensor, labels: Tensor) -> Tensor:
        if not self._is_linear:
            return self.per_row(hidden, labels).sum()
        return cross_entropy.summed(hidden, self._embedding.weight, self._embedding.bias, labels, self.transform)

    def frozen(self) -> Callable[[Tensor], Tensor]:
        """As it is now, on copies of its weights: later they may have changed, or be sharded again."""
        if self._is_linear:
            weights: Any = self._embedding.weight, self._embedding.bias
            copies: Any = [x if x is None else x.to(attention_dtype(x.dtype, x.device), copy=True) for x in weights]
            return partial(functional.linear, weight=copies[0], bias=copies[1])
        modules = list(self._embedding.modules())
        copies = [{name: x.clone() for name, x in _weights_of(each).items()} for each in modules]
        return partial(_with_weights, self, modules, copies, peft.active(peft.layers_among(modules)))


def _weights_of(module: Module) -> dict[str, Tensor]:
    """FSDP1 makes them plain attributes."""
    found = vars(module) | module._parameters
    return {name: x for name, x in found.items() if isinstance(x, Tensor) and x.is_floating_point()}


def _with_weights(
    project: Projection, modules: list[Module], copies: list[Any], adapters: list[str], x: Tensor
) -> Tensor:
    if peft.active(peft.layers_among(modules)) != adapters:
        raise ValueError(
            "given labels, DCP computes logits only when they are first read, and the head's adapters have since "
            "changed: read output.logits before you switch or disable adapters"
        )
    with contextlib.ExitStack() as stack:
        for module, weights in zip(modules, copies, strict=True):
            stack.enter_context(replaced(module, **weights))
        return project(x)


class Interception:
    """Runs `compute` in place of the embedding's forward, unless that gives None. The model gets NaN for logits."""

    def __init__(
        self,
        embedding: Module,
        transform: Transform,
        compute: Callable[[Projection, Tensor], Tensor | None],
        keeps_logits: bool = False,
    ) -> None:
        self._embedding, self._compute, self._project = embedding, compute, Projection(embedding, transform)
        self.result: Tensor | None = None
        self._like: Tensor | None = None
        self._lazy: tuple[Tensor, Callable[[Tensor], Tensor], bool] | None = None
        self._keeps_logits = keeps_logits

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        with replaced(self._embedding, forward=self._forward), self._embedding.register_forward_hook(self._after):
            yield

    @eager
    def _forward(self, hidden: Tensor) -> Tensor:
        with span("loss"):
            result = self._compute(self._project, hidden) if self.result is None else None
        if result is None:
            return self._project(hidden)
        self.result, self._like = result, self._project.like(hidden)
        if self._keeps_logits:
            self._lazy = hidden, self._project.frozen(), torch.is_autocast_enabled(hidden.device.type)
        return result.view(1, 1, -1).clone()

    @eager
    def _after(self, module: Module, args: Any, output: Tensor) -> Tensor | None:
        """Backward must pass the output that FSDP has seen, so that it gathers the weights again."""
        if self._like is None or self.result is None or output.shape[:2] != (1, 1) or self._like.dim() != 2:
            return None
        self.result, self._like = self.result + output[:0].sum().to(self.result.dtype), self._like[None]
        return self._like.new_full((1, 1, 1), math.nan)

    def logits(self, output: Any, loss: Tensor, on_read: Callable[[], None] = lambda: None) -> Tensor:
        """Those that the model would have returned. They are computed only if somebody reads them."""
        assert self._lazy is not None
        assert self._like is not None
        hidden, shape = self._lazy[0], (*self._lazy[0].shape[:-1], self._like.shape[-1])
        arguments = *self._lazy, self._like.dtype, self._project.transform, loss, torch.is_grad_enabled(), on_read
        return LazyLogits(shape, self._like.dtype, hidden.device, partial(_logits, *arguments)).to(output.logits.dtype)


def _logits(
    hidden: Tensor,
    project: Callable[[Tensor], Tensor],
    is_autocast: bool,
    dtype: torch.dtype,
    transform: Transform,
    loss: Tensor,
    with_gradients: bool,
    on_read: Callable[[], None],
) -> Tensor:
    on_read()
    with torch.set_grad_enabled(with_gradients), torch.autocast(hidden.device.type, dtype, enabled=is_autocast):
        # Backward must reach the loss, if only with a gradient of 0: FSDP and the other ranks wait for it there.
        return transform(project(hidden + loss.flatten()[:0].sum().to(hidden.dtype)))
