"""A call with `dcp_plan`, whose inputs are already this rank's share of the batch."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from .._batch.samples import IGNORED, KNOWN_FIELDS
from .._batch.shard import BatchPlan
from .._torch.compiler import eager, eager_frame
from ..masks.forest import Ints
from . import _accelerate, _adapters, _experts, _families, _images
from ._backbone import for_backbone, move_outputs, note_stats, refuse_layer_drop, run_stock
from ._head import Head
from ._masks import MaskToken
from ._state import Arguments, Call, Forward, State

_FOR_THE_LOSS = ("labels", "shift_labels", "num_items_in_batch", "loss_weight")


@eager
def _checked(state: State, plan: object) -> BatchPlan:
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


def _refuse_masks(given: Any) -> None:
    for each in given.values() if isinstance(given, dict) else [given]:
        mask = each.padding if isinstance(each, MaskToken) else each
        if mask is not None and (mask.dim() != 2 or not mask.all()):
            raise ValueError(
                "DCP takes its masks from the plan: pass no attention_mask to the model, but in the samples"
            )


@eager
def _prepare(state: State, arguments: Arguments, plan: BatchPlan) -> tuple[Call, Arguments]:
    _adapters.refuse_the_unservable(state.model)
    refuse_layer_drop(state.backbone)
    _refuse_masks(arguments.get("attention_mask"))
    rest, tokens = for_backbone(arguments), max(plan.num_tokens, 1)
    first = rest.get("input_ids", rest.get("inputs_embeds"))
    if first is None or first.shape[:2] != (1, tokens):
        raise ValueError(
            f"the plan is for one row of {tokens} tokens on this rank: pass the loader's inputs as they are"
        )
    positions = rest.get("position_ids", pad(plan.position_ids, (0, tokens - plan.num_tokens))[None].to(first.device))
    offset = _families.first_position(state.backbone)
    if offset and any((document.tokens == offset - 1).any() for document in plan.documents):
        raise ValueError(
            "this model gives its padding token no position: mark that token in each sample's attention_mask"
        )
    given = sum(len(d) if d.has_prompt else len(d.sample["input_ids"]) for d in plan.documents)
    note_stats(state, plan, given, sum(map(len, plan.documents)), plan.seconds)
    call = Call(plan, positions.flatten(0, -2)[0], plan.last_position, plan.options.dtype)
    return call, rest | {"position_ids": positions + offset}


@eager_frame
def run_backbone(state: State, stock: Forward, arguments: Arguments, plan: object) -> Any:
    call, local = _prepare(state, arguments, _checked(state, plan))
    output = run_stock(state, call, stock, local)
    if output.get("pooler_output") is not None and state.model is state.backbone:
        return type(output)(**dict(output) | {"pooler_output": None})  # it would be that of this rank's first token
    return output


@eager
def _sample_fields(state: State, plan: BatchPlan) -> list[str]:
    """The samples' fields that the stock model would have used, beyond those that DCP reads."""
    taken = inspect.signature(type(state.model).forward).parameters
    names = {name for sample in plan.samples for name, value in sample.items() if value is not None}
    return sorted(name for name in names - KNOWN_FIELDS if name in taken and name not in ("self", "kwargs"))


def _is_per_token(sample: Mapping[str, Any], name: str) -> bool:
    return bool(np.shape(sample.get(name, 0))[:1] == np.shape(sample.get("input_ids", 0)) != ())


@eager
def _refuse_unlike_shared(plan: BatchPlan, names: list[str]) -> None:
    """The loader does not know which fields the model uses, and may have merged tokens that differ in them."""
    if not names or not plan.joined.is_merged:
        return
    joined = plan.joined
    origins = joined.merged.sources[joined.merged.indices]
    starts = np.cumsum([0, *map(len, plan.documents)])

    def values(name: str, index: int, places: Ints) -> Tensor:
        document = plan.documents[index]
        if _is_per_token(document.sample, name):
            return document.values_of(name, False)[places - starts[index]]
        return torch.as_tensor([] if (given := document.sample.get(name)) is None else given, device="cpu")

    for one, other in np.unique(np.stack([joined.samples, joined.samples[origins]]), axis=1).T:
        places = np.flatnonzero((joined.samples == one) & (joined.samples[origins] == other))
        for name in names if one != other else ():
            if not values(name, one, places).equal(values(name, other, origins[places])):
                raise ValueError(
                    f"samples {other} and {one} of the batch share a prefix, but differ in {name}, which the model "
                    "uses: turn share_prefixes off, or use dcp_attn.hf.parallelize(model)"
                )


@eager
def _per_token_fields(plan: BatchPlan, names: list[str], like: Tensor) -> Arguments:
    found = {}
    for name in names:
        is_row = all(_is_per_token(sample, name) for sample in plan.samples)
        if not is_row or "encoder" in name or "cross" in name:
            raise ValueError(
                f"the model would use the samples' {name}, which DCP cannot share out, as it is not one value for each "
                "token of each sample; remove the field, or use dcp_attn.hf.parallelize(model)"
            )
        values = plan.per_token(name)
        found[name] = (values if len(values) else values.new_zeros(1, *values.shape[1:]))[None].to(like.device)
    return found


@eager
def _pool_weights(state: State, head: Head, plan: BatchPlan) -> Tensor:
    """How much each of this rank's tokens counts in what the classifier reads of its sample."""
    padding, parts = getattr(state.model.config.get_text_config(), "pad_token_id", None), [np.zeros(0)]
    for document in plan.documents:
        last = np.flatnonzero(document.tokens != padding).max(initial=0)
        chosen = np.arange(len(document)) == (last if head.pool == "last" else 0)
        parts.append(np.full(len(document), 1 / len(document)) if head.pool == "mean" else chosen)
    return torch.from_numpy(np.concatenate(parts)[plan.sources]).float()


@eager_frame
def _classify(state: State, head: Head, inner: Forward, arguments: Arguments, plan: BatchPlan) -> Any:
    """The head gets a row of one pooled token for each sample, and every rank gets all the samples' scores."""
    if head.pool is None or len(plan.forest.sizes) != len(plan.samples):
        raise ValueError(f"DCP does not know how the classifier {type(state.model).__name__} pools these tokens")
    device, count = arguments["input_ids"].device, len(plan.samples)
    weights, samples = _pool_weights(state, head, plan).to(device), plan.sample_ids.to(device)

    def pool(x: Tensor) -> Tensor:
        rows = x[: plan.num_tokens].flatten(1).float() * weights[:, None]
        sums = plan.summed(rows.new_zeros(count, rows.shape[1]).index_add(0, samples, rows), "a classifier")
        return sums.to(x.dtype).view(count, 1, *x.shape[1:])

    def run(stock: Forward, _: Arguments) -> Any:
        return move_outputs(state, run_backbone(state, stock, arguments, plan), max(plan.num_tokens, 1), pool)

    given = [sample.get("labels", sample.get("label")) for sample in plan.samples]
    has_labels = arguments.get("labels") is not None and all(label is not None for label in given)
    labels = torch.stack([torch.as_tensor(label) for label in given]).to(device) if has_labels and count else None
    with state.setting(request=replace(state.request, plan=plan, run=run)):
        output = inner(input_ids=torch.zeros(count, 1, dtype=torch.int64, device=device), labels=labels)
    if has_labels:
        share = count * plan.step.replicas / max(plan.num_targets, 1)
        output = with_loss(output, output.loss * share if count else output.logits.sum())
    return output


@eager
def with_loss(output: Any, loss: Tensor, **more: Any) -> Any:
    """The loss must be the first item, which only a new output gives."""
    return type(output)(**dict(output) | {"loss": loss} | more)


@eager_frame
def _predict(state: State, head: Head, inner: Forward, arguments: Arguments, plan: BatchPlan) -> Any:
    name = type(state.model).__name__
    if not head.is_per_token and state.model.base_model is not state.model:
        raise ValueError(f"the head of {name} pools its tokens, or has no logits: use dcp_attn.hf.parallelize(model)")
    labels = arguments.get("labels")
    if labels is None or head.loss is None:
        if labels is not None and not head.takes_count:
            raise ValueError(
                f"the loss of {name} is not a sum over tokens: compute it from the logits, with labels=None"
            )
        return _experts.with_batchs_balance(state, plan, inner(**arguments))
    output = inner(**{name: value for name, value in arguments.items() if name not in _FOR_THE_LOSS})
    output = _experts.with_batchs_balance(state, plan, output)
    targets = (labels if arguments.get("shift_labels") is None else arguments["shift_labels"]).flatten()
    total = cross_entropy(output.logits[0].float(), targets, ignore_index=IGNORED, reduction="sum")
    count = arguments.get("num_items_in_batch", max(plan.num_targets, 1) / (plan.group.size * plan.step.replicas))
    return with_loss(
        output, total / count + _experts.balance_term(state.model, output) * plan.step.replicas / plan.step.batches
    )


@eager_frame
def run_model(state: State, head: Head, inner: Forward, arguments: Arguments) -> Any:
    plan = _checked(state, arguments.pop("dcp_plan", None))
    fields = [name for name in _sample_fields(state, plan) if name not in arguments]
    _refuse_unlike_shared(plan, fields)
    if not isinstance(kept := arguments.get("logits_to_keep", 0), int) or kept:
        raise ValueError("logits_to_keep counts places in a row, and with dcp_plan a rank has only some of its tokens")
    request = replace(state.request, plan=plan)
    if state.labels != "sample" and _images.has_media(state, fields):
        rows, sources = _images.whole_rows(state, plan, fields, arguments["input_ids"].device)
        arguments = {name: value for name, value in arguments.items() if name != "position_ids"} | rows
        request = replace(request, run=partial(_images.run_backbone, state, plan, sources))
    elif fields:
        arguments |= _per_token_fields(plan, fields, arguments["input_ids"])
    with state.setting(request=request):
        output = (_classify if state.labels == "sample" else _predict)(state, head, inner, arguments, plan)
    if plan.step.accumulates and getattr(output, "loss", None) is not None:
        _accelerate.undo_division(output.loss)
    return output
