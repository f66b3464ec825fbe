"""What a model's head does with the backbone's output. DCP finds that out by trying it, if it is the library's own."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import cross_entropy, pad

from ..._batch.samples import IGNORED
from ..._torch.compiler import eager
from .. import _families
from .._model.description import sample_tokens, undisturbed
from .._model.state import State
from .._patches import liger, transformers
from .._patches.methods import Function, is_foreign, replaced
from .cross_entropy import Transform
from .experts import balance_weight
from .projection import Interception, can_intercept

_TOKENS, _COUNT = 5, 7.0
_HUGE_LOGIT, _TINY_LOGIT = 2.0**15, 2.0**-10  # which every type holds exactly
Pooling = Literal["last", "first", "mean"]


@dataclass(frozen=True)
class Head:
    is_per_token: bool = False  # whether it gives logits for each token
    #: The loss, if it is plain cross entropy: of each next label, or of the label at each token's own place.
    loss: Literal["next", "own"] | None = None
    takes_count: bool = False  # whether the loss is a sum over num_items_in_batch, and heeds shift_labels
    transform: Transform | None = None  # if that is all that it does to the output embedding's result
    in_chunks: bool = False  # whether nothing but the library's loss function reads the logits
    pooling: Pooling | None = None  # which tokens a classifier reads


def _is_close(a: Tensor, b: Tensor, dtype: torch.dtype) -> bool:
    tolerance = max(4 * torch.finfo(dtype).eps, 1e-5)
    return a.shape == b.shape and torch.allclose(a.float(), b.float(), rtol=tolerance, atol=tolerance / 10)


def _with_loss(head: Head, model: Any, run: Function, ids: Tensor, is_own: bool) -> Head:
    logits = run().logits
    if logits.shape[:2] != ids.shape or logits.dim() != 3:
        return head
    labels = ids % logits.shape[2]
    head, output = replace(head, is_per_token=True), run(labels=labels, num_items_in_batch=_COUNT)
    if getattr(output, "loss", None) is None:
        return head
    has_balance = isinstance(getattr(output, "aux_loss", None), Tensor)
    loss = output.loss - (balance_weight(model) or 0) * output.aux_loss if has_balance else output.loss
    kinds: dict[Literal["next", "own"], Tensor] = {
        "next": cross_entropy(logits[0, :-1].float(), labels[0, 1:], reduction="none"),
        "own": cross_entropy(logits[0].float(), labels[0], reduction="none"),
    }
    for kind, each in kinds.items() if is_own and output.logits is not None else ():
        for takes_count, wanted in ((True, each.sum() / _COUNT), (False, each.mean())):
            if _is_close(loss, wanted, output.loss.dtype):
                return replace(head, loss=kind, takes_count=takes_count)
    # A loss of the user's own, or a fused one. Given the same targets as shift_labels, it must just follow the count.
    shifted = pad(labels[:, 1:], (0, 1), value=IGNORED)
    halved = run(labels=labels.flip(1), shift_labels=shifted, num_items_in_batch=2 * _COUNT).loss
    return replace(head, takes_count=not has_balance and _is_close(2 * halved, output.loss, output.loss.dtype))


def _with_transform(head: Head, embedding: Module, run: Function) -> Head:
    """Puts known values in place of the output embedding's, and sees what becomes of them."""
    made = []

    def known(_: Module, __: object, z: Tensor) -> Tensor:
        made.append(torch.linspace(-40, 40, z.shape[-1], device=z.device).expand_as(z).clone())
        made[0][..., 0], made[0][..., 1] = _TINY_LOGIT, _HUGE_LOGIT
        return made[0].clone()

    with embedding.register_forward_hook(known):  # after FSDP's, which may round them
        logits = run().logits
    if len(made) != 1 or made[0].shape != logits.shape:
        return head
    scale, top = float(logits[0, 0, 0]) / _TINY_LOGIT, float(logits[0, 0, 1])
    is_capped = not math.isclose(top, scale * _HUGE_LOGIT, rel_tol=1e-3)
    found = Transform(1 if math.isclose(scale, 1, rel_tol=1e-6) else scale, top * is_capped)
    return replace(head, transform=found) if _is_close(found(made[0]), logits, torch.float32) else head


def _with_chunks(head: Head, model: Any, run: Function, ids: Tensor) -> Head:
    """With NaN for logits and a loss function that gives 1, the loss is finite only if nothing else reads them."""
    given: list[Tensor] = []

    def one(logits: Tensor, labels: Tensor, *_: object, **__: object) -> Tensor:
        given.append(labels)
        return logits.new_ones((), dtype=torch.float32)

    interception = Interception(model.get_output_embeddings(), Transform(), lambda _, hidden: hidden.sum())
    with interception.installed(), transformers.loss_replaced(model, one):
        loss = run(labels=ids).loss
    return replace(head, in_chunks=len(given) == 1 and given[0].equal(ids) and bool(loss.isfinite()))


def _pooled(hidden: Tensor, pooling: Pooling) -> Tensor:
    return hidden.mean(1, keepdim=True) if pooling == "mean" else hidden[:, -1:] if pooling == "last" else hidden[:, :1]


def _with_pooling(head: Head, state: State, run: Function, ids: Tensor) -> Head:
    """Gives the classifier a row of just one token, made in each of the usual ways."""
    stock, wanted = state.backbone.forward, run().logits
    pooling: Pooling
    for pooling in ("last", "first", "mean"):

        def one_token(*_: object, pooling: Pooling = pooling, **__: object) -> Any:
            output = stock(input_ids=ids, use_cache=False, return_dict=True)
            output.last_hidden_state = _pooled(output.last_hidden_state, pooling)
            if output.get("pooler_output") is not None:
                output.pooler_output = _families.pooler_output(state.backbone, output.last_hidden_state)
            return output

        with replaced(state.backbone, forward=one_token):
            if _is_close(run(input_ids=ids[:, :1]).logits, wanted, wanted.dtype):
                return replace(head, pooling=pooling)
    return head


def _examine(state: State, stock: Function, device: torch.device, is_own: bool) -> Head:
    """Inside a call of the whole model, so that FSDP has set itself up. A head that is not understood is left alone."""
    ids, head, training = torch.from_numpy(sample_tokens(state, _TOKENS)).to(device), Head(), state.model.training

    def run(**more: Any) -> Any:
        state.model.training = training  # some add a term to the loss only in training
        return stock(**{"input_ids": ids, "use_cache": False, "return_dict": True} | more)

    # Heads of other kinds, such as for multiple choice, need other inputs or have no logits.
    of_other_heads = contextlib.suppress(AttributeError, IndexError, RuntimeError, TypeError, ValueError)
    with undisturbed(state.model), replaced(state, is_stock=True), of_other_heads:
        if state.labels == "sample":
            return _with_pooling(head, state, run, ids) if is_own else head
        head = _with_loss(head, state.model, run, ids, is_own)
        if head.loss and can_intercept(embedding := state.model.get_output_embeddings()):
            head = _with_transform(head, embedding, run)
        if head.transform and head.loss == "next" and transformers.has_causal_loss(state.model):
            head = _with_chunks(head, state.model, run, ids)
    return head


def _is_own(state: State, stock: Function) -> bool:
    """Whether all that runs between the backbone and the loss is the library's."""
    holder = next((each for each in state.model.modules() if state.backbone in each.children()), state.model)
    path = {holder, state.backbone} - {state.model}
    parts = [each for child in state.model.children() if child not in path for each in child.modules()]
    hooks = [hook for each in (*parts, *path) for hook in each._forward_hooks.values()]
    hooks += [hook for each in parts for hook in each._forward_pre_hooks.values()]
    functions = [*(each.forward for each in parts), *hooks]
    return transformers.has_own_head(state.model, stock) and not any(map(is_foreign, functions))


@eager
def head_of(state: State, stock: Function, device: torch.device, tries_any: bool = False) -> Head:
    """A head may differ between training and evaluation, follow the config, and be replaced between calls."""
    model, is_own = state.model, _is_own(state, stock)
    if not is_own and not tries_any:
        is_fused = liger.has_head(stock) and transformers.has_causal_loss(model)
        state.head = Head(is_per_token=True, loss="next", takes_count=True) if is_fused else None
        return state.head or Head()
    holders = vars(model), vars(model.config), vars(model.config.get_text_config())
    numbers = tuple(
        x for each in holders for name, x in each.items() if isinstance(x, int | float) and name != "use_cache"
    )
    key = is_own, numbers, vars(model).get("_loss_function"), can_intercept(model.get_output_embeddings())
    if key not in state.heads:
        state.heads[key] = _examine(state, stock, device, is_own or state.settings.trust_probe)
    head: Head = state.heads[key]
    state.head = head if model.training else state.head
    return head
