"""One call of the backbone under `parallelize`: read the rows, meet the ranks, run the layers, return the rows."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._attention.options import Options
from ..._batch.samples import IGNORED
from ..._comm.group import Group
from ..._torch.compiler import eager, eager_frame
from ..._torch.trace import span
from ..._torch.upload import Indices
from ...layout.gathers import padded
from ...masks.forest import LayerMask
from .. import _families
from .._layers.attention import attention_dtype, stock_masks
from .._model import ranks
from .._model.backbone import outputs_of, run_pass, stats_of, why_whole
from .._model.state import Reader, State
from .._patches import peft
from .._patches.methods import Function
from .._patches.transformers import Arguments
from . import meeting, results, rows, sharing
from .ahead import Ahead, Computed, Kind, Memory, Proposal, StepTerms
from .arguments import Arrays, Inputs, Masks, first_tensor, sort, to_host
from .meeting import Header, Meeting, Payload
from .pool import Pool, Terms, is_just_ids
from .results import Answer, Gate, Labelled, Targets, scattered


@dataclass
class Call:
    """This rank's."""

    inputs: Inputs
    reading: rows.Reading
    rows: rows.Rows
    facts: dict[str, Any]  # that must be the same on all ranks
    kind: Kind
    proposal: Proposal
    header: Header
    payload: Payload
    weights: list[Tensor]


def _reader(state: State, inputs: Inputs, step: StepTerms) -> Reader:
    """Padding is dropped only where something is known not to read it."""
    known, choice = state.request.reader, state.settings.drop_padding
    has_labels = "labels" in inputs.numbers or "shift_labels" in inputs.numbers
    has_layers = inputs.others.get("output_hidden_states", vars(state.backbone.config).get("_output_hidden_states"))
    if (known in ("next", "own") and not has_labels) or (has_layers and not choice):
        known = None
    return "all" if choice is False else known or ("real" if choice or step.reads_only_real else "all")


def _facts(state: State, inputs: Inputs, reading: rows.Reading, weights: list[Tensor]) -> dict[str, Any]:
    assert state.survey is not None
    facts = {name: repr(x) for name, x in inputs.others.items() if isinstance(x, bool | int | float | list | tuple)}
    facts |= {name: str((*x.shape[1:], x.dtype)) for name, x in inputs.tensors.items()}
    facts = {name: x for name, x in facts.items() if name not in _families.OPTIONAL_FIELDS}
    has_windows = any(layer.mask[:3] != LayerMask()[:3] for layer in state.description.layers)
    return (facts | dict.fromkeys(inputs.fields, "given")) | {
        "gradients": torch.is_grad_enabled(),
        "training": state.backbone.training,
        "autocast": str(attention_dtype(torch.float32, inputs.device)),
        "adapters": peft.active(state.survey.adapters),
        "the digest of the model's modules": state.survey.digest,
        "the digest of which weights train": zlib.crc32(bytes(x.requires_grad for x in weights)),
        "activation checkpointing": bool(vars(state.backbone).get("gradient_checkpointing")),
        "dropout": state.survey.random_setting(),
        "the use of the stock attention": reading.is_whole,
        "the use of a 4-D attention_mask": has_windows and "first_keys" in inputs.numbers,
        "max_tokens": state.settings.max_tokens,
    }


def _labelled(state: State, arrays: Arrays, own: rows.Rows) -> Labelled | None:
    labels = rows.next_labels(arrays) if state.request.on_targets else None
    if labels is None:
        return None
    kept = labels.ravel()[own.places]
    return Labelled(kept != IGNORED, kept[kept != IGNORED].astype(np.int32))


def _read(state: State, arguments: Arguments, group: Group, ahead: Ahead) -> Call:
    assert state.survey is not None
    inputs, weights = sort(state, arguments), ranks.shared_weights(state, state.survey)
    sample = ranks.sample(weights if group.size > 1 else [], group.rounds, inputs.device)
    reader, is_whole, step = _reader(state, inputs, ahead.terms), bool(why_whole(state)), ahead.terms
    reading = rows.Reading(reader, inputs.is_causal, is_whole, inputs.separates_at_jumps, inputs.fields)
    facts, edits = _facts(state, inputs, reading, weights), ranks.count_edits(state, weights)
    if step.runs_ahead:
        ahead.read_early(state, reading)
    arrays = to_host(inputs.numbers | {"weights": sample.double().view(torch.int64)})  # the one wait for the device
    summary = arrays.pop("weights").view(np.float64)
    own = ahead.known(state, reading, arrays) or rows.read(state, arrays, reading, inputs.shape)
    own.documents.tensors = inputs.specs
    if inputs.is_irregular:
        own.needs_stock = "its attention_mask is of a kind that DCP does not read"
    sharing.set_blank_images_apart(state, own.documents, group.rank)
    # Equal embeddings of unknown origin may each need a gradient of their own.
    is_anonymous = "input_ids" not in arrays and any(x.requires_grad for x in inputs.tensors.values())
    may_share = sharing.may_share(state, reading, ahead.terms.is_sum_over_rows) and not is_anonymous

    kind = Kind(state, meeting.digest_of(facts), reader, state.edits)
    is_as_planned = (
        (step.reader == "all" or reader != "all") and may_share >= step.shares and is_just_ids(own.documents)
    )
    proposal = Proposal()
    if step.runs_ahead and is_as_planned and not is_whole and not ahead.memory.has_missed:
        proposal = ahead.propose(state, reading, kind, own.documents)
    if torch.is_grad_enabled():
        ahead.memory.reader = reader

    labelled, given = _labelled(state, arrays, own), inputs.shape[0] * inputs.shape[1]
    flags = own.needs_stock, state.description.foreign, own.is_packed, may_share, labelled is not None
    sizes = given, own.real, len(own.places), int(own.documents.lengths.max(initial=0))
    header = Header(ranks.READY, kind.facts, edits, *map(bool, flags), proposal.code, *sizes)  # type: ignore[call-arg]
    payload = Payload([own.documents, *proposal.later], proposal.upcoming, labelled, inputs.masks, summary)
    return Call(inputs, reading, own, facts, kind, proposal, header, payload, weights)


@eager
def _meet(state: State, stock: Function, arguments: Arguments, ahead: Ahead) -> tuple[Call, Meeting, Options]:
    group, options = ranks.options_of(state)
    header: Header | Exception
    while True:
        call = None
        try:
            device = first_tensor(arguments).device
            header = Header(ranks.readiness(state, device))
            if header.readiness == ranks.READY:
                call = _read(state, arguments, group, ahead)
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            header = error
        met = Meeting(group, options.timeout, call.header if call else header, call.payload if call else None)
        if call and not met.all.readiness.any() and (met.all.edits == met.all.edits[0]).all():
            return call, met, options
        ranks.bring_up_to_date(state, stock, device, group, options.timeout, met.all.readiness.max())


def _over_budget(tokens: int, ranks: int, max_tokens: int, remedy: str) -> ValueError:
    return ValueError(
        f"this call has {tokens} tokens for {ranks} rank{'s' * (ranks > 1)} to compute, and max_tokens is "
        f"{max_tokens}. Raise max_tokens to {-(-tokens // ranks)}, {remedy}"
    )


@eager
def _stays_on_its_rank(state: State, call: Call, met: Meeting) -> bool:
    """Whether every rank runs the stock model on its own rows."""
    found, most = met.all, state.settings.max_tokens
    if not found.needs_stock.any() and (not found.is_foreign.any() or found.is_packed.any()):
        return False
    reason = next(filter(None, met.explain(call.rows.needs_stock or state.description.foreign)))
    if found.is_packed.any():
        raise state.refusal(f"{reason}, and rows are packed. Give each document a row of its own")
    if most is not None and found.given.max() > most:
        raise _over_budget(int(found.given.max()), 1, most, f"since each rank runs its own rows: {reason}")
    advice = ". If that acts on each token alone, pass trust_probe=True" * bool(found.is_foreign.any())
    state.tell_once(
        f"Each rank runs its own rows of {type(state.model).__name__} without DCP, because {reason}{advice}"
    )
    given, imbalance = int(found.given.sum()), float(found.given.max() / max(found.given.mean(), 1e-9))
    counts = {"tokens_given": given, "tokens_real": int(found.real.sum()), "tokens_computed": given}
    rest = dict.fromkeys(("token_imbalance", "compute_imbalance"), imbalance)
    state.note_stats(**counts, **rest, bytes=0, plan_seconds=0.0, plan_reused=0)
    return True


@dataclass
class Pooled:
    """A call, as its pool knows it."""

    group: Group
    options: Options
    payloads: Sequence[Payload]
    same_as: list[int]
    proposal: Proposal
    masks: Masks
    pool: Pool | None = None  # unless an earlier call has computed this one's rows


def _terms(state: State, call: Call, met: Meeting, pooled: Pooled, ahead: Ahead) -> Terms:
    options, device = pooled.options, call.inputs.device
    layers = [
        each._replace(dtype=options.dtype or attention_dtype(each.dtype, device)) for each in state.description.layers
    ]
    if isinstance(pooled.masks, LayerMask) and "first_keys" in call.inputs.numbers:
        layers = [each._replace(mask=pooled.masks) if each.cut_bytes is None else each for each in layers]
    # Without gradients a call can take several passes. Under FSDP, all ranks must then take equally many.
    may_split = not torch.is_grad_enabled() and pooled.group is met.group
    most = state.settings.max_tokens or ahead.terms.max_tokens
    first = _families.first_position(state.backbone)
    shares, flops = bool(met.all.may_share.all()), state.spec.token_flops if state.spec else 0.0
    return Terms(pooled.group, tuple(layers), options, shares, first, call.reading.is_whole, most, may_split, flops)


def _pool_of(terms: Terms, batches: Sequence[Sequence[rows.Documents]], same_as: Sequence[int]) -> Pool:
    return Pool(terms, batches, same_as).planned()


def _key_of(terms: Terms, batches: Sequence[Sequence[rows.Documents]], same_as: Sequence[int]) -> Any:
    return terms, [[each.digest for each in own] for own in batches], list(same_as)


def _copies(ahead: Ahead, group: Group, payloads: Sequence[Payload]) -> list[int]:
    """For each rank of the pool, the one whose call it has a copy of, or itself."""
    said = [each - group.first for each in ahead.same_as[group.first :][: group.size]] or range(group.size)

    def is_same(one: Payload, other: Payload) -> bool:
        pairs = zip(one.labelled or (), other.labelled or (), strict=False)
        return one.documents[0].digest == other.documents[0].digest and all(np.array_equal(*pair) for pair in pairs)

    return [
        first if first != rank and is_same(payloads[first], payloads[rank]) else rank for rank, first in enumerate(said)
    ]


@eager
def _join_pool(state: State, call: Call, met: Meeting, options: Options, ahead: Ahead) -> Pooled:
    met.refuse_unlike(call.facts)
    state.tell_of_whole_documents(why_whole(state))
    # Under FSDP all ranks must call such layers equally often, which only one pool can arrange.
    needs_all = call.reading.is_whole or state.description.mixers == "whole"
    size = met.group.size if needs_all else ahead.terms.pool_ranks or met.pool_ranks(state.settings.max_tokens)
    group, payloads = met.in_pools_of(size)
    for rank, each in enumerate(payloads):
        if ranks.differences(payloads[0].weights, each.weights, call.weights).any():
            raise ranks.other_weights("a weight", group.first, group.first + rank)
    proposal = call.proposal if (met.all.proposal == call.proposal.code).all() else Proposal()
    # Only ranks with images may have made the masks that have their blocks.
    masks = max(payloads, key=lambda each: "blocks" in each.documents[0].marks).masks
    pooled = Pooled(group, options, payloads, _copies(ahead, group, payloads), proposal, masks)
    if proposal.code and not proposal.slots:
        return pooled
    terms = _terms(state, call, met, pooled, ahead)
    arguments = terms, [each.documents[: len(proposal.slots) or 1] for each in payloads], pooled.same_as
    planned = ahead.planned(call.kind, _key_of(*arguments)) if proposal.code else None
    pooled.pool = planned or _pool_of(*arguments)
    _check_budget(state, pooled.pool, call.reading.is_whole)
    if proposal.upcoming:
        upcoming = terms, [each.upcoming for each in payloads], range(group.size)
        ahead.plan_on_a_thread(call.kind, _key_of(*upcoming), partial(_pool_of, *upcoming))
    return pooled


def _check_budget(state: State, pool: Pool, is_whole: bool) -> None:
    most, size = state.settings.max_tokens, pool.terms.group.size
    for stats in (stats_of(state, [share.plan], is_whole) for share in pool.shares if most is not None):
        assert most is not None
        tokens = int(stats["tokens_computed"])
        if is_whole and (fullest := round(tokens * stats["token_imbalance"] / size)) > most:
            raise _over_budget(fullest, 1, most, "since this model's documents cannot be split")
        if tokens > most * size:
            remedy = "use more ranks or shorter rows, or let rows take turns with parallelize(trainer) or run_step"
            raise _over_budget(tokens, size, most, remedy)


@eager_frame
def _compute(state: State, stock: Function, call: Call, pooled: Pooled, pool: Pool) -> Computed:
    passes = []
    for share in pool.shares:
        with span("share_out"):
            own = call.inputs, call.rows.places, pooled.masks, call.rows.documents
            running, arguments = _share_out(pool, state, share, *own)
        passes.append(
            outputs_of(run_pass(state, running, stock, arguments, call.reading.is_whole), len(running.columns))
        )
    tensors = [each.tensors for each in passes]
    return Computed(pool, passes[0], tensors[0] if len(tensors) == 1 else [*map(torch.cat, zip(*tensors, strict=True))])


_share_out = eager(Pool.share_out)


def _targets(state: State, call: Call, met: Meeting, pooled: Pooled) -> Targets | None:
    is_large = int(met.all.given.max()) * state.model.config.get_text_config().vocab_size > results.FEW_LOGITS
    if not met.all.has_labels.all() or not (is_large or state.request.spread == "always"):
        return None
    everyone: Any = [each.labelled for each in pooled.payloads]
    return Targets(pooled.group, pooled.options.timeout, everyone, pooled.same_as, call.rows.places)


@eager
def _answer(state: State, call: Call, met: Meeting, pooled: Pooled, ahead: Ahead, computed: Computed | None) -> Any:
    if pooled.proposal.code:
        if computed:
            ahead.keep(call.kind, pooled.proposal.slots, computed)
        computed, number, tensors = ahead.take(call.kind, pooled.proposal.code)
    else:
        assert computed is not None
        number, tensors = 0, computed.tensors
    pool, (count, width), size = computed.pool, call.rows.shape, pooled.group.size
    wanted = [pool.tokens_of(rank, number) for rank in range(size)]
    targets, for_head = _targets(state, call, met, pooled), []
    if targets and state.request.spread == "always":
        askers = (rank for rank in range(size) if pooled.same_as[rank] == rank)
        tokens = [wanted[rank].start + np.flatnonzero(pooled.payloads[rank].labelled.is_labelled) for rank in askers]  # type: ignore[union-attr]
        for_head, tensors = [pool.route("the head's inputs", tokens, targets.head_ranks())(tensors[0])], tensors[1:]
    if tensors:
        receivers = np.repeat(np.arange(size), [each.stop - each.start for each in wanted])
        places, moved = Indices(call.rows.places), pool.route("the return of rows", wanted, receivers).apply(tensors)
        tensors = [scattered(x, places, count * width) for x in moved]
    is_dropped = np.ones(count * width, bool)
    is_dropped[call.rows.places] = False
    gate = Gate(pooled.group, pooled.options.timeout, meeting.WHAT, None if for_head else np.flatnonzero(is_dropped))
    gated = gate(for_head + tensors)
    if targets and state.request.on_targets:
        state.request.on_targets(Answer(targets, gate))
    # The head gets one row more, which has no label, since it may not be able to take none.
    shaped = [padded(x, len(x) + 1)[None] for x in gated[: len(for_head)]]
    shaped += [x.unflatten(0, (count, width)) for x in gated[len(for_head) :]]
    plans, mine = [share.plan for share in pool.shares], slice(pooled.group.first, pooled.group.first + size)
    stats = stats_of(state, plans, call.reading.is_whole) | (
        {} if pooled.pool else dict.fromkeys(("tokens_computed", "bytes", "passes"), 0)
    )
    originals = np.array(pooled.same_as) == np.arange(size)
    given, real = (int(each[mine][originals].sum()) for each in (met.all.given, met.all.real))
    planning = {
        "plan_seconds": pool.seconds if pooled.pool else 0.0,
        "plan_reused": int(pool.is_reused or not pooled.pool),
    }
    state.note_stats(tokens_given=given, tokens_real=real, **stats, **planning)
    return computed.outputs.rebuilt(state.backbone, shaped)


@eager_frame
def run_backbone(state: State, stock: Function, arguments: Arguments) -> Any:
    ahead = state.ahead or Ahead(StepTerms(), Memory())
    with span("pool"):
        call, met, options = _meet(state, stock, arguments, ahead)
    if _stays_on_its_rank(state, call, met):
        masks = stock_masks(arguments.get("attention_mask"), state.backbone.config)
        return stock(**arguments | ({} if masks is None else {"attention_mask": masks}), return_dict=True)
    pooled = _join_pool(state, call, met, options, ahead)
    computed = _compute(state, stock, call, pooled, pooled.pool) if pooled.pool else None
    with span("return_rows"):
        return _answer(state, call, met, pooled, ahead, computed)
