"""The pass that is running through a model's layers, in forward or when checkpointing recomputes one of them."""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from ..._attention.layers import ForestPlan, Layer
from ..._torch.autograd import next_node_number, running_node_number
from ...masks.forest import LayerMask
from .._patches import transformers

_thread = threading.local()
_awaiting_backward: "weakref.WeakSet[Pass]" = weakref.WeakSet()


class RotaryLengths(NamedTuple):
    """The lengths by which a rotary embedding chooses its frequencies. 0 is any that leaves them as they are."""

    distinct: tuple[int, ...] = (0,)  # this rank's own comes last, so that the embedding is left in its state
    of_tokens: Tensor | None = None  # [tokens], if there are several


class Pass:
    """The backbone sees this rank's tokens as one row. A rank without tokens gets a dummy.

    It is no dataclass, since FSDP copies those among a layer's arguments when it casts them.
    """

    def __init__(
        self,
        plan: ForestPlan,
        columns: Tensor,
        configs: list[Any],
        rotary: RotaryLengths = RotaryLengths(),  # noqa: B008
        mask: LayerMask | None = None,
        order: Tensor | None = None,
    ) -> None:
        self.plan, self.configs, self.rotary = plan, configs, rotary
        self.columns = columns  # [tokens]: each one's place in its row, or in its document if that is not the first
        self.mask = mask  # if the call had one for all layers
        self.order = order  # in the probe, row i holds the plan's row order[i]
        self.seen: list[tuple[Module, Layer]] = []  # in the probe, each call that mixes tokens
        self.nodes = range(0)  # the numbers that autograd gave its operations
        self.is_idle, self.has_blocks = not plan.num_tokens, bool(plan.forest.blocks)

    def note_mixer(self, module: Module, cut_bytes: int, ahead: int = 0) -> None:
        """For the probe: the module mixes tokens, but not through DCP's attention."""
        if self.order is not None:
            self.seen.append((module, Layer(LayerMask(0, ahead), 1, 1, 8, 8, torch.float32, cut_bytes)))

    def in_order(self, x: Tensor) -> Tensor:
        """[1, tokens, ...] as the plan has them."""
        return x if self.order is None else x[:, self.order.argsort().to(x.device)]

    def as_given(self, x: Tensor) -> Tensor:
        return x if self.order is None else x[:, self.order.to(x.device)]

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        before, _thread.running = running_pass(), self
        try:
            with transformers.implementation(self.configs, transformers.NAME):
                yield
        finally:
            _thread.running = before

    def keep_for_backward(self, first_node: int, output: Tensor) -> None:
        """The output's graph holds the pass, and nothing else does."""
        self.nodes, node = range(first_node, next_node_number()), output.grad_fn
        if node is not None:
            node.metadata[transformers.NAME] = self  # type: ignore[index]
            _awaiting_backward.add(self)


def running_pass() -> Pass | None:
    found: Pass | None = getattr(_thread, "running", None)
    return found


def recomputed_pass() -> Pass | None:
    """Activation checkpointing reruns a layer from inside the backward of one of that layer's operations."""
    number = running_node_number()
    return None if number is None else next((each for each in _awaiting_backward if number in each.nodes), None)
