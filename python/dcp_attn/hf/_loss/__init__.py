"""The whole model under `parallelize`. The backbone does the sharing; this spares a large batch its full logits."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._batch.samples import IGNORED
from ..._torch.compiler import eager, eager_frame
from ..._torch.trace import span
from .. import _cross_entropy
from .._experts import balance_term
from .._head import Head, has_hooks, replaced_forward
from .._logits import lazy_logits
from .._planned import with_loss
from .._pooled import settings_of
from .._state import Arguments, Forward, State
from .._targets import Targets, shifted_labels

_FEW_LOGITS = 1 << 22  # 16 MB in fp32, for which the model's own loss is as good


def _can_chunk(head: Head, embedding: Any, arguments: Arguments) -> bool:
    keeps_all = isinstance(kept := arguments.get("logits_to_keep", 0), int) and not kept
    is_flattened = hasattr(getattr(embedding, "weight", None), "_fsdp_flattened")  # and so gone after the call
    is_plain = head.loss == "next" and head.scale_and_cap is not None and "ignore_index" not in arguments
    return is_plain and keeps_all and not is_flattened and not has_hooks(embedding)


@eager_frame
def _chunked(state: State, head: Head, inner: Forward, arguments: Arguments, targets: Targets, vocabulary: int) -> Any:
    """The loss is found in place of the output embedding's forward, where FSDP has gathered its weights."""
    embedding = state.model.get_output_embeddings()
    found: dict[str, Tensor] = {}
    project = embedding.forward

    @eager
    def loss_in_place(hidden: Tensor) -> Tensor:
        with span("loss"):
            (own, borrowed), labels = targets.spread(hidden), targets.labels(hidden.device)
            lent = targets.give_back(_cross_entropy.per_row(project, head, borrowed, labels[1], vocabulary))
            total = _cross_entropy.summed(embedding, project, head, own, labels[0], vocabulary) + lent.sum()
        found.update(hidden=hidden, total=total.view(1, 1, 1).clone(), like=project(hidden.detach()[:0]).detach())
        return found["total"]

    with replaced_forward(embedding, loss_in_place):
        output = inner(**{name: x for name, x in arguments.items() if name not in ("labels", "shift_labels")})
    count = arguments.get("num_items_in_batch") if head.takes_count else None
    count = count.to(found["total"].device) if isinstance(count, Tensor) else count
    loss = found["total"].view(()) / (max(targets.count, 1) if count is None else count)
    loss = loss + balance_term(state.model, output)
    return with_loss(output, loss, logits=lazy_logits(embedding, found["hidden"], head.logits, found["like"], loss))


@eager
def _read_by_head(state: State, head: Head, arguments: Arguments) -> Tensor | None:
    """[rows, tokens]: what a classifier pools, or a softmax over each row takes in. Neither heeds attention_mask."""
    mask, ids = arguments.get("attention_mask"), arguments.get("input_ids")
    is_extractive = any("ForQuestionAnswering" in kind.__name__ for kind in type(state.model).__mro__)
    if not isinstance(mask, Tensor) or mask.dim() != 2 or not mask.numel():
        return None
    if head.pool is None:
        return torch.ones_like(mask, dtype=torch.bool) if is_extractive or state.labels == "sample" else None
    places = torch.arange(mask.shape[1], device=mask.device).expand_as(mask)
    if head.pool != "last":
        return places == 0 if head.pool == "first" else None
    padding = getattr(state.model.config.get_text_config(), "pad_token_id", None)
    if padding is None or ids is None or ids.shape != mask.shape:
        return places == mask.shape[1] - 1
    return places.eq((places * (ids != padding).to(mask.device)).amax(1, keepdim=True))


@eager_frame
def run_model(state: State, head: Head, inner: Forward, arguments: Arguments) -> Any:
    labels = arguments.get("labels")
    if not isinstance(labels, Tensor) or state.labels == "sample" or labels.dim() != 2:
        with state.setting(request=replace(state.request, labelled=_read_by_head(state, head, arguments))):
            return inner(**arguments)
    assert state.pooling is not None
    if not labels.numel() and head.takes_count and arguments.get("num_items_in_batch") is None:
        arguments["num_items_in_batch"] = 1  # an empty batch has the loss 0, and not 0 / 0
    labelled = (labels if head.loss == "own" else shifted_labels(arguments)) != IGNORED
    with state.setting(request=replace(state.request, labelled=labelled)):
        if _can_chunk(head, state.model.get_output_embeddings(), arguments):
            group, timeout = settings_of(state.pooling)
            targets, vocabulary = Targets(group, arguments, timeout), state.model.config.get_text_config().vocab_size
            if targets.largest_batch * vocabulary > _FEW_LOGITS:
                return _chunked(state, head, inner, arguments, targets, vocabulary)
        return inner(**arguments)
