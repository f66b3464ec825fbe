"""From every rank's micro-batches of a step to the calls that this rank makes, in order.

The ranks tell each other hashes of their rows, and all find the same plan. Then the rows go to their new ranks. Where
rows must take turns, a rank that has none in a pass runs a copy of another's at the weight 0, which is computed once.
"""

import contextlib
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from ..._batch.model import pair_cost_of
from ..._batch.steps import block_keys, block_tokens_for
from ..._torch.trace import span
from ...masks.forest import Ints, runs
from .. import _families
from .._model import ranks
from .._model.backbone import why_whole
from .._model.state import Reader, State
from .._patches import deepspeed, fsdp
from .._pool import meeting, rows, sharing
from .._pool.ahead import Ahead, Hints, Memory, StepTerms
from . import batches, passes
from .batches import HostBatch, Part
from .passes import Regroup, Rows

WHAT = "the planning of a step"

_LEVELS = "none", "batches", "rows"


@dataclass(frozen=True)
class Loss:
    """What is known of a training loop's loss."""

    regroup: Regroup
    reason: str | None = None  # why no more may be regrouped
    rows_each: int = 1  # in a group
    is_mean: bool = False  # over a micro-batch's groups. Else it is a sum, over a count that is the same for all.
    is_sum_over_rows: bool = False  # with any weights
    reads_only_real: bool = False
    merges: bool = False  # whether a call of many rows takes little more memory than its tokens
    why_not_ahead: str | None = None

    def at_most(self, regroup: Regroup, reason: str | None) -> "Loss":
        is_lower = _LEVELS.index(regroup) < _LEVELS.index(self.regroup)
        return replace(self, regroup=regroup, reason=reason) if is_lower else self


class Work(NamedTuple):
    """One call."""

    batch: Any
    ahead: Ahead
    count: Any = None  # num_items_in_batch, as it was on the rank that the micro-batch came from
    weight: float = 1.0  # of its loss

    @property
    def ends_pass(self) -> bool:
        return self.ahead.index + 1 >= len(self.ahead.batches)

    @contextlib.contextmanager
    def running(self, states: Sequence[State]) -> Iterator[None]:
        for state in states:
            state.ahead = self.ahead
        try:
            yield
        finally:
            for state in states:
                state.ahead = None
        self.ahead.finish_micro_batch()


class _Summary(NamedTuple):
    """What a rank tells the others first."""

    micro_batches: int
    unplanned: str | None = None  # why DCP cannot see its rows
    largest: int = 0  # micro-batch, in tokens with padding
    real: int = 0  # tokens
    count: Any = None
    form: int | None = None  # a digest of what must be equal for rows to be regrouped, if they can be
    is_just_text: bool = True
    has_own_frequencies: bool = False


def _keys_of(documents: rows.Documents, first_position: int) -> Ints:
    """As `sharing.keys_of`, but equal whichever arrays a batch leaves out."""
    keys = np.full(len(documents), documents.rotary_length << 32)
    for name, x in (documents.numbers | documents.marks).items():
        usual = (
            runs(np.full_like(documents.lengths, first_position), documents.lengths) if name == "position_ids" else 0
        )
        keys += (x - usual).astype(np.int64) * (zlib.crc32(name.encode()) << 30 | 1)
    return keys


@dataclass
class Scheduler:
    """It lives as long as the training loop."""

    state: State
    memory: Memory = field(default_factory=Memory)
    largest: int = 0  # micro-batch so far, on any rank
    real_tokens: int = 0  # of all ranks' micro-batches in the last plan

    def unplanned(self, loss: Loss) -> Ahead:
        """For a call that is pooled on its own."""
        terms = StepTerms(reads_only_real=loss.reads_only_real, is_sum_over_rows=loss.is_sum_over_rows)
        return Ahead(terms, self.memory)

    def plan(self, wrapped: Module, given: Sequence[Any], loss: Loss, count: Any = None) -> list[Work]:
        """A collective call. `wrapped` is the model as the loop calls it."""
        with span("plan_step"):
            step = _Step(self, wrapped, given, loss, count)
            return step.works() if step.meet() else [Work(each, self.unplanned(loss), count) for each in given]


class _Step:
    def __init__(self, scheduler: Scheduler, wrapped: Module, given: Sequence[Any], loss: Loss, count: Any) -> None:
        self._scheduler, self._state, self._given, self._count = scheduler, scheduler.state, given, count
        self._group, self._options = ranks.options_of(self._state)
        self._timeout, survey = self._options.timeout, self._state.surveyed()
        self._loss, self._rotaries = loss, survey.rotaries
        self._why_not_ahead = loss.why_not_ahead
        if torch.is_grad_enabled():
            reason = deepspeed.why_not_ahead(wrapped) or fsdp.why_not_ahead(wrapped, self._state.backbone)
            self._why_not_ahead = self._why_not_ahead or reason
        known: Reader = "next" if loss.reads_only_real or loss.is_sum_over_rows or loss.regroup == "rows" else "all"
        is_asked = {None: None, False: "all", True: "next"}[self._state.settings.drop_padding]
        self._reader: Any = is_asked or scheduler.memory.reader or known
        self._pad = getattr(self._state.model.config.get_text_config(), "pad_token_id", None)
        self._is_first = not scheduler.largest
        self._host: list[HostBatch] = []
        self._rows: list[rows.Rows] = []
        self._parts: dict[str, Part] = {}

    def _gather(self, mine: Any) -> list[Any]:
        return self._group.gather(WHAT, mine, self._timeout)

    def _read(self, view: Any) -> rows.Rows:
        fields = tuple(name for name in ("token_type_ids",) if name in view)
        reading = rows.Reading(self._reader, self._state.description.is_causal, fields=fields)
        return rows.read(self._state, view, reading, view["input_ids"].shape)

    def _form(self, count: Any) -> int | None:
        description, forms = self._state.description, set()
        if self._reader == "all" or not (description.is_causal and description.takes_padding):
            return None
        for batch in self._host:
            if (parts := batches.parts_of(batch, self._loss.rows_each)) is None:
                return None
            is_packed, arrays, self._parts = "document" in parts.values(), batch.arrays, parts
            moves_left = "prompt" in parts.values() and not description.ignores_left_padding
            if (is_packed and self._loss.is_mean) or (moves_left and not arrays["prompt_mask"].all()):
                return None
            alike = [arrays[name].tolist() for name, part in parts.items() if part == "all"]
            size = not is_packed and len(batches.views_of(arrays)[0]["input_ids"])
            forms.add(repr((parts, batch.dtypes, alike, size, count, moves_left and arrays["prompt_ids"].shape)))
        return zlib.crc32(forms.pop().encode()) if len(forms) == 1 else None

    def _summary(self) -> _Summary:
        try:
            if reason := why_whole(self._state) if self._state.description.layers else "the model has not run yet":
                raise ValueError(reason)
            more = {"count": self._count.double()} if isinstance(self._count, Tensor) else {}
            self._host, extra = batches.on_host(self._given, more)
            self._rows = [self._read(batches.views_of(each.arrays)[0]) for each in self._host]
        except (ValueError, KeyError) as error:
            return _Summary(len(self._given), str(error))
        count = extra["count"].view(np.float64).item() if more else self._count
        has_noise = hasattr(self._state.backbone.get_input_embeddings(), "neftune_noise_alpha")
        return _Summary(
            len(self._given),
            None,
            max((each.shape[0] * each.shape[1] for each in self._rows), default=0),
            sum(each.real for each in self._rows),
            count,
            self._form(count) if self._loss.regroup == "rows" else None,
            all(each.is_just_text for each in self._host) and not has_noise,
            any(_families.rotary_length(self._rotaries, each.shape[1]) for each in self._rows),
        )

    def meet(self) -> bool:
        """Says whether the step can be planned, and settles how."""
        state, found = self._state, self._gather(self._summary())
        self._all = SimpleNamespace(**dict(zip(_Summary._fields, zip(*found, strict=True), strict=True)))
        if len(counts := set(self._all.micro_batches)) > 1:
            raise ValueError(f"all ranks must have equally many micro-batches in a step, and have {sorted(counts)}")
        if reason := next(filter(None, self._all.unplanned), None):
            if state.description.layers and not why_whole(state):
                state.tell_once(f"DCP plans each call on its own, and not the whole step, because {reason}")
            return False
        is_left_to_the_user = self._loss.regroup == "none"
        if None in self._all.form or len(set(self._all.form)) > 1:
            self._loss = self._loss.at_most("batches", "of the fields, sizes or padding of its micro-batches")
        if any(self._all.has_own_frequencies):
            self._loss = self._loss.at_most("none", "the rotary frequencies follow the length of each micro-batch")
        is_just_text = all(self._all.is_just_text)
        if not is_just_text and state.settings.max_tokens is None:
            self._loss = self._loss.at_most("none", "its micro-batches have images, a 4-D mask or NEFTune's noise")
        reading = rows.Reading(self._reader, state.description.is_causal)
        self._shares = is_just_text and sharing.may_share(state, reading, self._loss.is_sum_over_rows)
        self._runs_ahead = is_just_text and not self._why_not_ahead and not self._scheduler.memory.has_missed
        self._merges = not self._runs_ahead and self._loss.regroup == "rows" and self._loss.merges
        largest = max(self._scheduler.largest, *self._all.largest)
        self._scheduler.largest = largest if torch.is_grad_enabled() else self._scheduler.largest
        self._scheduler.real_tokens, self._budget = sum(self._all.real), state.settings.max_tokens or largest
        self._tell(is_left_to_the_user)
        return bool(self._given)

    def _tell(self, is_left_to_the_user: bool) -> None:
        loss, tell = self._loss, self._state.tell_once
        if self._why_not_ahead and len(self._given) > 1:
            result = "joins micro-batches into larger ones" if self._merges else "shares prefixes only within a call"
            tell(f"DCP cannot run the layers ahead of the training loop, because {self._why_not_ahead}. So it {result}")
        if loss.reason and loss.regroup == "none":
            advice = (
                ". If a micro-batch's loss depends on its own rows alone, regroup='batches' may share more prefixes"
            )
            because = loss.reason + advice * is_left_to_the_user
            tell(f"DCP leaves each micro-batch on its rank and in its place, because {because}")
        elif loss.reason and loss.regroup == "batches" and self._rows and self._rows[0].shape[0] > loss.rows_each:
            tell(f"DCP moves whole micro-batches, and not single rows, because {loss.reason}")

    def _own_rows(self, groups_in: Sequence[int], block_tokens: int) -> Rows:
        first, keys, lengths, groups = _families.first_position(self._state.backbone), [], [], []
        for batch, own, count, before in zip(
            self._host, self._rows, groups_in, np.cumsum([0, *groups_in]), strict=False
        ):
            sizes = own.documents.lengths
            places, starts = own.places[np.cumsum(sizes) - sizes], batches.document_starts(batch.arrays)
            if starts is not None and self._loss.regroup == "rows":
                numbers = np.searchsorted(starts, places, "right") - 1
            else:
                numbers = places // own.shape[1] % count
            empty = np.flatnonzero(np.bincount(numbers, minlength=count) == 0)  # each gets a token, for the planner
            keys += [_keys_of(own.documents, first), -np.ones_like(empty)]
            lengths += [sizes, np.ones_like(empty)]
            groups += [before + numbers, before + empty]
        all_lengths = np.concatenate(lengths)
        hashes = block_keys(np.concatenate(keys), all_lengths, block_tokens) if self._shares else None
        return Rows(hashes, all_lengths, np.concatenate(groups), np.array(groups_in))

    def works(self) -> list[Work]:
        state, loss, group = self._state, self._loss, self._group
        pad = self._pad if state.labels == "sample" else None
        split = [
            batches.split(each.arrays, self._parts, loss.rows_each, pad) if loss.regroup == "rows" else [each]
            for each in self._host
        ]
        block_tokens = block_tokens_for(sum(self._all.real), len(self._given))
        everyone = self._gather(self._own_rows([len(each) for each in split], block_tokens).packed())
        fewest = meeting.fewest_pooled(group)
        terms = passes.Terms(
            loss.regroup,
            "document" in self._parts.values() and loss.regroup == "rows",
            self._runs_ahead,
            self._merges,
            self._budget,
            group.size if group.size <= fewest or state.description.mixers == "whole" else 0,
            fewest,
            block_tokens,
            pair_cost_of(state.spec, self._options),
        )
        plan = passes.plan(everyone, terms, loss.reason)
        if self._shares and not plan.shares_any and self._is_first and torch.is_grad_enabled():
            reason = "" if state.description.ignores_left_padding else ", and equally much padding on the left"
            state.tell_once(
                f"DCP found no prefix to share in the first step: no rows begin with the same tokens{reason}"
            )
        return self._moved(plan, [each for own in split for each in own])

    def _moved(self, plan: passes.Plan, own: list[Any]) -> list[Work]:
        group, loss, me = self._group, self._loss, self._group.rank
        first = int(np.searchsorted(plan.owners, me))
        outgoing: dict[int, dict[int, Any]] = {}
        for call in (call for each in plan.passes for call in each):
            for place in np.flatnonzero(plan.owners[call.groups] == me).tolist():
                number, takers = int(call.groups[place]), np.flatnonzero(call.sources == call.ranks[place])
                for rank in takers[takers != me].tolist():
                    value = own[number - first]
                    outgoing.setdefault(rank, {})[number] = value if loss.regroup == "rows" else value.portable()
        groups = dict(enumerate(own, first))
        for received in group.send_objects(WHAT, outgoing, self._timeout).values() if plan.moves_any else ():
            groups |= received

        def host_batch(numbers: Ints) -> HostBatch:
            chosen = [groups[each] for each in numbers.tolist()]
            return (
                batches.join(chosen, self._parts, self._host[0], self._pad or 0)
                if loss.regroup == "rows"
                else chosen[0]
            )

        hosts = [[host_batch(call.of(me)) for call in each] for each in plan.passes]
        views = [[batches.views_of(batch.arrays) for batch in each] for each in hosts]
        known = loss.reads_only_real, loss.is_sum_over_rows
        terms = StepTerms(plan.pool_ranks, self._budget, self._reader, self._shares, self._runs_ahead, *known)
        device, found, hints = batches.tokens_of(self._given[0]).device, [], Hints()
        for number, calls in enumerate(plan.passes):
            is_next_plain = number + 1 < len(views) and not plan.passes[number + 1][0].same_as
            ahead = Ahead(terms, self._scheduler.memory, views[number], views[number + 1] if is_next_plain else ())
            ahead.same_as, ahead.hints = calls[0].same_as, hints
            for call, host in zip(calls, hosts[number], strict=True):
                numbers, count = call.of(me), self._count
                is_own = loss.regroup != "rows" and plan.owners[numbers[0]] == me
                if (theirs := self._all.count[plan.owners[numbers[0]]]) != self._all.count[me]:
                    count = torch.full_like(count, theirs) if isinstance(count, Tensor) else theirs
                weight = call.counts[me] * (len(numbers) / plan.batch_size if loss.is_mean else 1)
                found.append(
                    Work(self._given[numbers[0] - first] if is_own else host.on(device), ahead, count, float(weight))
                )
        return found
