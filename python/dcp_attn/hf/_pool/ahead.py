"""Running the layers ahead of a training loop, once for several of its micro-batches.

At the first call of such a pass, the layers run on all its rows. The earlier calls are answered from leaves of the
graph. The last one's backward adds the leaves' gradients, and goes back through the layers once. What was seen ahead is
only a hint: a call whose rows differ from it, or that repeats an earlier one, is computed as usual.
"""

import contextlib
import copy
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._model.backbone import Outputs
from .._model.state import Reader, State
from . import rows
from .arguments import Arrays
from .pool import Pool
from .rows import Documents, Reading, Rows

Views = list[Arrays]  # the calls that one micro-batch may give rise to
Slot = tuple[int, int]  # a micro-batch of the pass, and one of its views


def _add_gradient(leaf: Tensor, is_done: list[bool], gradient: Tensor | None) -> Tensor | None:
    earlier, leaf.grad, is_done[0] = leaf.grad, None, True
    return gradient if earlier is None else earlier if gradient is None else gradient + earlier


def _refuse_late_gradient(is_done: list[bool], _: Tensor) -> None:
    if is_done[0]:
        raise ValueError("in a step that DCP has planned, call each micro-batch's backward before the next one's")


class Computed:
    """The results of a pool's passes on this rank."""

    def __init__(self, pool: Pool, outputs: Outputs, tensors: list[Tensor]) -> None:
        self.pool, self.outputs, self.tensors = pool, outputs, tensors
        self._leaves: list[Tensor] = []
        self._is_done = [False]

    def leaves(self) -> list[Tensor]:
        if not self._leaves:
            self._leaves = [x.detach().requires_grad_(x.requires_grad) for x in self.tensors]
            for x, leaf in (pair for pair in zip(self.tensors, self._leaves, strict=True) if pair[0].requires_grad):
                x.register_hook(partial(_add_gradient, leaf, self._is_done))
                leaf.register_hook(partial(_refuse_late_gradient, self._is_done))
        return self._leaves

    @property
    def owes_backward(self) -> bool:
        return not self._is_done[0] and any(leaf.grad is not None for leaf in self._leaves)


@dataclass(eq=False)
class Memory:
    """What outlasts a pass."""

    views: dict[Any, set[int]] = field(default_factory=dict)  # that each kind of call has asked for
    pools: dict[Any, tuple[Any, "Future[Pool]"]] = field(default_factory=dict)  # that are planned for the next pass
    reader: Reader | None = None  # of the last call with gradients
    has_missed: bool = False  # whether a call with gradients was not what had been computed for it


class Hints:
    """The views of a step's micro-batches, each read once."""

    def __init__(self) -> None:
        self._rows: dict[Any, tuple[Arrays, Rows]] = {}

    def read(self, state: State, reading: Reading, view: Arrays) -> Rows:
        if (key := (id(view["input_ids"]), reading, *view)) not in self._rows:
            self._rows[key] = view, rows.read(state, view, reading, view["input_ids"].shape)
        return self._rows[key][1]


class StepTerms(NamedTuple):
    """What a step was planned with."""

    pool_ranks: int = 0
    max_tokens: int | None = None
    reader: Reader = "all"
    shares: bool = False
    runs_ahead: bool = False
    reads_only_real: bool = False  # what the loop knows of its calls, where the model knows nothing
    is_sum_over_rows: bool = False


class Kind(NamedTuple):
    """Calls of one kind give equal rows equal results."""

    model: object
    facts: int
    reader: Reader
    edits: int  # of the model's weights so far


class Proposal(NamedTuple):
    """A rank's for one call. It holds only if all ranks have the same `code`, and that is not 0."""

    code: int = 0
    slots: Sequence[Slot] = ()  # to compute now, this call's first; none if its result is there
    later: Sequence[Documents] = ()  # for the other slots
    upcoming: Sequence[Documents] = ()  # for the next pass


@dataclass(eq=False)
class Ahead:
    """This rank's micro-batches in the current pass and in the next."""

    terms: StepTerms
    memory: Memory
    batches: Sequence[Views] = ()
    upcoming: Sequence[Views] = ()
    same_as: Sequence[int] = ()  # for each rank, the one whose micro-batch it has a copy of, or itself
    hints: Hints = field(default_factory=Hints)
    index: int = 0  # of the micro-batch that is running
    _waiting: dict[tuple[Kind, Slot], tuple[Computed, int]] = field(default_factory=dict)
    _served: set[tuple[Kind, Slot]] = field(default_factory=set)
    _trained: list[Computed] = field(default_factory=list)

    def read_early(self, state: State, reading: Reading) -> None:
        """While the device is still busy, so that little is left to do once the call has waited for it."""
        with contextlib.suppress(KeyError, ValueError):
            for views in (*self.batches[self.index :], *self.upcoming):
                _ = self.hints.read(state, reading, views[0]).documents.digest

    def known(self, state: State, reading: Reading, arrays: Arrays) -> Rows | None:
        """The call's rows, if its arrays are just those that were seen ahead."""
        for view in self.batches[self.index] if self.index < len(self.batches) else ():
            if view.keys() == arrays.keys() and all(np.array_equal(x, arrays[name]) for name, x in view.items()):
                found = self.hints.read(state, reading, view)
                return replace(found, documents=copy.copy(found.documents))
        return None

    def propose(self, state: State, reading: Reading, kind: Kind, mine: Documents) -> Proposal:
        def read(view: Arrays) -> Documents:
            return self.hints.read(state, reading, view).documents

        with contextlib.suppress(KeyError, ValueError):
            for view, arrays in enumerate(self.batches[self.index]):
                slot = self.index, view
                if (kind, slot) in self._served or read(arrays).digest != mine.digest:
                    continue
                if (kind, slot) in self._waiting:
                    return Proposal(2 * view + 1)
                seen = self.memory.views.setdefault(kind[:-1], set())
                seen.add(view)
                views = [view] + ([] if torch.is_grad_enabled() else sorted(seen - {view}))
                slots = [(index, each) for index in range(self.index, len(self.batches)) for each in views]
                slots = [each for each in slots if (kind, each) not in self._served | self._waiting.keys()]
                later = [read(self.batches[index][each]) for index, each in slots[1:]]
                upcoming = [read(batch[each]) for batch in self.upcoming for each in views]
                return Proposal(2 * view + 2 + (len(slots) << 8), slots, later, upcoming)
        return Proposal()

    def keep(self, kind: Kind, slots: Sequence[Slot], computed: Computed) -> None:
        self._waiting |= {(kind, slot): (computed, call) for call, slot in enumerate(slots)}
        self._trained += [computed] * (computed.tensors[0].requires_grad and len(slots) > 1)

    def take(self, kind: Kind, code: int) -> tuple[Computed, int, list[Tensor]]:
        """The pass that has this call, the call's number in it, and the tensors to answer from."""
        key = kind, (self.index, (code % 256 - 1) // 2)
        self._served.add(key)
        computed, call = self._waiting.pop(key)
        is_early = computed in self._trained and self.index + 1 < len(self.batches)
        return computed, call, computed.leaves() if is_early else computed.tensors

    def plan_on_a_thread(self, kind: Kind, key: Any, make: Callable[[], Pool]) -> None:
        planner = ThreadPoolExecutor(1, "dcp")
        self.memory.pools[kind[:-1]] = key, planner.submit(make)
        planner.shutdown(wait=False)

    def planned(self, kind: Kind, key: Any) -> Pool | None:
        its_key, future = self.memory.pools.pop(kind[:-1], (None, None))
        return future.result() if future and its_key == key else None

    def with_earlier_gradients(self, loss: Tensor) -> Tensor:
        """The last loss of a pass must lead back through its layers, even if the last call did not."""
        is_last = self.index + 1 == len(self.batches)
        for x in (x for each in self._trained if is_last and each.owes_backward for x in each.tensors):
            loss = loss + x[:0].sum().to(loss.dtype)
        return loss

    def finish_micro_batch(self) -> None:
        for key in [key for key in self._waiting if key[1][0] == self.index]:
            self.memory.has_missed |= self._waiting.pop(key)[0] in self._trained
        self.index += 1
        if self.index == len(self.batches):
            if any(each.owes_backward for each in self._trained):
                raise ValueError("a pass has ended without its backward: call backward for every micro-batch of a step")
            self._trained.clear()
