"""The whole model on the loader's plan. Its loss is this rank's share of the whole step's."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from ..._batch.samples import IGNORED
from ..._batch.shard import BatchPlan
from ..._torch.compiler import eager, eager_frame
from ..._torch.upload import upload
from .._loss import experts
from .._loss.head import Head
from .._loss.projection import Interception, Projection
from .._loss.spread import Run
from .._model.state import Request, State
from .._patches import accelerate
from .._patches.transformers import Arguments, with_items
from .._pool import results
from .._pool.rows import read_by
from . import fields
from .backbone import run_backbone

_FOR_THE_LOSS = ("labels", "shift_labels", "num_items_in_batch", "loss_weight")


@eager
def _pooled(state: State, head: Head, plan: BatchPlan, x: Tensor) -> Tensor:
    """From this rank's tokens to a row for each sample, with the one token that the classifier reads of it."""
    parts, count = [np.zeros(0)], len(plan.samples)
    for ids in (parsed.tokens[None] for parsed in plan.parsed):
        read = read_by(state, "all" if head.pooling == "mean" else head.pooling or "all", {"input_ids": ids}, ids.shape)
        parts.append(read[0] / read.sum())
    rows = (
        x[: plan.num_tokens].flatten(1).float() * upload(np.concatenate(parts)[plan.sources], x.device).float()[:, None]
    )
    sums = rows.new_zeros(count, rows.shape[1]).index_add(0, upload(plan.sample_ids, x.device), rows)
    return plan.summed(sums, "a classifier").to(x.dtype).view(count, 1, *x.shape[1:])


@eager_frame
def _classify(state: State, head: Head, run: Run, request: Request, arguments: Arguments, plan: BatchPlan) -> Any:
    """Every rank gets all the samples' scores."""
    if head.pooling is None or len(plan.forest.sizes) != len(plan.samples):
        raise ValueError(f"DCP does not know how the classifier {type(state.model).__name__} pools these tokens")
    device, count = arguments["input_ids"].device, len(plan.samples)
    given = [sample.get("labels", sample.get("label")) for sample in plan.samples]
    has_labels = arguments.get("labels") is not None and all(label is not None for label in given)
    labels = torch.stack([torch.as_tensor(label) for label in given]).to(device) if has_labels and count else None
    request.run = lambda stock, _: run_backbone(
        state, plan, stock, arguments, None, partial(_pooled, state, head, plan)
    )
    output = run(request, {"input_ids": torch.zeros(count, 1, dtype=torch.int64, device=device), "labels": labels})
    if has_labels:
        share = count * plan.step.replicas / max(plan.num_targets, 1)
        output = with_items(output, loss=output.loss * share if count else output.logits.sum())
    return output


def _total(labels: Tensor, project: Projection, hidden: Tensor) -> Tensor | None:
    if len(labels) * project.like(hidden).shape[1] <= results.FEW_LOGITS:
        return None
    places = (labels != IGNORED).nonzero()[:, 0]
    return project.summed(hidden[0, places], labels[places])


@eager_frame
def _predict(state: State, head: Head, run: Run, request: Request, arguments: Arguments, plan: BatchPlan) -> Any:
    name, labels = type(state.model).__name__, arguments.get("labels")
    if not head.is_per_token and state.model.base_model is not state.model:
        raise ValueError(f"the head of {name} pools its tokens, or has no logits: use dcp_attn.hf.parallelize(model)")
    if labels is None or head.loss is None:
        if labels is not None and not head.takes_count:
            raise ValueError(
                f"the loss of {name} is not a sum over tokens: compute it from the logits, with labels=None"
            )
        return experts.with_batchs_balance(state, plan, run(request, arguments))
    labels = (labels if arguments.get("shift_labels") is None else arguments["shift_labels"]).flatten()
    rest, found = {name: x for name, x in arguments.items() if name not in _FOR_THE_LOSS}, None
    if head.transform is None:
        output = run(request, rest)
    else:
        found = Interception(state.model.get_output_embeddings(), head.transform, partial(_total, labels), True)
        with found.installed():
            output = run(request, rest)
    is_chunked, output = found and found.result is not None, experts.with_batchs_balance(state, plan, output)
    total = found.result if found and is_chunked else cross_entropy(output.logits[0].float(), labels, reduction="sum")
    count = arguments.get("num_items_in_batch", max(plan.num_targets, 1) / (plan.group.size * plan.step.replicas))
    loss = total / count + experts.balance_term(state.model, output) * plan.step.replicas / plan.step.batches
    return with_items(output, loss=loss, logits=found.logits(output, loss) if found and is_chunked else output.logits)


@eager_frame
def run_model(state: State, head: Head, run: Run, arguments: Arguments, plan: BatchPlan) -> Any:
    names, device = (
        [name for name in fields.used_by(state, plan) if name not in arguments],
        arguments["input_ids"].device,
    )
    fields.refuse_unlike_shared(plan, names)
    if not isinstance(kept := arguments.get("logits_to_keep", 0), int) or kept:
        raise ValueError("logits_to_keep counts places in a row, and with dcp_plan a rank has only some of its tokens")
    sources = None
    if state.labels != "sample" and fields.has_media(state, names):
        rows, sources = fields.whole_rows(plan, names, device)
        arguments = {name: value for name, value in arguments.items() if name != "position_ids"} | rows
    else:
        arguments = arguments | fields.per_token(plan, names, device)
    request = Request(
        outer={"input_ids": arguments["input_ids"]}, run=partial(run_backbone, state, plan, sources=sources)
    )
    output = (_classify if state.labels == "sample" else _predict)(state, head, run, request, arguments, plan)
    if plan.step.accumulates and getattr(output, "loss", None) is not None:
        accelerate.exempt_from_division(output.loss)
    return output
