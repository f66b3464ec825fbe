"""The backbone on the loader's plan. Its outputs are those of this rank's tokens."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._batch.shard import BatchPlan
from ..._native import DCPError
from ..._torch.compiler import eager, eager_frame
from ..._torch.upload import upload
from ...masks.forest import Ints
from .. import _families
from .._layers.attention import MaskHandle
from .._layers.running import Pass, RotaryLengths
from .._model import ranks
from .._model.backbone import for_backbone, outputs_of, run_pass, stats_of, why_whole
from .._model.state import State
from .._patches.methods import Function
from .._patches.transformers import Arguments
from .._pool import rows
from .._pool.arguments import first_tensor, sort, to_host
from .._pool.meeting import WHAT
from .._pool.pool import Pool, Share, Terms
from .._pool.results import Gate


def checked(state: State, plan: object) -> BatchPlan:
    if not isinstance(plan, BatchPlan):
        raise ValueError(
            "call the model with dcp_plan=plan, from shard_batch or DCPDataloader with config=model.config; for "
            "ordinary batches, use dcp_attn.hf.parallelize(model)"
        )
    if plan.labels_kind != state.labels:
        raise ValueError(
            f"the labels of {type(state.model).__name__} are not those of a causal language model, which this batch "
            "was made for: call dcp_attn.hf.enable(model) before making the loader, and give it config=model.config"
        )
    return plan


@eager
def _meet(state: State, stock: Function, plan: BatchPlan, device: torch.device) -> bool:
    """The ranks compare once for the whole pass. Says whether it must run on whole documents."""
    found = plan.group.gather(WHAT, (ranks.readiness(state, device), plan.identity), plan.timeout)
    if readiness := max(each for each, _ in found):
        ranks.bring_up_to_date(state, stock, device, plan.group, plan.timeout, readiness)
    for rank in (rank for rank, (_, identity) in enumerate(found) if identity != found[0][1]):
        raise DCPError(f"ranks 0 and {rank} have different samples or plans; all must give the same batch and options")
    plan.mark_agreed()
    reason = why_whole(state)
    state.tell_of_whole_documents(reason)
    return bool(reason)


@eager
def _own_share(state: State, arguments: Arguments, plan: BatchPlan) -> tuple[Pass, Arguments]:
    given = arguments.get("attention_mask")
    for each in given.values() if isinstance(given, dict) else [given]:
        mask = each.padding if isinstance(each, MaskHandle) else each
        if mask is not None and (mask.dim() != 2 or not mask.all()):
            raise ValueError(
                "DCP takes its masks from the plan: pass no attention_mask to the model, but in the samples"
            )
    rest, tokens, first = for_backbone(arguments), max(plan.num_tokens, 1), first_tensor(arguments)
    if first.shape[:2] != (1, tokens):
        raise ValueError(
            f"the plan is for one row of {tokens} tokens on this rank: pass the loader's inputs as they are"
        )
    positions, offset = rest.get("position_ids"), _families.first_position(state.backbone)
    if positions is None:
        positions = upload(pad(plan.position_ids, (0, tokens - plan.num_tokens))[None], first.device)
    if offset and any((parsed.tokens == offset - 1).any() for parsed in plan.parsed):
        raise ValueError(
            "this model gives its padding token no position: mark that token in each sample's attention_mask"
        )
    survey = state.surveyed()
    rotary = RotaryLengths((_families.rotary_length(survey.rotaries, plan.last_position + 1),))
    return Pass(plan, positions.flatten(0, -2)[0], survey.configs, rotary), rest | {"position_ids": positions + offset}


@eager
def _pooled_share(state: State, arguments: Arguments, plan: BatchPlan, sources: Ints) -> tuple[Pass, Arguments]:
    """From whole rows, whose tokens are at `sources` among those of all ranks."""
    inputs = sort(state, arguments)
    own = rows.read(
        state, to_host(inputs.numbers), rows.Reading("real", inputs.is_causal, fields=inputs.fields), inputs.shape
    )
    own.documents.tensors = inputs.specs
    everyone, masks = zip(*plan.group.gather(WHAT, (own.documents, inputs.masks), plan.timeout), strict=True)
    terms = Terms(plan.group, (), plan.options, False, _families.first_position(state.backbone), False, None, False, 0)
    pool = Pool(terms, [[each] for each in everyone], range(plan.group.size))
    pool.mark(plan.forest, sources)
    chosen = masks[max(range(len(masks)), key=lambda rank: "blocks" in everyone[rank].marks)]
    return pool.share_out(state, Share(plan, sources), inputs, own.places, chosen, own.documents)


@eager
def _note_stats(state: State, plan: BatchPlan, is_whole: bool) -> None:
    given = sum(len(each) if each.has_prompt else len(each.fields["input_ids"]) for each in plan.parsed)
    counts = {"tokens_given": given, "tokens_real": sum(map(len, plan.parsed))}
    state.note_stats(**counts, **stats_of(state, [plan], is_whole), plan_seconds=plan.seconds, plan_reused=0)


@eager_frame
def run_backbone(
    state: State,
    plan: BatchPlan,
    stock: Function,
    arguments: Arguments,
    sources: Ints | None = None,
    finish: Callable[[Tensor], Tensor] | None = None,
) -> Any:
    """`finish` takes each output from [tokens, ...] to [rows, tokens, ...]."""
    is_whole = _meet(state, stock, plan, first_tensor(arguments).device)
    running, own = (
        _own_share(state, arguments, plan) if sources is None else _pooled_share(state, arguments, plan, sources)
    )
    _note_stats(state, plan, is_whole)
    outputs = outputs_of(run_pass(state, running, stock, own, is_whole), len(running.columns))
    return _returned(state, plan, outputs, finish)


@eager
def _returned(state: State, plan: BatchPlan, outputs: Any, finish: Callable[[Tensor], Tensor] | None) -> Any:
    gated = Gate(plan.group, plan.timeout, WHAT)(outputs.tensors)
    output = outputs.rebuilt(state.backbone, [finish(x) if finish else x[None] for x in gated])
    if output.get("pooler_output") is not None and state.model is state.backbone:
        return type(output)(**dict(output) | {"pooler_output": None})  # it would be that of this rank's first token
    return output
