"""Heads that run on an even share of a pool's labelled tokens: the library's, TRL's fused one, and `log_probs`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from ..._batch.samples import IGNORED
from ..._torch.compiler import eager, eager_frame
from .._model.state import Request, State
from .._patches import transformers, trl
from .._patches.methods import Function, is_foreign
from .._patches.transformers import Arguments
from .._pool.results import Answer, Targets
from .experts import balance_weight
from .head import Head
from .projection import Interception, Projection

Run = Callable[[Request, Arguments], Any]  # calls the stock model, with that request for its backbone

_CHUNK_LOGITS = 1 << 27


def _total(answers: list[Answer], project: Projection, hidden: Tensor) -> Tensor | None:
    """This rank's summed loss. Its own tokens get their gradients along with it, and lent ones in backward."""
    if not answers:
        return None
    targets = answers[0].targets
    rows, labels, own = targets.spread(hidden), targets.labels.on(hidden.device), targets.own
    before, mine, after = rows.split([own.start, own.stop - own.start, len(rows) - own.stop])
    borrowed = project.per_row(torch.cat([before, after]), torch.cat([labels[: own.start], labels[own.stop :]]))
    values = torch.cat([borrowed[: own.start], borrowed.new_zeros(len(mine)), borrowed[own.start :]])
    return project.summed(mine, labels[own]) + targets.give_back(values).sum()


def _loss(stock: Function, answers: list[Answer], found: Interception, *args: Any, **kwargs: Any) -> Any:
    if found.result is None:
        return stock(*args, **kwargs)
    count = kwargs.get("num_items_in_batch")
    count = count.to(found.result.device) if isinstance(count, Tensor) else count
    return found.result / (max(len(answers[0].targets.places), 1) if count is None else count)


def _expose(answer: Answer) -> None:
    answer.gate.is_exposed = True


@eager_frame
def with_loss_in_chunks(state: State, head: Head, run: Run, request: Request, arguments: Arguments) -> Any:
    """The model's forward runs as it is, and adds its other terms. Only the projection and the loss are replaced."""
    assert head.transform is not None
    answers: list[Answer] = []
    request.spread, request.on_targets = "large", answers.append
    found = Interception(state.model.get_output_embeddings(), head.transform, partial(_total, answers), True)
    loss = partial(_loss, state.model.loss_function, answers, found)
    with found.installed(), transformers.loss_replaced(state.model, loss):
        output = run(request, arguments)
    if found.result is not None:
        answers[0].gate.is_exposed = any(output.get(name) is not None for name in ("hidden_states", "router_logits"))
        output["logits"] = found.logits(output, output.loss, partial(_expose, answers[0]))
    return output


def can_skip_rows(state: State) -> bool:
    """Whether nothing but the head sees what the backbone returns."""
    parts = state.backbone, state.model.base_model
    return not any(is_foreign(each) for part in parts for each in (part.forward, *part._forward_hooks.values()))


def _shifted(arguments: Arguments) -> Tensor:
    given = arguments.get("shift_labels")
    return pad(arguments["labels"][:, 1:], (0, 1), value=IGNORED) if given is None else given


@eager_frame
def with_fused_head(state: State, run: Run, request: Request, arguments: Arguments) -> Any:
    """TRL reads its labels after the backbone has run, which is when DCP knows them."""
    found: list[Targets] = []
    labels, own = _shifted(arguments).clone(), arguments.get("shift_labels")

    def note(answer: Answer) -> None:
        found.append(answer.targets)
        labels.set_(pad(answer.targets.labels.on(labels.device), (0, 1), value=IGNORED)[None])  # type: ignore[call-overload]

    request.spread, request.on_targets, shape = "always", note, labels.shape
    output = run(request, arguments | {"shift_labels": labels})
    names = [name for name in trl.PER_TOKEN if output.get(name) is not None]
    width, is_labelled = slice(None, -1 if own is None else None), _shifted(arguments) != IGNORED
    # The entropy travels alone: the head's backward skips its part only if it gets no gradient, not even zeros.
    others = [name for name in names if name != "entropy"]
    for part in (others, ["entropy"]) if "entropy" in names else (others,):
        values = torch.stack([output[name].float() for name in part], 2)
        values = found[0].in_rows(values[0, :-1], shape) if found else values
        for name, each in zip(part, values[:, width].unbind(2), strict=True):
            output[name] = (each if output[name].requires_grad else each.detach()).to(output[name].dtype, copy=True)
    output["label_mask"] = is_labelled[:, width]
    count, weight = arguments.get("num_items_in_batch"), arguments.get("router_aux_loss_coef")
    output["loss"] = -output.log_probs.sum() / (is_labelled.sum().clamp(min=1) if count is None else count)
    if output.aux_loss is not None:
        weight = (balance_weight(state.model) or 0) if weight is None else weight
        output["loss"] = output.loss + weight * output.aux_loss
    return output


class LogProbsQuery:
    """Goes into the model's call as `dcp_log_probs`, and takes the result. FSDP would copy a dataclass."""

    def __init__(self, temperature: float, entropy: bool) -> None:
        self.temperature, self.entropy = temperature, entropy
        self.values: list[Tensor] = []  # gets [rows, tokens, 1 or 2]. Wrappers may round what the model returns.

    def of(self, logits: Tensor, labels: Tensor) -> Tensor:
        scores = (logits.float() / self.temperature).log_softmax(-1)
        chosen = scores.gather(-1, labels[..., None])
        return torch.cat([chosen, -(scores.exp() * scores).sum(-1, keepdim=True)], -1) if self.entropy else chosen

    def in_chunks(self, project: Function, hidden: Tensor, labels: Tensor, vocabulary: int) -> Tensor:
        """Backward computes each chunk's logits again."""
        pairs = zip(*(x.split(max(_CHUNK_LOGITS // vocabulary, 1)) for x in (hidden, labels)), strict=True)
        return torch.cat(
            [checkpoint(lambda x, y: self.of(project(x), y), *pair, use_reentrant=False) for pair in pairs]
        )


def _transformed(project: Projection, hidden: Tensor) -> Tensor:
    return project.transform(project(hidden))


@eager
def _log_probs(
    query: LogProbsQuery, answers: list[Answer], shape: Any, project: Projection, hidden: Tensor
) -> Tensor | None:
    if not answers:
        return None
    targets, vocabulary = answers[0].targets, project.like(hidden).shape[1]
    values = query.in_chunks(
        partial(_transformed, project), hidden[0, :-1], targets.labels.on(hidden.device), vocabulary
    )
    return targets.in_rows(values, shape)


@eager_frame
def with_log_probs(
    state: State, head: Head, run: Run, request: Request, arguments: Arguments, query: LogProbsQuery
) -> Any:
    labels, rest = _shifted(arguments), {name: x for name, x in arguments.items() if "labels" not in name}
    request.reader, values = "next", None
    if head.transform is None or not can_skip_rows(state):
        output = run(request, rest)
    else:
        answers: list[Answer] = []
        request.spread, request.on_targets = "always", answers.append
        compute = partial(_log_probs, query, answers, labels.shape)
        with (found := Interception(state.model.get_output_embeddings(), head.transform, compute)).installed():
            output = run(request, rest)
        values = found.result
    if values is None:
        logits, is_labelled = output.logits, labels != IGNORED
        found_here = query.in_chunks(torch.nn.Identity(), logits[is_labelled], labels[is_labelled], logits.shape[-1])
        values = found_here.new_zeros(*labels.shape, found_here.shape[1]).index_put((is_labelled,), found_here)
    query.values.append(values)
    output["logits"] = values.clone()
    return output
