"""The documents of a pool's ranks, merged and planned. Making a Pool talks to no rank, so any thread may do it."""

import threading
import time
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._attention.layers import ForestPlan, Layer
from ..._attention.options import Options
from ..._batch.steps import block_keys, plan_step
from ..._comm.group import Group
from ..._comm.route import Route
from ..._torch.trace import span
from ..._torch.upload import upload
from ...masks import prefixes
from ...masks.forest import Forest, Ints, runs
from .. import _families
from .._layers.attention import MaskHandle
from .._layers.running import Pass, RotaryLengths
from .._model.state import State
from .._patches.transformers import Arguments
from .arguments import Arrays, Inputs, Masks
from .rows import COLUMNS, Documents
from .sharing import block_ranges, keys_of

# A reference model sees the same batches again, and rows of a fixed length have the same plans.
_KEPT_PLANS, _KEPT_TOKENS = 16, 1 << 21
_UNEVEN = 1.25  # without a budget: the most tokens of a rank, over the mean
_plans: OrderedDict[Any, ForestPlan] = OrderedDict()
_plans_lock = threading.Lock()


class Terms(NamedTuple):
    """All that a Pool depends on, but for its documents."""

    group: Group
    layers: tuple[Layer, ...]
    options: Options
    shares: bool
    first_position: int
    is_whole: bool
    max_tokens: int | None  # of a rank in a pass
    may_split: bool  # whether more than that may take several passes
    token_flops: float  # as in `dcp_attn.plan`


class Share(NamedTuple):
    """One pass."""

    plan: ForestPlan
    sources: Ints  # for each of the plan's tokens, the first of the pool's that it stands for


def _options_for(tokens: int, terms: Terms) -> Options:
    """Tokens may stay uneven where moving them would cost more. The caller reports a pass that is over the budget."""
    size, multiple = terms.group.size, terms.options.token_multiple or 1
    if size == 1 or (terms.options.strategy != "auto" and not terms.max_tokens):
        return replace(terms.options, group=terms.group if size > 1 else None)
    even = -(-tokens // (size * multiple)) * multiple
    most = max(terms.max_tokens or int(_UNEVEN * even), even)
    return replace(terms.options, group=terms.group, max_tokens=most).with_defaults({"token_flops": terms.token_flops})


def _plan(forest: Forest, terms: Terms) -> tuple[ForestPlan, bool]:
    options = _options_for(forest.starts[-1], terms)
    key = *(tuple(each) for each in (forest.sizes, forest.parents, forest.blocks, forest.unseen)), terms.layers, options
    with _plans_lock:
        kept = _plans.pop(key, None)
    plan = kept or ForestPlan(forest, terms.layers, replace(options, group=terms.group), agreed=True)
    with _plans_lock:
        _plans[key] = plan
        while len(_plans) > _KEPT_PLANS or sum(sum(each.lengths) for each in _plans.values()) > _KEPT_TOKENS:
            _plans.popitem(last=False)
    return plan, kept is not None


def route_of(group: Group, timeout: float, what: str, sources: Ints, rows: Ints, targets: Ints) -> Route:
    """From an entry for each row, most of which follow the one before."""
    is_first = np.ones(len(rows), bool)
    is_first[1:] = (rows[1:] - rows[:-1] != 1) | (sources[1:] != sources[:-1]) | (targets[1:] != targets[:-1])
    at = np.flatnonzero(is_first)
    return Route(
        group, sources[at], rows[at], targets[at], timeout, what, sizes=np.diff(at, append=len(rows)), agreed=True
    )


class Pool:
    """`batches[rank]` are the calls of that rank. A rank whose one call is a copy of `same_as[rank]`'s adds nothing."""

    def __init__(self, terms: Terms, batches: Sequence[Sequence[Documents]], same_as: Sequence[int]) -> None:
        start, self.terms, self.batches = time.perf_counter(), terms, batches
        self._parts = [each for rank, own in enumerate(batches) if same_as[rank] == rank for each in own]
        self._ends = np.cumsum([len(each) for each in self._parts])
        firsts = np.cumsum([0, *(len(own) * (same_as[rank] == rank) for rank, own in enumerate(batches))])
        self._first_part, self._owners = firsts[list(same_as)], np.repeat(np.arange(len(batches)), np.diff(firsts))
        self.lengths = np.concatenate([each.lengths for each in self._parts])
        self._arrays = self._joined()
        self.shares: list[Share] = []
        self.is_reused, self.seconds, self._start = True, 0.0, start

    def _joined(self) -> Arrays:
        found: Arrays = {}
        for name in dict.fromkeys(name for each in self._parts for name in (*each.numbers, *each.marks)):
            arrays: list[Any] = [(each.numbers | each.marks).get(name) for each in self._parts]
            planes = {x.shape[1:] for x in arrays if x is not None} - {()}
            if len(planes) > 1:
                raise ValueError(f"the ranks' {name} have different numbers of planes")
            for index, (part, x) in enumerate(zip(self._parts, arrays, strict=True)):
                if x is None:
                    x = self._counted(part.lengths) if name == "position_ids" else np.zeros(len(part), np.int8)
                arrays[index] = np.broadcast_to(x.T, (*next(iter(planes), ()), len(x))).T
            found[name] = np.concatenate(arrays)
        if len(lengths := [each.rotary_length for each in self._parts]) and len(set(lengths)) > 1:
            found["rotary_length"] = np.repeat(lengths, np.diff(self._ends, prepend=0))
        return found

    def _counted(self, lengths: Ints) -> Ints:
        return runs(np.full_like(lengths, self.terms.first_position), lengths)

    def mark(self, forest: Forest, sources: Ints) -> None:
        """Tells the forest of its padding and blocks."""
        marks = (self._arrays.get(name) for name in ("blocks", "padding"))
        forest.blocks, forest.unseen = ([] if x is None else block_ranges(x[sources], forest.sizes) for x in marks)

    def _merged(self, keys: Ints | None, lengths: Ints) -> prefixes.Merged:
        return prefixes.unmerged(lengths.tolist()) if keys is None else prefixes.merge(keys, lengths)

    def planned(self) -> "Pool":
        with span("plan_batch"):
            keys = keys_of(self._arrays, self.lengths) if self.terms.shares and len(self.lengths) else None
            whole, most, ranks = self._merged(keys, self.lengths), self.terms.max_tokens, self.terms.group.size
            if most is None or not self.terms.may_split or len(whole.sources) <= most * ranks:
                self._ranks, self._rows = self._add(whole, whole.sources)
            else:
                self._in_passes(keys, max(most, -(-int(self.lengths.max()) // ranks)))
        self.seconds = time.perf_counter() - self._start
        return self

    def _add(self, merged: prefixes.Merged, sources: Ints) -> tuple[Ints, Ints]:
        """Plans a pass, and says where it computes each of the merged rows' tokens."""
        self.mark(merged.forest, sources)
        plan, is_reused = _plan(merged.forest, self.terms)
        self.shares.append(Share(plan, sources))
        self.is_reused &= is_reused
        ranks, rows = plan.owners
        return ranks[merged.indices], rows[merged.indices]

    def _in_passes(self, keys: Ints | None, most: int) -> None:
        """A rank's results are then those of its passes, one after another."""
        size, starts = self.terms.group.size, np.cumsum(self.lengths) - self.lengths
        hashes = None if keys is None else block_keys(keys, self.lengths, 1)
        step = plan_step(hashes, self.lengths, ranks=size, max_tokens=most, block_tokens=1, pool_ranks=size)
        (self._ranks, self._rows), before = np.zeros((2, self._ends[-1]), np.int64), np.zeros(size, np.int64)
        for chosen in (step.passes == number for number in range(step.pass_count)):
            tokens = runs(starts[chosen], self.lengths[chosen])
            merged = self._merged(None if keys is None else keys[tokens], self.lengths[chosen])
            ranks, rows = self._add(merged, tokens[merged.sources])
            self._ranks[tokens], self._rows[tokens] = ranks, rows + before[ranks]
            before += np.bincount(self.shares[-1].plan.owners[0], minlength=size).clip(min=1)

    def tokens_of(self, rank: int, call: int) -> slice:
        part = self._first_part[rank] + call
        return slice(self._ends[part] - len(self._parts[part]), self._ends[part])

    def route(self, what: str, wanted: Sequence[slice | Ints], targets: Ints) -> Route:
        """Of the results for those of the pool's tokens."""
        ranks, rows = (np.concatenate([x[each] for each in wanted]) for x in (self._ranks, self._rows))
        return route_of(self.terms.group, self.terms.options.timeout, what, ranks, rows, targets)

    def _tensors(self, share: Share, inputs: Inputs, places: Ints) -> Arguments:
        specs = {name: spec for each in self._parts for name, spec in each.tensors.items()}
        parts, group = np.searchsorted(self._ends, share.sources, "right"), self.terms.group
        rows = share.sources - np.append(0, self._ends)[parts]
        what, timeout = "the sharing of embeddings", self.terms.options.timeout
        route, own = route_of(group, timeout, what, self._owners[parts], rows, share.plan.owners[0]), []
        for name, (shape, dtype, _) in sorted(specs.items()):
            given = inputs.tensors.get(name)
            x = torch.zeros(len(places), *shape, dtype=dtype, device=inputs.device) if given is None else given
            x = x if given is None else x.index_select(0, upload(places, x.device))
            needs_gradient = any(each.tensors.get(name, [False])[-1] for each in self._parts)
            # Every rank must take part in the exchange's backward.
            own.append(x.detach().requires_grad_() if needs_gradient and not x.requires_grad else x)
        moved = (x if len(x) else torch.cat([x, x.new_zeros(1, *x.shape[1:])]) for x in route.apply(own))
        return {name: x[None] for name, x in zip(sorted(specs), moved, strict=True)}

    def share_out(
        self, state: State, share: Share, inputs: Inputs, places: Ints, masks: Masks, own: Documents
    ) -> tuple[Pass, Arguments]:
        """The backbone's arguments for this rank's part of a pass. `places` are those of the rank's `own` tokens."""
        assert state.survey is not None
        tokens = share.plan.token_indices.numpy()
        counted = share.plan.forest.positions[tokens] + self.terms.first_position
        arrays = {name: x[share.sources[tokens]] for name, x in self._arrays.items()}
        arrays = {"position_ids": counted, COLUMNS: counted} | arrays

        def local(name: str) -> Tensor:
            """[..., 1, tokens]. A rank without tokens computes a dummy."""
            x = arrays[name] if len(tokens) else np.zeros((1, *arrays[name].shape[1:]))
            return upload(np.ascontiguousarray(x.T, np.int64)[..., None, :], inputs.device)

        names = {name for each in self._parts for name in each.numbers} - {COLUMNS}
        arguments = {name: local(name) for name in sorted(names | (set() if self.terms.is_whole else {"position_ids"}))}
        if any(each.tensors for each in self._parts):
            is_plain = "features" not in self._arrays and all(map(is_just_ids, self._parts))
            arguments |= {} if is_plain else self._tensors(share, inputs, places)
            if is_plain or "inputs_embeds" in arguments:
                ids = arguments.pop("input_ids", None)
                arguments |= {"inputs_embeds": state.backbone.get_input_embeddings()(ids)} if is_plain else {}
        lengths = {each.rotary_length for each in self._parts}
        distinct = (*sorted(lengths - {own.rotary_length}), own.rotary_length)
        arrays.setdefault("rotary_length", np.full(len(tokens), next(iter(lengths))))
        rotary = RotaryLengths(distinct, local("rotary_length")[0] if len(distinct) > 1 else None)
        needs_columns = state.description.counts_columns or "position_ids" not in arguments
        columns = local(COLUMNS) if needs_columns else arguments["position_ids"].flatten(0, -2)
        running = Pass(share.plan, columns[0], state.survey.configs, rotary, None if isinstance(masks, dict) else masks)
        if isinstance(masks, dict) and not self.terms.is_whole:
            arguments["attention_mask"] = {name: x and MaskHandle(x, running) for name, x in masks.items()}  # type: ignore[assignment]
        return running, _families.collect(inputs.others | arguments)


def is_just_ids(documents: Documents) -> bool:
    """Whether the ids say all, so that any rank can make what the backbone is given."""
    is_embedded = documents.tensors.keys() == {"inputs_embeds"} and "features" not in documents.marks
    return "input_ids" in documents.numbers and (is_embedded or not documents.tensors)
