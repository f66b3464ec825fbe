"""What DCP adds to a model, and the call that is running through it.

The model's config keeps naming its stock attention. Only while a call runs through DCP does it name ours, so saving,
generating and whatever else reads the config see no change.
"""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.nn import Module

from .._attention.layers import ForestPlan, Layer
from .._attention.options import Options
from .._batch.model import Labels
from .._batch.shard import BatchPlan
from ..masks.forest import LayerMask

if TYPE_CHECKING:
    from ._head import Head

NAME = "dcp"
_IMPLEMENTATION = "_attn_implementation_internal"
_PICKLABLE = ("__module__", "__name__", "__qualname__", "__doc__")  # of a function; its annotations may not be
_thread = threading.local()

Arguments = dict[str, Any]
Forward = Callable[..., Any]


@dataclass(eq=False)
class Call:
    """One pass of the backbone over this rank's tokens, as one row. A rank without tokens gets a dummy."""

    batch: ForestPlan
    positions: Tensor  # [tokens], each one's position in its document
    last_position: int  # in the whole batch
    dtype: torch.dtype | None = None  # of attention, if the user chose one
    mask: LayerMask | None = None  # if a wrapper round the backbone made one for all layers
    order: Tensor | None = None  # in the probe, row i holds the plan's row order[i]
    seen: list[tuple[Module, Layer]] = field(default_factory=list)  # in the probe, each call that mixes tokens
    operations: range = range(0)  # the numbers that autograd gave its operations

    def note_mixer(self, module: Module, cut_bytes: int, ahead: int = 0) -> None:
        """For the probe: the module mixes tokens, but not through DCP's attention."""
        if self.order is not None:
            self.seen.append((module, Layer(LayerMask(0, ahead), 1, 1, 8, 8, torch.float32, cut_bytes)))

    def in_order(self, x: Tensor) -> Tensor:
        """[1, tokens, ...] as the plan has them."""
        return x if self.order is None else x[:, self.order.argsort().to(x.device)]

    def as_given(self, x: Tensor) -> Tensor:
        return x if self.order is None else x[:, self.order.to(x.device)]


@dataclass
class Request:
    """What the model's outer parts tell its backbone."""

    plan: BatchPlan | None = None
    input_ids: Tensor | None = None  # the backbone of a vision-language model gets only embeddings
    labelled: Tensor | None = None  # [rows, tokens]: where the loss reads the output, be it padding
    run: Callable[[Forward, Arguments], Any] | None = None  # stands in for the backbone's usual path
    finish: Callable[[Tensor], Tensor] | None = None  # is applied to the last hidden state


@dataclass
class Pooling:
    """The settings of `parallelize`."""

    group: ProcessGroup | None
    share_prefixes: bool
    options: Options

    def __deepcopy__(self, memo: object) -> "Pooling":
        return self  # a process group cannot be copied


@dataclass
class Proof:
    """What the probe found."""

    layers: tuple[Layer, ...]
    kinds: tuple[str, ...]  # the types of the modules that were proved
    #: Whether the model gives a row the same results without the padding on its left.
    ignores_left_padding: bool = True


class State:
    def __init__(self, model: Any, backbone: Any, labels: Labels) -> None:
        self.model, self.backbone, self.labels = model, backbone, labels
        self.pooling: Pooling | None = None
        self.proof: Proof | None = None
        self.probed: object = None
        self.heads: dict[object, Head] = {}
        self.is_checked = False  # at a call, when PEFT and FSDP have done their wrapping
        self.is_stock = False  # while true, every wrapper steps aside
        self.is_unsplit = False  # the backbone keeps its own attention, and gets whole documents
        self.wraps_trl = False
        self.knows_balance = False  # whether the balance loss was seen to have the usual form
        self.request = Request()
        self.stats: dict[str, float] = {}
        self.configs = list(
            {id(c): c for m in backbone.modules() if hasattr(c := getattr(m, "config", None), "to_dict")}.values()
        )
        self.mixers: list[Module] = []
        self.stock_attention: str | None = backbone.config._attn_implementation
        self._wrappers: list[tuple[Module, str, Any, bool]] = []
        self._calls: weakref.WeakSet[Call] = weakref.WeakSet()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_calls": None, "request": Request()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _calls=weakref.WeakSet())

    def wrap(self, module: Module, wrapper: Callable[..., Any], name: str = "forward") -> None:
        """From now on, module.name(...) is wrapper(state, module, stock, ...). It survives deepcopy and pickle."""
        stock = getattr(module, name)
        wrapped = functools.update_wrapper(functools.partial(wrapper, self, module, stock), stock, _PICKLABLE)
        self._wrappers.append((module, name, wrapped, name in vars(module)))
        setattr(module, name, wrapped)

    def wraps(self, module: Module) -> bool:
        return any(each is module for each, *_ in self._wrappers)

    def remove(self) -> None:
        """A wrapper that others have since wrapped stays, and steps aside."""
        for module, name, wrapped, had_own in reversed(self._wrappers):
            if vars(module).get(name) is wrapped and had_own:
                setattr(module, name, wrapped.args[2])
            elif vars(module).get(name) is wrapped:
                delattr(module, name)
        self.is_stock = True
        del self.model._dcp

    @contextlib.contextmanager
    def setting(self, **values: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in values}
        vars(self).update(values)
        try:
            yield
        finally:
            vars(self).update(before)

    @contextlib.contextmanager
    def attention(self, implementation: str | None) -> Iterator[None]:
        before = [vars(config).get(_IMPLEMENTATION) for config in self.configs]
        for config in () if self.is_unsplit and implementation == NAME else self.configs:
            vars(config)[_IMPLEMENTATION] = implementation
        try:
            yield
        finally:
            for config, name in zip(self.configs, before, strict=True):
                vars(config)[_IMPLEMENTATION] = name

    @contextlib.contextmanager
    def running(self, call: Call) -> Iterator[None]:
        before, _thread.call = running_call(), call
        try:
            with self.attention(NAME):
                yield
        finally:
            _thread.call = before

    def keep(self, call: Call, output: Tensor) -> None:
        """For as long as backward may need it."""
        node: Any = output.grad_fn
        if node is not None:
            node.metadata[NAME] = call
            self._calls.add(call)

    def recomputed_call(self) -> Call | None:
        """Activation checkpointing reruns a layer from inside the backward of one of that layer's operations."""
        node: Any = torch._C._current_autograd_node() if self._calls else None
        return node and next((call for call in self._calls if node._sequence_nr() in call.operations), None)


def running_call() -> Call | None:
    call: Call | None = getattr(_thread, "call", None)
    return call


def state_of(model: Module) -> State | None:
    """Also through wrappers, such as PEFT's and DDP."""
    return next((vars(each)["_dcp"] for each in model.modules() if "_dcp" in vars(each)), None)
